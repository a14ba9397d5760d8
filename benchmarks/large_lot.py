"""A tariff lot of 500 chargers, which is ten shifted copies of JPL's log, against JPL's own 50.

A live hour is a whole `evagg hour`, on four months of reported stays. One site has no fleet file, and the
other has the copies' whole log as well. The plan and an earlier hour have replayed the recent days. Memory is
the command's own, without Prefect's server.
"""

import sys
import time
from contextlib import chdir
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks._jpl import rate_file, write_fleet
from benchmarks.harness import Result, cpu_seconds
from evagg_core.backtest.api import run_here
from evagg_core.backtest.runs import Request
from evagg_core.clock import DAY, EASTERN, HOUR, local_time, plan_time
from evagg_core.live.run import LiveRun, ReplayClock
from evagg_core.settings import Site, SiteSettings, load_settings
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.fleet_file import fleet_csv, read_fleet
from evagg_core.stays.history import logged_stays
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.setup import OBSERVED_CARS

_COPIES = 10
_DAY = date(2019, 8, 13)
_RATE = "dominion-gs2t"
_EMPTY_FLOW = "import tasks, prefect; prefect.flow(lambda: None)()"
_SITES = {"": "", ", with its log": "fleet = '../large.csv'"}
_NEXT_HOUR = f"""
import atexit, os, pathlib, runpy, sys
from benchmarks.harness import peak_mb
os.chdir(sys.argv[1])
peaks = pathlib.Path("peaks.txt")
hour = 10 + len(peaks.read_text().split())
atexit.register(lambda: print(peak_mb(), file=peaks.open("a"), flush=True))
sys.argv = ["evagg", "hour", "--now", f"{_DAY}T{{hour}}:15"]
runpy.run_module("evagg_cli", run_name="__main__")
"""


def run() -> list[Result]:
    with TemporaryDirectory() as folder, chdir(folder):
        small, large = write_fleet(Path(folder)), Path(folder, "large.csv")
        large.write_text(fleet_csv(_copied(read_fleet(small))))
        what = "a week's backtest, in CPU time: 500 chargers / 50"
        small_s, large_s = _week_s(small), _week_s(large)
        return [Result(what, large_s, small_s, "s", at_most=12), *_live_hours(read_fleet(large))]


def _copied(fleet: Fleet) -> Fleet:
    """Each copy is a week later than the last, and has its own drivers."""
    rows = fleet.rows
    copies = [
        rows.assign(
            day=rows["day"] + 7 * number * DAY,
            vehicle_id=rows["vehicle_id"] + str(number),
            driver_id=rows["driver_id"] + f"-{number}",
        )
        for number in range(_COPIES)
    ]
    return Fleet(pd.concat(copies))


def _week_s(fleet: Path) -> float:
    site = Site(fleet=fleet, tariff=rate_file(_RATE), regulation=False)
    began = time.process_time()
    run_here(Store(Path(fleet.stem)), Request(_DAY - 6 * DAY, _DAY, [site], "week"))
    return time.process_time() - began


def _live_hours(fleet: Fleet) -> list[Result]:
    folders = [Path(f"site{name}") for name in _SITES]
    for folder, setting in zip(folders, _SITES.values(), strict=True):
        _go_live(folder, setting, fleet)
    hours = ([sys.executable, "-c", _NEXT_HOUR, str(folder)] for folder in folders)
    empty_s, *hours_s = cpu_seconds([sys.executable, "-c", _EMPTY_FLOW], *hours)
    results = []
    for name, folder, hour_s in zip(_SITES, folders, hours_s, strict=True):
        if Store(folder / "store").read(BIDS, status="bid")["site_limit_kw"].count() != 4:
            raise AssertionError("not every hour was given a budget")
        peak_mb = max(map(float, (folder / "peaks.txt").read_text().split()))
        what = f"a live `hour` of 500 chargers{name}, in CPU time / an empty flow"
        results.append(Result(what, hour_s, empty_s, "s", at_most=1.5))
        results.append(Result("its peak memory / 600 MB", peak_mb, 600, "MB", at_most=1))
    return results


def _go_live(folder: Path, setting: str, fleet: Fleet) -> None:
    for left in (False, True):
        Store(folder / "store").write({OBSERVED_CARS: _reports(fleet, left)})
    (folder / "peaks.txt").touch()
    config = folder / "evagg.toml"
    config.write_text(f"store = 'store'\nregulation = false\ntariff = '{rate_file(_RATE)}'\n{setting}")
    settings = load_settings(config)
    LiveRun(settings, ReplayClock(plan_time(_DAY))).plan(Site().name)
    LiveRun(settings, ReplayClock(local_time(_DAY, 9.25))).bid(Site().name)


def _reports(fleet: Fleet, left: bool) -> pd.DataFrame:
    """Return the stays as a gateway reports them, at plug-in or once they have left."""
    cars = logged_stays(fleet, SiteSettings(), str(EASTERN), _DAY, _DAY)
    arrival, end = (
        pd.to_datetime(np.round(3600 * hours), unit="s", utc=True) for hours in (cars.arrival_h, cars.left_h)
    )
    columns = {
        "site": Site().name,
        "operating_day": arrival.tz_convert(EASTERN).date,
        "vehicle_id": cars.vehicle_id,
        "driver_id": cars.driver_id,
        "arrival_utc": arrival,
        "departure_utc": arrival + 8 * HOUR,
        "left_utc": end.where(np.full(len(end), left)),
        "known_at": end if left else arrival,
        "power_kw": cars.charge_kw,
        "wanted_kwh": cars.wanted_kwh,
        "basis": "history",
    }
    rows = pd.DataFrame(columns).reindex(columns=[column.name for column in OBSERVED_CARS.columns])
    return rows[rows["known_at"] < local_time(_DAY + DAY)]
