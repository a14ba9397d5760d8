"""`evagg serve`."""

import os
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Annotated

import typer

from evagg_cli.prefect_session import connect_prefect, store_server
from evagg_core import EvaggError, InputError, __version__

if TYPE_CHECKING:
    from evagg_core.settings import Settings

_WATCH_S = 1
_CHECK_EVERY_S = 900  # longer than a first run takes, so that starting raises no alert


def serve(
    port: Annotated[
        int,
        typer.Option(min=1, max=65535, help="For the Prefect server started when PREFECT_API_URL is unset."),
    ] = 4200,
) -> None:
    """Run the flows on their schedules, until stopped.

    A site on a retail rate, with no regulation and nothing priced by PJM, needs no key. Others need
    PJM_API_KEY.
    """
    from evagg_core.errors import StoreError
    from evagg_core.settings.load import config_path
    from evagg_core.store import Store
    from evagg_core.store.layout import safe_name

    settings, path = _checked_settings(), config_path()
    config = str(path) if path else None
    store = Store(settings.store)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # until Prefect's runner takes the signal over
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        try:
            stack.enter_context(store.lock("serve", wait_s=0))
        except StoreError as error:
            if error.__cause__:
                raise
            raise InputError(f"Another `evagg serve` is running on {store.root}. Stop it first.") from None
        # The store names the deployments, so that two stores can share a server.
        name = f"evagg-{safe_name(str(store.root))[-10:]}"
        process, where = None, "Using the server in PREFECT_API_URL"
        if not os.environ.get("PREFECT_API_URL"):
            process, where = stack.enter_context(store_server(store.root, name, port))
        os.environ.setdefault("PREFECT_LOGGING_LEVEL", "INFO")
        connect_prefect()
        from flows import schedules

        ready = f"evagg {__version__} is serving {len(settings.sites)} site(s). {where}"
        with _watched(config, process):
            schedules.serve(settings, config, name, lambda: print(ready, flush=True))


def _checked_settings() -> "Settings":
    from evagg_core.clock import Clock
    from evagg_core.live.health.heartbeats import has_run_live
    from evagg_core.live.health.inputs import input_faults, key_faults
    from evagg_core.settings.last_good import keep_settings, live_settings
    from evagg_core.store import Store

    settings = live_settings()
    no_key, faults = key_faults(settings), input_faults(settings, Clock().now())
    # A restart must not leave sound sites and planned days idle. The flows raise alerts for the faults.
    if no_key or (faults and not has_run_live(Store(settings.store))):
        raise InputError("\n".join([*no_key, *faults]))
    for fault in filter(None, [settings.fault, *faults]):
        print(f"evagg: {fault}", file=sys.stderr)
    keep_settings()
    return settings


@contextmanager
def _watched(config: str | None, server: subprocess.Popen[bytes] | None) -> Iterator[None]:
    """Alert on runs that never happen, pass awards on between runs, and stop if our Prefect server does."""
    from evagg_core.clock import Clock
    from evagg_core.errors import explain
    from evagg_core.live.run import AWARDS_EVERY_S, LiveRun
    from evagg_core.settings.last_good import live_settings
    from tasks.live import emit_problem

    stopping = threading.Event()

    def end_with_server() -> None:
        if server and server.poll() is not None:
            stopping.set()
            os.kill(os.getpid(), signal.SIGTERM)

    def repeat(work: Callable[[], None], every_s: float) -> None:
        while not stopping.wait(every_s):
            try:
                work()
            except Exception as error:  # one bad turn must not end the watch for good
                print(f"evagg: {explain(error)}", file=sys.stderr)
                if not isinstance(error, EvaggError):
                    traceback.print_exc()

    for watch in (
        (lambda: LiveRun(live_settings(config), Clock()).look_for_problems(emit_problem), _CHECK_EVERY_S),
        (lambda: LiveRun(live_settings(config), Clock()).relay_awards(), AWARDS_EVERY_S),
        (end_with_server, _WATCH_S),
    ):
        threading.Thread(target=repeat, args=watch, daemon=True).start()
    try:
        yield
    finally:
        stopping.set()
        if server and server.poll() is not None:
            raise EvaggError(
                "The Prefect server stopped. Start `evagg serve` again; it catches up by itself."
            )
