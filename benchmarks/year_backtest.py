"""2018 on one core, under each rules and policy. Each run is a new process, so none inherits a cache."""

import time
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from multiprocessing import get_context
from pathlib import Path

from benchmarks._years import FLEET, Y2018
from benchmarks.harness import Result, peak_mb
from evagg_core.settings import Site
from evagg_core.stays.fleet_file import fleet_csv
from evagg_core.stays.generate import generate_fleet
from evagg_core.store import Store
from tests.support import backtest

_MONTH = date(2018, 6, 1), date(2018, 6, 30)


def run() -> list[Result]:
    year = Y2018.first_day, Y2018.last_day
    with Y2018.imported() as store:
        year_s = {
            (rules, policy): _apart(store, *year, Site(rules=rules, policy=policy, fleet=FLEET))[0]
            for rules in ("paper", "pjm")
            for policy in ("paper", "adaptive")
        }
        (few_s, few_mb), (many_s, many_mb) = (
            _apart(store, *_MONTH, Site(fleet=_fleet(store.root.parent, cars), reward_per_car_usd=5))
            for cars in (200, 2000)
        )
    results = [
        Result(
            f"a year of `{policy}`: `pjm` rules / `paper` rules",
            year_s["pjm", policy],
            year_s["paper", policy],
            "s",
            at_most=5,
        )
        for policy in ("paper", "adaptive")
    ]
    results += [
        Result(
            f"a year under `{rules}` rules: `adaptive` / `paper`",
            year_s[rules, "adaptive"],
            year_s[rules, "paper"],
            "s",
            at_most=4,
        )
        for rules in ("paper", "pjm")
    ]
    return [
        *results,
        Result("a month's time: 2,000 cars / 200", many_s, few_s, "s", at_most=10),
        Result("a month's peak memory: 2,000 cars / 200", many_mb, few_mb, "MB", at_most=10),
    ]


def _fleet(folder: Path, cars: int) -> Path:
    path = folder / f"{cars}.csv"
    path.write_text(fleet_csv(generate_fleet(cars)))
    return path


def _apart(store: Store, first: date, last: date, site: Site) -> tuple[float, float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_seconds_and_mb, store, first, last, site).result()


def _seconds_and_mb(store: Store, first: date, last: date, site: Site) -> tuple[float, float]:
    began = time.perf_counter()
    if not backtest(store, first, last, site, run=None)["active_days"]:
        raise AssertionError("no day ran, so there is nothing to time")
    return time.perf_counter() - began, peak_mb()
