"""June 2026 for 200 cars on the stand-in prices: up and down offers apart, against one two-way offer."""

import time
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks._years import FLEET
from benchmarks.harness import Result
from benchmarks.studies.split import stand_in_store
from evagg_core.settings import Site
from tests.support import backtest


def run() -> list[Result]:
    # Each has a new process, as they could otherwise share their fits.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as apart:
        apart_s, two_way_s = apart.map(_june_s, ("apart", "two-way"))
    return [Result("a month's CPU time: offers apart / two-way", apart_s, two_way_s, "s", at_most=2)]


def _june_s(offers: str) -> float:
    site = Site(node="STAND-IN", fleet=FLEET, fixed_reward_usd=0, incentive_usd=0)
    with TemporaryDirectory() as folder:
        store = stand_in_store(Path(folder), offers)
        backtest(store, date(2026, 5, 4), date(2026, 5, 4), site, run=None)  # loads the libraries
        began = time.process_time()
        if not backtest(store, date(2026, 6, 1), date(2026, 6, 30), site, run=None)["offered_hours"]:
            raise AssertionError("nothing was offered, so there is nothing to time")
        return time.process_time() - began
