"""June 2018 for 200 cars on one core: five values of `wear_usd_mwh`, against the middle one alone.

Prefect is left out, as its fixed cost would flatter the ratio. Each has a new process, and no warm cache.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from multiprocessing import get_context
from typing import Any

from benchmarks._years import FLEET, Y2018
from benchmarks.harness import Result, seconds
from evagg_core.backtest.api import run_here
from evagg_core.backtest.runs import Request
from evagg_core.backtest.sweep import load_sweep
from evagg_core.settings import Settings, Site
from evagg_core.store import Store

_WEAR_USD_MWH = [0, 5, 10, 15, 20]


def run() -> list[Result]:
    with (
        Y2018.imported() as store,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as apart,
    ):
        one, five = (
            apart.submit(_sweep_s, store, values).result() for values in (_WEAR_USD_MWH[2:3], _WEAR_USD_MWH)
        )
    return [
        Result(
            f"a month's {clock} time: a sweep of five values / one run",
            five[clock],
            one[clock],
            "s",
            at_most=3.5,
        )
        for clock in one
    ]


def _sweep_s(store: Store, values: list[int]) -> dict[str, float]:
    def load(overrides: dict[str, Any]) -> Settings:
        return Settings(sites=(Site(**overrides),))

    settings, variants = load_sweep(load, {"fleet": FLEET}, {"wear_usd_mwh": values})
    request = Request(
        date(2018, 6, 1), date(2018, 6, 30), settings.sites, f"of {len(values)}", variants=variants
    )
    before_s = time.process_time()
    wall_s = seconds(lambda: run_here(store, request))
    return {"wall": wall_s, "CPU": time.process_time() - before_s}
