"""June 2026 for 200 cars on the stand-in prices: up and down offers apart, against one two-way offer."""

import time
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks._years import FLEET
from benchmarks.harness import Result
from benchmarks.studies.split import stand_in_store
from evagg_core.settings import Site
from evagg_core.store import Store
from tests.support import backtest


def run() -> list[Result]:
    with TemporaryDirectory() as folder:
        apart, two_way = (stand_in_store(Path(folder), offers) for offers in ("apart", "two-way"))
        _cpu_s(two_way, date(2026, 5, 4), date(2026, 5, 4))  # loads the libraries
        apart_s, two_way_s = (_cpu_s(each, date(2026, 6, 1), date(2026, 6, 30)) for each in (apart, two_way))
    return [Result("a month's CPU time: offers apart / two-way", apart_s, two_way_s, "s", at_most=2)]


def _cpu_s(store: Store, first: date, last: date) -> float:
    site, began = Site(node="STAND-IN", fleet=FLEET, fixed_reward_usd=0, incentive_usd=0), time.process_time()
    if not backtest(store, first, last, site, run=None)["offered_hours"]:
        raise AssertionError("nothing was offered, so there is nothing to time")
    return time.process_time() - began
