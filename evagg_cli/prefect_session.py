"""Run flows from a terminal, quietly: on the configured server, else the store's, else a temporary one."""

import atexit
import logging
import os
import socket
from contextlib import ExitStack, suppress

from evagg_core import EvaggError, InputError


def connect_prefect(keeps_tasks: bool = True, needs_configured: bool = False) -> None:
    """Point this process at a Prefect server. Call it before importing a flow.

    Without `keeps_tasks`, a temporary server records flow runs alone, which halves its work.
    """
    os.environ.setdefault("PREFECT_LOGGING_LEVEL", "WARNING")
    import flows  # noqa: F401, I001  (sets Prefect's defaults first)
    from prefect.context import refresh_global_settings_context
    from prefect.settings import PREFECT_API_URL

    for name in ("prefect.flow_runs", "prefect.task_runs", "prefect.engine", "EventsWorker", "APILogWorker"):
        logging.getLogger(name).addFilter(_is_news)
    if PREFECT_API_URL.value():  # which a profile or prefect.toml may set too
        _check_configured_server()
        return
    if needs_configured:
        raise InputError(
            "No Prefect server is set. Put its address in PREFECT_API_URL, or use `evagg serve`."
        )
    variables = _own_server(keeps_tasks)
    os.environ.update(variables)
    refresh_global_settings_context()
    for name in variables:  # so that a backtest on Dask can tell this server from the user's
        del os.environ[name]


def _is_news(record: logging.LogRecord) -> bool:
    """Leave out errors that `main` explains in one line, and a busy machine's progress in sending logs."""
    error, text = record.exc_info[1] if record.exc_info else None, record.getMessage()
    is_routine = "Finished in state" in text or text.startswith("Still processing items")
    return not (is_routine or isinstance(error, EvaggError))


def _own_server(keeps_tasks: bool) -> dict[str, str]:
    """Find the store's server, or start a temporary one. Return the variables that lead to it."""
    from filelock import FileLock
    from prefect.settings import get_current_settings

    from evagg_cli.prefect_server import HOST, bypass_proxy, new_password, running_server
    from evagg_cli.store_server import find_server
    from evagg_core.settings import load_settings

    bypass_proxy()
    with suppress(EvaggError):  # the command explains bad settings, unless its flags mend them
        if address := find_server(load_settings().store):
            return address.variables
    services = () if keeps_tasks else ("TASK_RUN_RECORDER", "EVENT_PERSISTER", "TRIGGERS")
    variables = {f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in services}
    server = running_server(socket.create_server((HOST, 0)), new_password(), variables, is_temporary=True)
    until_exit = ExitStack()
    atexit.register(until_exit.close)  # by then Prefect has sent its last logs and events
    home = get_current_settings().home
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    # Two temporary servers that start at once would both try to create Prefect's database.
    with FileLock(home / "evagg-start.lock"):
        address, _ = until_exit.enter_context(server)
    return address.variables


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
