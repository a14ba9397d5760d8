"""Find a load file's times and readings by the names of its columns."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR
from evagg_core.errors import InputError
from evagg_core.files.columns import Role, find_header, find_table
from evagg_core.files.grid import grids, listed
from evagg_core.files.sheet import Sheet

_UNIT = re.compile(r"(?:^|_)([km]?wh?)(?:_|$)|(kwh?)$")
_UNITLESS = re.compile(r"(^|_)(usage|value|load|demand|consumption|quantity|energy|power|reading)(_|$)")
_UNIT_COLUMNS = ("unit", "units", "uom", "unit_of_measure", "usage_unit")
_NOT_A_READING = re.compile(r"(^|_)(usd|cost|price|rate|per|co2|units?|date|time)(_|$)")
_EXPORT = re.compile(r"export|received")
_START = r"start|begin|(^|_)from(_|$)"
_END = r"(^|_|interval|period)end|(^|_)(to|he)(_|$)"
_WHEN = re.compile(rf"time(?!_?zone)|date|(^|_)(hour|day|utc|interval|period)(_|$)|{_START}|{_END}")
_DATE = re.compile(r"date(?!_?time)|(^|_)day$")
_UTC = re.compile(r"(^|_)(utc|gmt)(_|$)")
_CLOCK_ONLY = r"(?i)\d\d?:\d\d(:\d\d(\.\d+)?)?\s*([AP]\.?M\.?)?(\s*(Z|[A-Z]{3}|[+-]\d\d:?\d\d))?"
_SCALES = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
_CURE = "It needs a column named like time, start or end, and one named like power_kw or energy_kwh."
_TIME = Role("time", lambda name: _WHEN.search(name) and not _UNIT.search(name))
_READING = Role("reading", lambda name: _UNIT.search(name) and not _NOT_A_READING.search(name))
_BARE_READING = Role("reading", lambda name: _UNITLESS.search(name) and not _NOT_A_READING.search(name))


@dataclass(frozen=True, eq=False)
class Stamps:
    """The time on each row of a load file, as it is written."""

    wall: pd.Series
    offset: pd.Series  # from UTC; NaT where the stamp names none
    is_end: bool | None  # None if the column's name does not say


def find_sheet(path: Path) -> Sheet:
    """Return the table that has times and readings, less any row of totals."""
    tables = list(grids(path))
    sheet = find_table(tables, lambda names: _TIME.candidates(names) and _reading_columns(names))
    if sheet is None:
        header = find_header(path, tables, lambda names: bool(_TIME.candidates(names)))
        raise InputError(f"{path} has the columns {listed(header)}. {_CURE}")
    return sheet.where(~sheet.spellings(0).str.fullmatch(r"(?i)(grand |sub-?)?totals?:?").to_numpy(bool))


def readings(sheet: Sheet) -> tuple[np.ndarray, bool]:
    """Return each row's net import, NaN if blank, and whether that is in kWh rather than kW."""
    units = {name: _unit(sheet, name) for name in _reading_columns(sheet.columns)}
    is_energy = any(unit.endswith("h") for unit in units.values())
    names = [name for name, unit in units.items() if unit.endswith("h") == is_energy]
    imports, exports = (
        [name for name in names if bool(_EXPORT.search(name)) == side] for side in (False, True)
    )
    if len(imports) != 1 or len(exports) > 1 or (exports and "net" in imports[0].split("_")):
        raise InputError(f"{sheet.name} has the readings {listed(names)}. Keep one, the load at the meter.")

    def scaled(name: str) -> np.ndarray:
        return sheet.numbers(name, allow_blank=True) * _SCALES[units[name].removesuffix("h")]

    return scaled(imports[0]) - sum(np.abs(np.nan_to_num(scaled(name))) for name in exports), is_energy


def stamps(sheet: Sheet) -> Stamps:
    """Read the column that best tells the time, joined to a column of dates if it has only clocks."""
    names = list(filter(_TIME.is_usual, sheet.columns))
    dates = list(filter(_DATE.search, names))
    column = min(
        names,
        key=lambda name: (
            name in dates,
            not re.search(_START, name),
            not re.search(_END, name),
            not _UTC.search(name),
            "time" not in name,
        ),
    )
    is_end = False if re.search(_START, column) else True if re.search(_END, column) else None
    texts = pd.Series(sheet.texts(column), dtype="str")
    if dates and column not in dates:
        if texts[texts != ""].str.fullmatch(r"\d\d?").all():  # hours, numbered from 0 or from 1
            texts = texts.where(texts == "", texts + ":00")
            sheet = sheet.rewritten(column, texts)
        if texts.str.fullmatch(_CLOCK_ONLY).any():
            sheet = sheet.joined(
                min(dates, key=lambda name: bool(re.search(_END, name)) != bool(is_end)), column
            )
    if is_end is None and texts.str.contains(r"(?:^|[\sT])24:00").any():
        is_end = True
    written = sheet.written_times(column)
    wall, offset = written["wall"], written["offset"]
    # Some meters write the midnight that ends a day under that day's date.
    is_days_last = (wall == wall.shift().dt.floor("D")) & (wall.shift() > wall + DAY / 2)
    moved = wall.mask(is_days_last, wall + DAY)
    if not (moved.diff() < -HOUR).any():  # in a shuffled file, the row before shows nothing
        wall = moved
    return Stamps(wall, offset.fillna(pd.Timedelta(0)) if _UTC.search(column) else offset, is_end)


def _reading_columns(names: list[str]) -> list[str]:
    has_units = set(names) & set(_UNIT_COLUMNS)
    return _READING.candidates(names) or (_BARE_READING.candidates(names) if has_units else [])


def _unit(sheet: Sheet, name: str) -> str:
    if match := _UNIT.search(name):
        return match[1] or match[2]
    column = next(column for column in _UNIT_COLUMNS if column in sheet.columns)
    units = sorted({text.lower() for text in sheet.texts(column)} - {""})
    if len(units) != 1 or units[0].removesuffix("h") not in _SCALES:
        raise InputError(
            f"{sheet.name} has the units {listed(units) or 'blank'}. Keep only rows in kWh, or in kW."
        )
    return units[0]
