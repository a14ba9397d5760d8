"""Run flows from a terminal, quietly: on the configured server, else the store's, else a temporary one."""

import logging
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec

from evagg_core import EvaggError, InputError

if TYPE_CHECKING:
    from evagg_cli.prefect_server import Address, Server

_DRAIN_S = 30
_Arguments = ParamSpec("_Arguments")
_prepared: "ContextVar[Address | Server | None]" = ContextVar("prepared", default=None)


class _LeaveToMain(logging.Filter):
    """Drop Prefect's tracebacks for errors that `main` explains in one line."""

    def filter(self, record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        return not isinstance(error, EvaggError) and "Finished in state" not in record.getMessage()


_FILTER = _LeaveToMain()


def quieten_prefect() -> None:
    for name in ("prefect.flow_runs", "prefect.task_runs", "prefect.engine"):
        logging.getLogger(name).addFilter(_FILTER)
    # On a busy machine these warn, at exit, that they are still sending. They do finish.
    for name in ("EventsWorker", "APILogWorker"):
        logging.getLogger(name).addFilter(_is_not_progress)


def _is_not_progress(record: logging.LogRecord) -> bool:
    return not record.getMessage().startswith("Still processing items")


def runs_flows(command: Callable[_Arguments, None], keeps_tasks: bool = True) -> Callable[_Arguments, None]:
    """Have the server for `prefect_session` load while the command imports and checks its input."""

    @wraps(command)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> None:
        with ExitStack() as stack:
            stack.callback(_prepared.reset, _prepared.set(_prepare(stack, keeps_tasks)))
            command(*arguments, **options)

    return run


@contextmanager
def prefect_session(meanwhile: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Enter this before importing a flow. `meanwhile` is called before any wait for a temporary server."""
    os.environ.setdefault("PREFECT_LOGGING_LEVEL", "WARNING")
    with ExitStack() as stack:
        prepared = _prepared.get() or _prepare(stack)
        import flows  # noqa: F401, I001  (sets Prefect's defaults first)
        from prefect.settings import PREFECT_API_URL

        quieten_prefect()
        # Only now is it known whether a profile or prefect.toml names a server.
        if prepared is None or PREFECT_API_URL.value():
            _check_configured_server()
        else:
            stack.enter_context(_using(prepared, meanwhile))
        yield


def _prepare(stack: ExitStack, keeps_tasks: bool = True) -> "Address | Server | None":
    if os.environ.get("PREFECT_API_URL"):
        return None
    from evagg_cli.prefect_server import HOST, loading_server, new_password
    from evagg_cli.store_server import find_server
    from evagg_core.settings import load_settings

    with suppress(EvaggError):  # the command explains bad settings, unless its flags mend them
        if address := find_server(load_settings().store):
            return address
    temporary = {"PREFECT__SERVER_EPHEMERAL": "1"}  # no UI and no scheduler
    if not keeps_tasks:  # which is half of a server's work
        services = ("TASK_RUN_RECORDER", "EVENT_PERSISTER", "TRIGGERS")
        temporary |= {f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in services}
    return stack.enter_context(loading_server(socket.create_server((HOST, 0)), new_password(), temporary))


@contextmanager
def _using(server: "Address | Server", meanwhile: Callable[[], None]) -> Iterator[None]:
    from filelock import FileLock
    from prefect import context, settings
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    from evagg_cli.prefect_server import Server, bypass_proxy

    bypass_proxy()
    if isinstance(server, Server):
        meanwhile()  # only now, so that any process it starts bypasses the proxy too
        home = settings.get_current_settings().home
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Two temporary servers that start at once would both try to create Prefect's database.
        with FileLock(home / "evagg-start.lock"):
            server.open()
        server = server.address
    with settings.temporary_settings(
        {getattr(settings, name): value for name, value in server.variables.items()}
    ):
        # Else a thread with no context, such as a pool's, would start a server of its own.
        before, context.GLOBAL_SETTINGS_CONTEXT = (
            context.GLOBAL_SETTINGS_CONTEXT,
            context.get_settings_context(),
        )
        try:
            yield
        finally:  # while the server is still there
            APILogWorker.drain_all(timeout=_DRAIN_S)
            EventsWorker.drain_all(timeout=_DRAIN_S)
            context.GLOBAL_SETTINGS_CONTEXT = before


def _check_configured_server() -> None:
    from httpx import HTTPError, HTTPStatusError
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True) as client:
        try:
            client.hello()  # unlike the health check, it needs the password
        except HTTPError as error:
            if isinstance(error, HTTPStatusError) and error.response.status_code == 401:
                raise InputError(
                    "The Prefect server wants a password. Put it in PREFECT_API_AUTH_STRING, or unset "
                    "PREFECT_API_URL: evagg finds the server of `evagg serve` by itself."
                ) from None
            raise EvaggError(
                f"The Prefect server does not answer ({error}). Start it, or unset PREFECT_API_URL."
            ) from None
