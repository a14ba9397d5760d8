"""A live hourly run on a month of ten-second meter rows for 200 cars, against the same run on a day of them.

Both stores have the same month of books, and each run takes in the last hour's 72,000 readings.
"""

import os
from datetime import date, datetime
from functools import partial

import numpy as np
import pandas as pd

from benchmarks._years import FLEET
from benchmarks.harness import Result
from benchmarks.hourly_history import TODAY, keep_books, median_runs_s
from evagg_core.clock import DAY, HOUR, local_day, local_time, working_days
from evagg_core.live.inbox.report_rows import record_report
from evagg_core.market.synthetic import synthetic_market, write_downloads
from evagg_core.pjm.importing import import_files
from evagg_core.settings import Settings
from evagg_core.store import Store
from evagg_core.store.tables import results
from evagg_core.store.tables.reports import METERS
from evagg_core.store.tables.setup import LIVE

_MONTH = working_days(TODAY - 31 * DAY, TODAY - DAY)
_FIRST_READING_H, _LAST_READING_H = 6, 15
_RUN_HOURS = range(6, 12)  # the first also settles the past days on their readings, and is not timed
_POWER_KW = 2.0


def run() -> list[Result]:
    market = synthetic_market(TODAY - 91 * DAY, TODAY)
    fills = {"month": partial(_fill, market, _MONTH), "day": partial(_fill, market, _MONTH[-1:])}
    month_s, day_s = median_runs_s(market, fills, _RUN_HOURS, _deliver)
    what = "an hourly run on a month of ten-second meter rows for 200 cars / on a day"
    return [Result(what, month_s, day_s, "s", at_most=1.5)]


def _fill(market: pd.DataFrame, metered_days: list[date], settings: Settings) -> None:
    store, past = Store(settings.store), market[: local_time(TODAY) - HOUR]
    import_files(store, write_downloads(past, settings.store.parent / "downloads", "PJM-RTO"))
    keep_books(settings, _MONTH)
    store.drop(results.TABLES, "run", LIVE)  # the first live run settles them, on what it knows
    for day in metered_days:
        end = local_time(day, _LAST_READING_H)
        rows = _readings(local_time(day, _FIRST_READING_H), end)
        blank = dict.fromkeys(["soc_pct", "building_kw"], np.nan)
        record_report(store, METERS, rows.assign(site=settings.sites[0].name, **blank), end)


def _deliver(settings: Settings, now: datetime) -> None:
    store = Store(settings.store)
    if now > local_time(TODAY, _RUN_HOURS[-1]):
        hours = store.read(results.SETTLEMENTS, energy_basis="meter")
        times = store.read(METERS, columns=["time_utc"], vehicle_id="")["time_utc"]
        if missed := set(map(local_day, times)) - set(hours["operating_day"]):
            raise AssertionError(f"not settled on their readings: {sorted(missed)}")
    rows = _readings(max(now - HOUR, local_time(TODAY, _FIRST_READING_H)), now)
    rows.to_csv(path := settings.inbox / "meters.csv", index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
    os.utime(path, (0, 0))


def _readings(start: datetime, end: datetime) -> pd.DataFrame:
    """Every car draws the same, and the lot has a meter of its own."""
    cars = pd.read_csv(FLEET, dtype=str)["vehicle_id"].unique()
    times = pd.date_range(start, end, freq="10s", inclusive="left")
    rows = pd.MultiIndex.from_product([times, ["", *cars]], names=["time_utc", "vehicle_id"]).to_frame(False)
    power_kw = _POWER_KW * np.where(rows["vehicle_id"] == "", len(cars), 1)
    hours = (rows["time_utc"] - local_time(local_day(start), _FIRST_READING_H)) / HOUR
    return rows.assign(energy_kwh=(power_kw * hours).round(3), power_kw=power_kw)
