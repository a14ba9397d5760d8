"""What JPL's lot gains in June and July 2018, run from 2 May. Name `rates` or `cases` to run one table."""

import sys
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import pandas as pd

from benchmarks._jpl import FIRST_DAY, LAST_DAY, MONTHS, POWER_KW, rate_file, write_fleet
from benchmarks._years import Y2018
from benchmarks.harness import shared_data
from evagg_core.backtest.api import run_here
from evagg_core.backtest.runs import Request
from evagg_core.clock import EASTERN
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.results import DAYS, DEPARTURES
from evagg_core.store.tables.retail import BILLS
from evagg_core.store.tables.setup import OBSERVED_CARS

_RATE = "dominion-gs2t"
_SIX_AMPS_KW = 1.25  # at 208 V
_SHORT_KWH = 0.5


def rates(store: Store) -> None:
    print("| Rate | Plain bill | With evagg | Saved | Peak, kW |\n" + "|---" * 5 + "|")
    fleet = write_fleet(store.root.parent)
    for rate in sorted((shared_data() / "tariffs").glob("*.json")):
        (total,) = _run(store, rate.stem, [Site(fleet=fleet, tariff=rate, regulation=False)])
        money = (f"{total[name]:,.0f}" for name in ("plain_bill_usd", "bill_usd", "value_usd"))
        peaks = f"{total['plain_peak_kw']:.0f} to {total['peak_kw']:.0f}"
        print(f"| `{rate.stem}` | {' | '.join(money)} | {peaks} |", flush=True)


def cases(store: Store) -> None:
    print("| Case | Bill saved | Regulation | Value | Hours offered | Stays short |\n" + "|---" * 6 + "|")
    fleets = [write_fleet(store.root.parent, weeks) for weeks in range(4)]

    def show(case: str, count: int = 1, name: str = "lot", **settings: Any) -> None:
        settings = {"tariff": rate_file(_RATE), "fixed_reward_usd": 0} | settings
        sites = [Site(name=f"{name} {at}", fleet=fleets[at], **settings) for at in range(count)]
        totals = _run(store, case, sites)
        cells = [
            ", ".join(f"{total[column]:,.0f}" for total in totals)
            for column in ("saved_usd", "regulation_credit_usd", "value_usd", "offered_hours")
        ]
        short = ", ".join(f"{total['short']} of {total['stays']:,}" for total in totals if total["short"])
        print(f"| {case} | {' | '.join(cells)} | {short or 0} |", flush=True)

    _report_declared_stays(store, "declared 0")
    show("Declared departures", name="declared", regulation=False)
    office = shared_data() / "buildings" / "office-2018.csv"
    show("Behind the office's meter", regulation=False, building_load=office)
    show("The 6 A floor", regulation=False, least_power_kw=_SIX_AMPS_KW)
    show("Four lots, each regulating alone", 4)
    show("The four in a pool", 4, pool="pool")
    show(
        "The pool, with 10 s of lag and the floor",
        4,
        pool="pool",
        response_lag_s=10,
        least_power_kw=_SIX_AMPS_KW,
    )


def _run(store: Store, run: str, sites: Sequence[Site]) -> list[dict[str, Any]]:
    run_here(store, Request(FIRST_DAY, LAST_DAY, sites, run))
    totals = []
    for site in sites:
        bills = store.read(BILLS, run=run, site=site.name, month=MONTHS)
        days, left = (
            store.read(table, pd.Timestamp(MONTHS[0]).date(), run=run, site=site.name)
            for table in (DAYS, DEPARTURES)
        )
        if days["shortfall_kwh"].any():
            raise AssertionError(f"{run} left drivers short of what they were promised")
        total = bills[["bill_usd", "plain_bill_usd"]].sum().to_dict()
        total |= bills[["peak_kw", "plain_peak_kw"]].max().to_dict()
        total |= days[["regulation_credit_usd", "value_usd", "offered_hours"]].sum().to_dict()
        total["saved_usd"] = total["plain_bill_usd"] - total["bill_usd"]
        stays = left.groupby(["vehicle_id", "arrival_utc"])["left_early_kwh"].sum()
        totals.append(total | {"stays": len(stays), "short": int((stays > _SHORT_KWH).sum())})
    return totals


def _report_declared_stays(store: Store, site: str) -> None:
    """Each driver declares a departure on arrival, and the real one is known only when it happens."""
    log = pd.read_csv(shared_data() / "fleet" / "sessions-jpl-2019.csv.gz")
    arrival, left, declared = (
        (pd.to_datetime(log[name].str[:16]) - timedelta(weeks=52))
        .dt.tz_localize(EASTERN)
        .dt.tz_convert("UTC")
        for name in ("arrival", "departure", "estimated_departure")
    )
    stays = pd.DataFrame(
        {
            "site": site,
            "operating_day": arrival.dt.tz_convert(EASTERN).dt.date,
            "vehicle_id": log.index.astype(str),
            "arrival_utc": arrival,
            "departure_utc": declared.where(declared > arrival, left),
            "wanted_kwh": log["delivered_energy (kWh)"],
            "power_kw": POWER_KW,
        }
    ).reindex(columns=OBSERVED_CARS.schema.names)
    stays = stays.drop(columns=["revision", "is_current"], errors="ignore")
    stays = stays.assign(reported_utc=arrival, left_utc=left.mask(left.notna()))
    store.write({OBSERVED_CARS: stays.assign(known_at=arrival)})
    store.write({OBSERVED_CARS: stays.assign(left_utc=left, reported_utc=left, known_at=left)})


if __name__ == "__main__":
    with Y2018.imported() as imported:
        for table in (rates, cases):
            if table.__name__ in (sys.argv[1:] or [table.__name__]):
                table(imported)
