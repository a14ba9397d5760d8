"""Read a site's files of stays, meters and awards. A bad row costs only itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, EASTERN, HOUR
from evagg_core.errors import InputError
from evagg_core.files import Sheet, grids, read_table
from evagg_core.live.outbox.messages import utc_text
from evagg_core.market.products import DIRECTIONS
from evagg_core.stays.fleet_file import numbers_within, read_numbers, refuse_misspelt
from evagg_core.stays.forecast import Basis
from evagg_core.stays.reported import LONGEST_STAY
from evagg_core.store.schema import Table
from evagg_core.store.tables.reports import AWARDS, METERS
from evagg_core.store.tables.setup import OBSERVED_CARS

_CHARGE = ["arrival_soc_pct", "departure_soc_pct", "capacity_kwh"]
_READINGS = ("energy_kwh", "power_kw", "soc_pct", "building_kw", "offered_kw")
_REQUIRED = {
    OBSERVED_CARS: ("vehicle_id", "arrival_utc", "departure_utc", "power_kw"),
    METERS: ("time_utc",),
    AWARDS: ("start_utc", "end_utc", "awarded_mw"),
}
_OLDEST_READING = 400 * DAY
_HALF_HOUR = HOUR / 2
_CONFIRM = "If it is right, add a column is_confirmed, write true in it, and send the row again."


@dataclass(frozen=True)
class Report:
    """A site's file, as rows of the table that it belongs in."""

    table: Table
    rows: pd.DataFrame  # the good ones, less `known_at`, by their place in the sheet
    sheet: Sheet  # which knows the bad ones, and why
    is_cut: bool = False  # its writer may not have finished

    def less_last_row(self, reason: str) -> "Report":
        last = len(self.sheet) - 1
        self.sheet.reject(np.arange(len(self.sheet)) == last, reason)
        return Report(self.table, self.rows.drop(last, errors="ignore"), self.sheet, is_cut=True)

    def refuse_unconfirmed(self, faults: pd.Series) -> np.ndarray:
        """Reject the rows at these places, unless a person has vouched for them. Say which were rejected."""
        is_confirmed = _texts(self.sheet, "is_confirmed").str.lower().isin(["true", "1"])
        is_refused = is_confirmed.index.isin(faults.index) & ~is_confirmed.to_numpy()
        self.sheet.reject(is_refused, lambda at: f"{faults[at]} {_CONFIRM}")
        return is_refused[faults.index]


def read_report(
    path: Path, sites: Sequence[str], latest: datetime | None, pools: Sequence[str] = ()
) -> Report | None:
    """Return a file's stays, meters or awards; None for any other kind. `latest` is the time now."""
    likely = [name for table in _REQUIRED for name in _given_columns(table)]
    header = {name for grid in grids(path) for name in grid.likely_header(likely)}
    has_readings = header & set(_READINGS) or header >= {"time_utc", "vehicle_id"}
    if "awarded_mw" in header or header >= {"start_utc", "end_utc"}:
        table, read = AWARDS, _awards
    elif has_readings and not header & {"arrival_utc", "departure_utc"}:
        table, read = METERS, _meters
    elif "vehicle_id" in header:
        table, read = OBSERVED_CARS, _stays
    else:
        return None
    sheet = read_table(path, _REQUIRED[table], is_lenient=True)
    refuse_misspelt(sheet, _given_columns(table))
    if "site" not in sheet.columns and len(sites) > 1:
        raise InputError(f"{sheet.name} has no column site, and there are several sites. Add it.")
    rows = read(sheet, latest).assign(site=_texts(sheet, "site", sites[0]))
    sites = sorted({*sites, *pools}) if table is AWARDS else sites
    sheet.reject(~rows["site"].isin(sites), f"there is no such site. Choose from: {', '.join(sites)}.")
    rows = rows[sheet.is_usable]
    return Report(table, _by_half_hour(rows) if table is AWARDS else rows, sheet)


def _given_columns(table: Table) -> list[str]:
    """Return the columns that a file may have: those of its table, but for the two that evagg fills in."""
    return [column.name for column in table.columns if column.name not in ("operating_day", "known_at")]


