"""Backtest sites, nodes, policies and sweeps on local cores or a Dask cluster."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import date
from functools import partial
from typing import Any

from prefect import flow, get_client
from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, temporary_settings
from prefect.task_runners import ProcessPoolTaskRunner, TaskRunner
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from evagg_core.backtest.batch import Batch
from evagg_core.backtest.runs import Request, check_request, start
from evagg_core.backtest.summary import summarise_runs
from evagg_core.backtest.sweep import load_sweep
from evagg_core.errors import EvaggError, InputError
from evagg_core.settings import Settings
from evagg_core.store import Store
from tasks.backtest import backtest_batch
from tasks.settings import run_settings

_SITE_DAYS_PER_WORKER = 40  # fewer do not repay the seconds that a process takes to start


@flow(name="backtest", flow_run_name="backtest {first_day} to {last_day}")
def backtest(
    first_day: date,
    last_day: date,
    run: str | None = None,
    policies: list[str] | None = None,
    nodes: list[str] | None = None,
    what_if: bool = False,
    replace: bool = False,
    config: str | None = None,
    overrides: dict[str, Any] | None = None,
    sweep: dict[str, list[Any]] | None = None,
) -> list[dict[str, Any]]:
    """Return the totals of each run. Days that an earlier attempt stored are not run again.

    `sweep` gives values for some of the sites' settings, and each combination of them is a run.
    """
    settings, variants = load_sweep(partial(run_settings, config), overrides or {}, sweep or {})
    store = Store(settings.store)
    request = Request(
        first_day, last_day, settings.sites, run, policies or (), nodes or (), what_if, replace, variants
    )
    runs = check_request(store, request)
    batches = start(store, request, runs, settings.workers or _cores())

    # The command line's own stream would spell out the escapes that draw the bar.
    console = Console(file=sys.__stderr__) if os.isatty(2) else Console(stderr=True)
    total = sum(batch.site_days for batch in batches)
    columns = ("Backtest", BarColumn(), MofNCompleteColumn(), "site-days", TimeRemainingColumn())
    with Progress(*columns, console=console, disable=not (console.is_terminal and total)) as progress:
        bar, done = progress.add_task("", total=total), 0
        for site_days in _run(store, batches, settings):
            done += site_days
            progress.update(bar, completed=done)
            if not console.is_terminal:
                console.print(f"Backtest: {done} of {total} site-days")
    return summarise_runs(store, runs)


def _run(store: Store, batches: Sequence[Batch], settings: Settings) -> Iterator[int]:
    """Yield the number of site-days in each batch, once it is stored."""
    worthwhile = min(_cores(), sum(batch.site_days for batch in batches) // _SITE_DAYS_PER_WORKER)
    workers = min(settings.workers or worthwhile, len(batches))
    if settings.dask_address and batches:
        runner, server = _dask_runner(settings.dask_address), _hiding_our_server()
    elif workers > 1:
        runner, server = _local_runner(workers), _sharing_the_server()
    else:
        yield from (backtest_batch(store.root, batch) for batch in batches)
        return
    with runner as started, server:
        futures = [
            started.submit(backtest_batch, {"store_root": store.root, "batch": batch}) for batch in batches
        ]
        yield from (future.result() for future in futures)


@contextmanager
def _local_runner(workers: int) -> Iterator[TaskRunner[Any]]:
    """Yield a runner of worker processes, which are killed if this process is told to stop."""
    others = set(multiprocessing.active_children())
    with ProcessPoolTaskRunner(workers, initializer=_leave_ctrl_c_to_parent) as runner:
        try:
            yield runner
        except BaseException as error:
            if not isinstance(error, Exception):
                for worker in set(multiprocessing.active_children()) - others:
                    worker.kill()  # a write is whole or absent
            raise


def _leave_ctrl_c_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # sent back as a task's result, it would hang the runner


def _sharing_the_server() -> AbstractContextManager[Any]:
    """Give local workers the server's address, or each would start a temporary server of its own."""
    return temporary_settings({PREFECT_API_URL: str(get_client(sync_client=True).api_url)})


def _hiding_our_server() -> AbstractContextManager[Any]:
    """Keep from a cluster the server that a command found or started on loopback. It cannot reach that."""
    url = PREFECT_API_URL.value() or ""
    if url.startswith("http://127.0.0.1:") and url != os.environ.get("PREFECT_API_URL"):
        return temporary_settings(restore_defaults={PREFECT_API_URL, PREFECT_API_AUTH_STRING})
    return nullcontext()


def _dask_runner(address: str) -> AbstractContextManager[TaskRunner[Any]]:
    try:
        from distributed import Client
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise InputError(
            "dask_address needs the `dask` extra. Install evagg with it, as in `.[dask]`."
        ) from None
    try:
        Client(address, timeout=10, set_as_default=False).close()
    except (OSError, ValueError) as error:
        raise EvaggError(
            f"No Dask scheduler answers at {address}. Start it, or unset dask_address."
        ) from error
    return DaskTaskRunner(address=address)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
