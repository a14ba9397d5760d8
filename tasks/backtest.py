"""The backtest's one task."""

from pathlib import Path

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import task_run

import evagg_core.day.libraries  # noqa: F401
from evagg_core.backtest.batch import Batch, run_batch
from evagg_core.store import Store


def _name() -> str:
    batch: Batch = task_run.parameters["batch"]
    return f"backtest {min(batch.fitted_for):%Y-%m}, {sum(map(len, batch.pools))} site(s)"


@task(name="backtest-batch", task_run_name=_name, cache_policy=NO_CACHE)
def backtest_batch(store_root: Path, batch: Batch) -> int:
    """Return how many site-days were stored."""
    run_batch(Store(store_root), batch)
    return batch.site_days
