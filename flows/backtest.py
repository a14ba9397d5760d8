"""Backtest sites, nodes and policies on local cores or a Dask cluster."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import date
from typing import Any

from prefect import flow, get_client
from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, temporary_settings
from prefect.task_runners import TaskRunner
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from evagg_core.backtest.batch import Batch
from evagg_core.backtest.runs import Request, check_request, start
from evagg_core.backtest.summary import summarise
from evagg_core.errors import EvaggError, InputError
from evagg_core.settings import Settings
from evagg_core.store import Store
from tasks.backtest import backtest_batch
from tasks.settings import run_settings
from tasks.warm_pool import WarmPool, warm_up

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
) -> list[dict[str, Any]]:
    """Return the totals of each run. Days that an earlier attempt stored are not run again."""
    settings = run_settings(config, overrides)
    store = Store(settings.store)
    request = Request(first_day, last_day, settings.sites, run, policies or (), nodes or (), what_if, replace)
    warm_workers(settings, request)
    runs = check_request(store, request)
    batches = start(store, request, runs, settings.workers or _cores())

    console, total = Console(stderr=True), sum(batch.site_days for batch in batches)
    columns = ("Backtest", BarColumn(), MofNCompleteColumn(), "site-days", TimeRemainingColumn())
    with Progress(*columns, console=console, disable=not (console.is_terminal and total)) as progress:
        bar, done = progress.add_task("", total=total), 0
        for site_days in _run(store, batches, settings):
            done += site_days
            progress.update(bar, completed=done)
            if not console.is_terminal:
                console.print(f"Backtest: {done} of {total} site-days")
    return [summarise(store, each.name) for each in runs]


def warm_workers(settings: Settings, request: Request) -> None:
    """If the request will need workers, have them begin to load. A second call does nothing."""
    cases = (len(request.policies) or 1) * (len(request.nodes) or 1) * len(settings.sites)
    site_days = cases * (request.last_day - request.first_day).days
    if not settings.dask_address and _workers(settings, site_days) > 1:
        warm_up(backtest_batch.fn.__module__)


def _run(store: Store, batches: Sequence[Batch], settings: Settings) -> Iterator[int]:
    runner = _runner(batches, settings) if batches else None
    if runner is None:
        yield from (backtest_batch(store.root, batch) for batch in batches)
        return
    with runner, _hiding_our_server() if settings.dask_address else _sharing_the_server():
        futures = [
            runner.submit(backtest_batch, {"store_root": store.root, "batch": batch}) for batch in batches
        ]
        yield from (future.result() for future in futures)


def _sharing_the_server() -> AbstractContextManager[Any]:
    """Without its address, each local worker would start a temporary Prefect server of its own."""
    return temporary_settings({PREFECT_API_URL: str(get_client(sync_client=True).api_url)})


def _hiding_our_server() -> AbstractContextManager[Any]:
    """A cluster cannot reach a server that a command has found or started on this machine's loopback."""
    url = PREFECT_API_URL.value() or ""
    if url.startswith("http://127.0.0.1:") and url != os.environ.get("PREFECT_API_URL"):
        return temporary_settings(restore_defaults={PREFECT_API_URL, PREFECT_API_AUTH_STRING})
    return nullcontext()


def _runner(batches: Sequence[Batch], settings: Settings) -> TaskRunner[Any] | None:
    if settings.dask_address:
        return _dask_runner(settings.dask_address)
    workers = min(_workers(settings, sum(batch.site_days for batch in batches)), len(batches))
    return WarmPool(max_workers=workers) if workers > 1 else None


def _workers(settings: Settings, site_days: int) -> int:
    return settings.workers or min(_cores(), site_days // _SITE_DAYS_PER_WORKER)


def _dask_runner(address: str) -> TaskRunner[Any]:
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
