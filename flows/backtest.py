"""Backtest sites, nodes, policies and sweeps on local cores or a Dask cluster."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from datetime import date
from functools import partial
from typing import Any

from prefect import flow, get_client
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect.task_runners import ProcessPoolTaskRunner

from evagg_core.backtest.batch import Batch
from evagg_core.backtest.runs import Request
from evagg_core.backtest.sweep import load_sweep
from evagg_core.backtest.workers import dask_client, killing_workers, leave_ctrl_c_to_parent, run_request
from evagg_core.settings import Settings
from tasks.backtest import backtest_batch
from tasks.settings import run_settings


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
    request = Request(
        first_day, last_day, settings.sites, run, policies or (), nodes or (), what_if, replace, variants
    )
    return run_request(settings, request, _run_as_tasks)


def _run_as_tasks(settings: Settings, batches: Sequence[Batch], workers: int) -> Iterator[int]:
    if workers <= 1 and not settings.dask_address:
        yield from (backtest_batch(settings.store, batch) for batch in batches)
        return
    with ExitStack() as stack:
        runner: Any
        if settings.dask_address:
            dask_client(settings.dask_address).close()  # which says what is missing
            from prefect_dask import DaskTaskRunner

            runner = stack.enter_context(DaskTaskRunner(address=settings.dask_address))
        else:
            runner = stack.enter_context(ProcessPoolTaskRunner(workers, initializer=leave_ctrl_c_to_parent))
            stack.enter_context(killing_workers())
            # Without the server's address, each worker would start a temporary server of its own.
            url = str(get_client(sync_client=True).api_url)
            stack.enter_context(temporary_settings({PREFECT_API_URL: url}))
        futures = [runner.submit(backtest_batch, {"store_root": settings.store, "batch": b}) for b in batches]
        yield from (future.result() for future in futures)
