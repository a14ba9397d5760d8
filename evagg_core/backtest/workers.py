"""Spread a backtest's batches over local processes or a Dask cluster, and show its progress."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from evagg_core.backtest.batch import Batch, run_batch
from evagg_core.backtest.runs import Request, check_request, start
from evagg_core.backtest.summary import summarise_runs
from evagg_core.errors import EvaggError, InputError
from evagg_core.settings import Settings
from evagg_core.store import Store

_SITE_DAYS_PER_WORKER = 40  # fewer do not repay the seconds that a process takes to start

# Runs the batches with this many local workers, and yields each one's site-days once it is stored.
Runner = Callable[[Settings, Sequence[Batch], int], Iterator[int]]


def run_request(settings: Settings, request: Request, runner: Runner) -> list[dict[str, Any]]:
    """Run the days that are not yet stored, and return the totals of each run."""
    store = Store(settings.store)
    runs = check_request(store, request)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    batches = start(store, request, runs, settings.workers or cores)
    total = sum(batch.site_days for batch in batches)
    workers = min(settings.workers or min(cores, total // _SITE_DAYS_PER_WORKER), len(batches))
    with progress_bars("site-days", is_wanted=bool(total)) as progress:
        bar, done = progress.add_task("Backtest", total=total), 0
        for site_days in runner(settings, batches, workers) if batches else ():
            done += site_days
            progress.update(bar, completed=done)
            if progress.disable:
                progress.console.print(f"Backtest: {done} of {total} site-days")
    return summarise_runs(store, runs)


def progress_bars(unit: str, is_wanted: bool = True) -> Progress:
    """Return bars on standard error, which are disabled unless that is a terminal."""
    # The command line's own stream would spell out the escapes that draw the bar.
    console = Console(file=sys.__stderr__) if os.isatty(2) else Console(stderr=True)
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), unit, TimeRemainingColumn())
    return Progress(*columns, console=console, disable=not (console.is_terminal and is_wanted))


def run_batches(settings: Settings, batches: Sequence[Batch], workers: int) -> Iterator[int]:
    """The `Runner` that needs no Prefect."""
    run = partial(store_batch, settings.store)
    if settings.dask_address:
        with dask_client(settings.dask_address) as client:
            client.run(_load_libraries)
            yield from client.get_executor(pure=False).map(run, batches)
    elif workers > 1:
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(workers, context, leave_ctrl_c_to_parent) as pool, killing_workers():
            yield from pool.map(run, batches)
    else:
        yield from map(run, batches)


@contextmanager
def killing_workers() -> Iterator[None]:
    """Kill the processes that start meanwhile, if this one is told to stop. A write is whole or absent."""
    others = set(multiprocessing.active_children())
    try:
        yield
    except (KeyboardInterrupt, SystemExit, GeneratorExit):
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        raise


def leave_ctrl_c_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # sent back as a task's result, it would hang the pool


def dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "dask_address needs the `dask` extra. Install evagg with it, as in `.[dask]`."
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise EvaggError(
            f"No Dask scheduler answers at {address}. Start it, or unset dask_address."
        ) from error


def store_batch(root: Path, batch: Batch) -> int:
    """Return how many site-days were stored."""
    run_batch(Store(root), batch)
    return batch.site_days


def _load_libraries() -> None:
    import evagg_core.day.libraries  # noqa: F401
