"""Read and write fleet files."""

import hashlib
import io
import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow.csv import WriteOptions, write_csv

from evagg_core.errors import InputError
from evagg_core.files import Sheet, grids, read_table
from evagg_core.files.grid import listed
from evagg_core.settings import Site
from evagg_core.stays.fleet import LOG_COLUMNS, NAME_COLUMNS, OPTIONAL_COLUMNS, REQUIRED_COLUMNS, Fleet
from evagg_core.stays.generate import generate_fleet

_RANGES = {
    "incentive_usd": (0, 1e9),
    "arrival_hour": (0, 23),
    "departure_hour": (0, 24),
    "arrival_minute": (0, 59.999),
    "departure_minute": (0, 59.999),
    "arrival_soc_pct": (0, 100),
    "departure_soc_pct": (0, 100),
    "floor_soc_pct": (0, 100),
    "capacity_kwh": (0.1, 10_000),
    "power_kw": (0.1, 5_000),
    "assumed_power_kw": (0.1, 5_000),
    "discharge_kw": (0, 5_000),
    "declared_stay_hours": (0, 24 * 15),
    "declared_kwh": (0, 10_000),
}
_DECIMALS = 8
_NOT_A_FLEET = "Add or rename it; or if this is a charging log, make a fleet of it with `evagg fleet`."
_log = logging.getLogger(__name__)


def site_fleet(site: Site) -> Fleet:
    """Return the site's fleet, or with no file the paper's. A file is parsed again only when it changes."""
    if site.fleet is None:
        return _fleet_in(None, None)
    with suppress(OSError), site.fleet.open("rb") as file:
        return _fleet_in(site.fleet, hashlib.file_digest(file, "sha256").digest())
    return read_fleet(site.fleet)  # which says what is wrong


def readable_fleet(site: Site) -> Fleet | None:
    """Return the site's fleet, unless its file is at fault. That is a problem of its own."""
    try:
        return site_fleet(site)
    except InputError:
        return None


@lru_cache(maxsize=256)
def _fleet_in(path: Path | None, contents_id: bytes | None) -> Fleet:
    return read_fleet(path) if path else generate_fleet()


def read_fleet(path: Path) -> Fleet:
    return Fleet(_checked_rows(read_table(path, REQUIRED_COLUMNS, cure=_NOT_A_FLEET)))


def _checked_rows(sheet: Sheet) -> pd.DataFrame:
    known = {*REQUIRED_COLUMNS, *OPTIONAL_COLUMNS}
    refuse_misspelt(sheet, known - {*LOG_COLUMNS, "charger_id"})
    if others := sorted(set(sheet.columns) - known - {""}):
        _log.warning("%s: passed over columns that evagg does not use: %s.", sheet.name, listed(others))
    rows = pd.DataFrame({"vehicle_id": sheet.texts("vehicle_id"), **read_numbers(sheet)})
    rows = rows.reindex(columns=[*REQUIRED_COLUMNS, *OPTIONAL_COLUMNS])
    for name in {"driver_id", "charger_id"} & {*sheet.columns}:
        rows[name] = pd.Series(sheet.texts(name)).replace("", None)
    if "day" in sheet.columns and (days := sheet.written_times("day")["wall"]).notna().any():
        sheet.reject(days.isna(), "day is blank. Give every row a day, or none.")
        sheet.reject(rows["incentive_usd"] > 0, "a row with a day cannot have an incentive. Set it to 0.")
        rows["day"] = days.dt.date.to_numpy()

    sheet.reject(rows["vehicle_id"] == "", "vehicle_id is blank. Name the vehicle.")
    for name in ("arrival_hour", "departure_hour"):
        sheet.reject(rows[name] % 1 != 0, f"{name} is not a whole hour. Put minutes in {name[:-4]}minute.")
    arrival_h = rows["arrival_hour"] + rows["arrival_minute"].fillna(0) / 60
    departure_h = rows["departure_hour"] + rows["departure_minute"] / 60
    is_backward = (rows["departure_hour"] < rows["arrival_hour"]) | (departure_h < arrival_h)
    sheet.reject(is_backward, "the car leaves before it arrives. Use a 24-hour clock, within one day.")
    sheet.reject(departure_h > 24, "the car leaves after midnight. End its stay at 24:00.")
    # On a given day a car may come several times, if it has left in between.
    key = ["day", "vehicle_id", "incentive_usd"]
    stays = rows[key].assign(start=arrival_h, end=departure_h.fillna(rows["departure_hour"]))
    stays = stays.sort_values("start", kind="stable")
    is_return = stays["start"] >= stays.groupby(["day", "vehicle_id"])["end"].shift()
    is_repeat = (stays.duplicated(key) & ~is_return).sort_index()
    sheet.reject(is_repeat, "this vehicle already has a row for this incentive. Remove one.")
    has_no_start = rows.groupby("vehicle_id")["incentive_usd"].transform("min") > 0
    sheet.reject(has_no_start, "this vehicle has no row for an incentive of 0. Add one.")
    return rows


