"""What JPL's lot gains. Name any of the tables at the end of this file to run only those."""

import sys
from datetime import date
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from benchmarks._jpl import POWER_KW, rate_file, write_fleet
from benchmarks.harness import shared_data
from evagg_core.backtest.api import run_here
from evagg_core.backtest.runs import Request
from evagg_core.clock import EASTERN, HOUR
from evagg_core.pjm.importing import import_files
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.results import CAR_HOURS, DAYS, DEPARTURES
from evagg_core.store.tables.retail import BILLS, LOADS
from evagg_core.text import digest

_RATES = ("dominion-gs2t", "comed-bes-medium")
_SIX_AMPS_KW = 1.25  # at 208 V
_TAG_USD_KW = 110


class Lot:
    """One backtest, from the first of May to the end of July unless told otherwise."""

    def __init__(self, store: Store, year: int, months: range, rate: str, **settings: Any) -> None:
        self.store, self.run = store, digest(year, months, rate, settings)
        self.fleet = write_fleet(store.root.parent, "drivers" if year == 2019 else "2018")
        site = Site(fleet=self.fleet, tariff=rate_file(rate), regulation=False, **settings)
        last = date(year, months.stop, 1) - 24 * HOUR
        run_here(store, Request(date(year, months.start, 1), last, [site], self.run))
        self.all_bills = store.read(BILLS, run=self.run).eval("saved_usd = plain_bill_usd - bill_usd")
        # May is the history that the later months are planned from.
        self.bills = self.all_bills[self.all_bills["month"] >= f"{year}-06"]
        self.days = store.read(DAYS, date(year, 6, 1), run=self.run)

    def usd(self, column: str) -> str:
        return f"{self.bills[column].sum():,.0f}"

    @property
    def shorts(self) -> str:
        short, stays, kwh = self.days[["short_stays", "stays", "short_kwh"]].sum()
        worst = (
            f", by {kwh / short:.1f} kWh on average and {self.days['worst_short_kwh'].max():.1f} at most"
            if short
            else ""
        )
        return f"{short:.0f} of {stays:,.0f} ({short / stays:.2%}){worst}"

    def hourly_kwh(self, column: str = "cars_kw") -> pd.Series:
        return self.store.read(LOADS, run=self.run).set_index("time_utc")[column].resample("h").mean()

    def broken_promises(self) -> int:
        """Count the cars that stayed to their declared time, and lacked its energy when that hour ended."""
        said = pd.read_csv(self.fleet).dropna(subset=["declared_stay_hours", "declared_kwh"])
        stays = self.store.read(DEPARTURES, run=self.run).drop_duplicates("vehicle_id", keep="last")
        stays = stays.merge(said, on="vehicle_id").set_index("vehicle_id")
        due = stays["arrival_utc"] + stays["declared_stay_hours"] * HOUR
        hours = self.store.read(CAR_HOURS, run=self.run)
        taken_kwh = (
            hours[hours["hour_utc"] < hours["vehicle_id"].map(due)].groupby("vehicle_id")["metered_kwh"].sum()
        )
        reach_kwh = np.minimum(
            stays["wanted_kwh"] / Site().efficiency, POWER_KW * stays["declared_stay_hours"]
        )
        is_due = (stays["left_utc"] >= due) & due.between(
            hours["hour_utc"].min() + 24 * HOUR, hours["hour_utc"].max()
        )
        lacking_kwh = np.minimum(stays["declared_kwh"], reach_kwh) - taken_kwh.reindex(stays.index).fillna(0)
        return int((lacking_kwh[is_due] > 0.05).sum())


@cache
def _lot(
    store: Store, rate: str = _RATES[0], year: int = 2019, months: range = range(5, 8), **settings: Any
) -> Lot:
    return Lot(store, year, months, rate, **settings)


def _row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def drivers(store: Store) -> None:
    _row(
        "Rate", "`driver_input`", "`service_level`", "Saved", "Of the best", "Short stays", "Broken promises"
    )
    best = pd.read_csv(shared_data().parent / "reference" / "unknown-drivers.csv").groupby("tariff").sum()
    ways = [("logged", 0.99), ("exact", 0.99), ("none", 0.95), ("none", 0.999)]
    for known, level in ways:
        for rate in _RATES:
            lot = _lot(store, rate, driver_input=known, service_level=level)
            share = lot.bills["saved_usd"].sum() / (best["plain_bill_usd"] - best["best_bill_usd"])[rate]
            broken = lot.broken_promises() if known == "logged" else ""
            _row(rate, known, level, lot.usd("saved_usd"), f"{share:.1%}", lot.shorts, broken)


def cases(store: Store) -> None:
    _row("Case", "Saved in May, June and July", "Short stays")
    solar = shared_data() / "buildings" / "office-solar-2018.csv"
    for case, settings in {
        "2018, behind the solar office": {"year": 2018, "building_load": solar},
        "2019, with the 6 A floor": {"driver_input": "none", "least_power_kw": _SIX_AMPS_KW},
    }.items():
        lot = _lot(store, **settings)
        _row(case, "; ".join(f"{usd:,.0f}" for usd in lot.all_bills["saved_usd"]), lot.shorts)


def tag(store: Store) -> None:
    _row("Case", "Tag, kW", "Bills", "Bills and tag", "Short stays")
    folder = shared_data() / "load"
    import_files(store, [folder / "hrl_load_metered.csv", folder / "load_frcstd_hist.csv"])
    published = (
        pd.read_csv(folder / "five-peaks.csv")
        .set_axis(["year", "rank", "day", "ending"], axis=1)
        .query("year == 2019")
    )
    hours = (pd.to_datetime(published["day"]) + (published["ending"] - 1) * HOUR).dt.tz_localize(EASTERN)
    for price in (_TAG_USD_KW, None):
        lot = _lot(store, months=range(6, 9), driver_input="none", capacity_usd_kw_year=price)
        for case, load, bill in (
            (f"capacity_usd_kw_year = {price}", "cars_kw", "bill_usd"),
            ("plain", "plain_kw", "plain_bill_usd"),
        ):
            tag_kw = lot.hourly_kwh(load)[hours.dt.tz_convert("UTC")].mean()
            total_usd = lot.bills[bill].sum() + _TAG_USD_KW * tag_kw
            _row(
                case,
                f"{tag_kw:.1f}",
                lot.usd(bill),
                f"{total_usd:,.0f}",
                "" if case == "plain" else lot.shorts,
            )


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        store = Store(Path(folder) / "store")
        for table in (drivers, cases, tag):
            if table.__name__ in (sys.argv[1:] or [table.__name__]):
                table(store)