def _stays(sheet: Sheet, latest: datetime | None) -> pd.DataFrame:
    numbers = pd.DataFrame(read_numbers(sheet, may_be_blank=_CHARGE))
    rows = numbers.reindex(columns=[*_CHARGE, "power_kw", "discharge_kw", "floor_soc_pct"])
    rows.insert(0, "vehicle_id", sheet.texts("vehicle_id"))
    rows["discharge_kw"] = rows["discharge_kw"].fillna(0.0)  # no car is drained unless its report allows it
    rows["wanted_kwh"] = _numbers(sheet, "wanted_kwh", 0, 10_000)
    for name in ("arrival_utc", "departure_utc", "left_utc", "reported_utc"):
        rows[name] = _times(sheet, name, is_optional=name in ("left_utc", "reported_utc"))
    for name in ("driver_id", "basis", "charger_id"):
        rows[name] = _texts(sheet, name).replace("", None)
    sheet.reject(
        rows["basis"].notna() & ~rows["basis"].isin(get_args(Basis)),
        f"basis must be one of {', '.join(get_args(Basis))}.",
    )
    said = _texts(sheet, "is_paid").str.lower()
    rows["is_paid"] = said.map({"true": True, "1": True, "false": False, "0": False}).astype("boolean")
    sheet.reject(rows["is_paid"].isna() & (said != ""), "is_paid must be true, false or blank.")
    sheet.reject(rows["vehicle_id"] == "", "vehicle_id is blank. Name the vehicle.")
    for name in _CHARGE:
        sheet.reject(
            rows[name].isna() & rows["wanted_kwh"].isna(), f"{name} is blank. Give it, or wanted_kwh."
        )
    for name in ("departure_utc", "left_utc"):
        sheet.reject(rows[name] < rows["arrival_utc"], f"{name} is before arrival_utc. Correct it.")
        is_endless = rows[name] - rows["arrival_utc"] > LONGEST_STAY
        sheet.reject(is_endless, f"{name} is over {LONGEST_STAY.days} days after arrival_utc. Correct it.")
    for name in ("arrival_utc", "left_utc", "reported_utc"):
        _reject_future(sheet, rows[name], latest)
    return rows.assign(operating_day=np.array(rows["arrival_utc"].dt.tz_convert(EASTERN).dt.date))


def _meters(sheet: Sheet, latest: datetime | None) -> pd.DataFrame:
    if not set(sheet.columns) & set(_READINGS):
        raise InputError(f"{sheet.name} has no readings. Add any of the columns {', '.join(_READINGS)}.")
    rows = pd.DataFrame({"time_utc": _times(sheet, "time_utc")})
    rows["vehicle_id"] = _texts(sheet, "vehicle_id")
    for name in _READINGS:
        rows[name] = _numbers(sheet, name, *(0, 100) if name == "soc_pct" else (-1e12, 1e12))
    _reject_future(sheet, rows["time_utc"], latest)
    if latest:
        problem = f"time_utc is over {_OLDEST_READING.days} days ago. Check the sender's clock."
        sheet.reject(rows["time_utc"] < latest - _OLDEST_READING, problem)
    return rows


def _awards(sheet: Sheet, latest: datetime | None) -> pd.DataFrame:
    rows = pd.DataFrame({name: _times(sheet, name) for name in ("start_utc", "end_utc")})
    rows["awarded_mw"] = _numbers(sheet, "awarded_mw", 0, 10_000)
    sheet.reject(rows["awarded_mw"].isna(), "awarded_mw is blank. Write 0 for an offer that did not clear.")
    rows["direction"] = _texts(sheet, "direction").str.lower()
    sheet.reject(~rows["direction"].isin(["", *DIRECTIONS]), "direction must be up, down, or blank for both.")
    for name in ("start_utc", "end_utc"):
        sheet.reject(rows[name] != rows[name].dt.floor("30min"), f"{name} is not on the hour or half hour.")
    span = rows["end_utc"] - rows["start_utc"]
    sheet.reject(
        (span < _HALF_HOUR) | (span > 2 * DAY), "end_utc must be after start_utc, by two days at most."
    )
    return rows


def _by_half_hour(rows: pd.DataFrame) -> pd.DataFrame:
    halves = rows.loc[rows.index.repeat((rows["end_utc"] - rows["start_utc"]) // _HALF_HOUR)]
    starts = halves["start_utc"] + halves.groupby(level=0).cumcount() * pd.Timedelta(_HALF_HOUR)
    days = np.array(starts.dt.tz_convert(EASTERN).dt.date)
    return halves.assign(start_utc=starts.array, end_utc=(starts + _HALF_HOUR).array, operating_day=days)


def _texts(sheet: Sheet, name: str, default: str = "") -> pd.Series:
    return pd.Series(sheet.texts(name) if name in sheet.columns else default, range(len(sheet)))


def _numbers(sheet: Sheet, name: str, low: float, high: float) -> np.ndarray:
    if name not in sheet.columns:
        return np.full(len(sheet), np.nan)
    return numbers_within(sheet, name, low, high, allow_blank=True)


def _times(sheet: Sheet, name: str, is_optional: bool = False) -> pd.Series:
    times = sheet.times(name, UTC, allow_blank=is_optional) if name in sheet.columns else None
    return pd.Series(times, range(len(sheet)), dtype="datetime64[us, UTC]")


def _reject_future(sheet: Sheet, times: pd.Series, latest: datetime | None) -> None:
    if latest:
        cure = "Check the sender's clock and time zone."
        sheet.reject(
            times > latest, lambda at: f"{times.name} {utc_text(times[at])} has not come yet. {cure}"
        )
