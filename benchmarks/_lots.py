"""Four real lots, and backtests of the months that they are judged on."""

import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import pandas as pd

from benchmarks._jpl import rate_file
from benchmarks.harness import shared_data
from evagg_core.backtest.api import run_here
from evagg_core.backtest.runs import Request
from evagg_core.files.log_columns import LogLayout
from evagg_core.pjm.importing import import_files
from evagg_core.settings import Site, SiteSettings
from evagg_core.stays.fleet_file import fleet_csv
from evagg_core.stays.logs import Assumptions, fleet_from_log
from evagg_core.store import Store
from evagg_core.store.tables.results import DAYS

RATES = ("dominion-gs2t", "comed-bes-medium")


class Result(NamedTuple):
    """What a backtest came to in its judged months."""

    saved_usd: float
    short_stays: int
    stays: int
    cpu_s: float

    @property
    def short_share(self) -> float:
        return self.short_stays / self.stays


@dataclass(frozen=True)
class RealLot:
    """A charging log, and the months to judge it on. A run starts a month before them."""

    name: str
    log: str
    first_month: str
    last_month: str

    def backtest(self, tariff: str | Path, imported: tuple[Path, ...] = (), **settings: Any) -> Result:
        """`tariff` is a rate's file, or the name of a shared one. Only cards are known, unless told more."""
        first, last = pd.Period(self.first_month), pd.Period(self.last_month)
        with TemporaryDirectory() as folder:
            store, fleet = Store(Path(folder) / "store"), Path(folder) / "fleet.csv"
            fleet.write_text(_fleet_text(self.log))
            if imported:
                import_files(store, imported)
            rate = tariff if isinstance(tariff, Path) else rate_file(tariff)
            site = Site(fleet=fleet, tariff=rate, regulation=False, **{"driver_input": "none"} | settings)
            start_s = time.process_time()
            run_here(store, Request((first - 1).start_time.date(), last.end_time.date(), [site], "run"))
            cpu_s = time.process_time() - start_s
            totals = store.read(DAYS, first.start_time.date())[["value_usd", "short_stays", "stays"]].sum()
        return Result(totals["value_usd"], int(totals["short_stays"]), int(totals["stays"]), cpu_s)


LOTS = (
    RealLot("JPL", "jpl-drivers", "2019-06", "2019-07"),
    RealLot("Mougins", "mougins", "2019-10", "2019-11"),
    RealLot("Asensio", "asensio", "2015-08", "2015-09"),
    RealLot("Trondheim", "trondheim", "2019-12", "2020-01"),
)


@cache
def _fleet_text(log: str) -> str:
    path = shared_data() / "fleet" / f"sessions-{log}.csv.gz"
    return fleet_csv(fleet_from_log(path, LogLayout(), Assumptions(), SiteSettings())[0])