def is_fleet_file(path: Path) -> bool:
    try:
        return any({*REQUIRED_COLUMNS} <= {*names} for grid in grids(path) for names in grid.headers())
    except InputError:
        return False


def read_numbers(sheet: Sheet, may_be_blank: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """Read whichever of a fleet's numeric columns the sheet has, each within its range."""
    columns = {}
    for name, (low, high) in _RANGES.items():
        if name in sheet.columns:
            allow_blank = name in (*OPTIONAL_COLUMNS, *may_be_blank)
            columns[name] = numbers_within(sheet, name, low, high, allow_blank)
    # A logged session that filled its battery starts all but empty.
    arrival = [] if "day" in sheet.columns else ["arrival_soc_pct"]
    for name in ["departure_soc_pct", "floor_soc_pct", *arrival]:
        if name in columns and not (columns[name] > 1).any():
            problem = f"every {name} is at most 1. Write percentages, such as 80 for 0.8."
            sheet.reject(columns[name] > 0, problem)
    return columns


def numbers_within(sheet: Sheet, name: str, low: float, high: float, allow_blank: bool) -> np.ndarray:
    if name.endswith("_pct"):
        bare = sheet.spellings(name).str.replace("(\\d)[ \u00a0\u202f]?%$", r"\1", regex=True)
        sheet = sheet.rewritten(name, bare)
    values = sheet.numbers(name, allow_blank)
    unit = {"kw": "W", "kwh": "Wh"}.get(name.rpartition("_")[2])

    def problem(at: int) -> str:
        hint = f" It may be in {unit}." if unit and high < values[at] <= 1000 * high else ""
        return f"{name} is {values[at]:g}. It must be from {low:g} to {high:g}.{hint}"

    sheet.reject((values < low) | (values > high), problem)
    return values


def fleet_table(fleet: Fleet) -> pd.DataFrame:
    unused = [name for name in OPTIONAL_COLUMNS if fleet.rows[name].isna().all()]
    return fleet.rows.drop(columns=unused).round(_DECIMALS)


def fleet_csv(fleet: Fleet) -> str:
    table = pa.Table.from_pandas(fleet_table(fleet), preserve_index=False)
    # Arrow quotes every name or none.
    names = fleet.rows[list(NAME_COLUMNS)].astype("str")
    needs_quotes = any(names[column].str.contains('[,"\r\n]').any() for column in names)
    options = WriteOptions(quoting_style="needed" if needs_quotes else "none", quoting_header="none")
    text = io.BytesIO()
    write_csv(table, text, options)
    return text.getvalue().decode()


def refuse_misspelt(sheet: Sheet, known: Collection[str]) -> None:
    """Refuse a near miss of an absent column. Passed over, a misspelt floor_soc_pct would drain a car."""
    absent = set(known) - set(sheet.columns)
    for name in sorted(set(sheet.columns) - set(known)):
        if close := get_close_matches(name, absent, n=1, cutoff=0.75):
            raise InputError(
                f"{sheet.name} has an unknown column {name}. Rename it to {close[0]}, or remove it."
            )
