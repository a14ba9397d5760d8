"""The backtest's one task."""

from pathlib import Path

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import task_run

import evagg_core.day.libraries  # noqa: F401
from evagg_core.backtest.batch import Batch
from evagg_core.backtest.workers import store_batch


def _name() -> str:
    batch: Batch = task_run.parameters["batch"]
    return f"backtest {min(batch.fitted_for):%Y-%m}, {sum(map(len, batch.pools))} site(s)"


@task(name="backtest-batch", task_run_name=_name, cache_policy=NO_CACHE)
def backtest_batch(store_root: Path, batch: Batch) -> int:
    return store_batch(store_root, batch)
