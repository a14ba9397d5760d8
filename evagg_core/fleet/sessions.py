"""Read a charging log's sessions. Only times and energies are taken, so nothing personal is kept."""

import re
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR
from evagg_core.errors import InputError
from evagg_core.files import AmbiguousDatesError, Sheet, column_name, grids, read_table
from evagg_core.files.grid import listed

LARGEST_SESSION_KWH = 1000

_KWH_PER_UNIT = {"kwh": 1.0, "wh": 0.001, "mwh": 1000.0}
_LEAST_PLAUSIBLE_KWH = 0.2  # for a log's largest session
_NO_OFFSET = pd.Timedelta(0)
_WHEN = r"(at|date|time|datetime|timestamp)?(utc|gmt|local)?"
# Matched against a column's name less its spaces and marks.
_USUAL_NAMES = {
    "arrival": rf"(utc)?(session|transaction)?(arrival|arrived|start|started|connect(ion|ed)?|plugin){_WHEN}",
    "departure": rf"(utc)?(session|transaction)?(departure|departed|end|ended|stop|disconnect(ion|ed)?|"
    rf"plugout|unplug(ged)?){_WHEN}",
    "energy": r"(total|delivered)?(energy|[km]?wh)(total|delivered|consumed)?([km]?wh)?",
}


@dataclass(frozen=True)
class LogLayout:
    """What the user says of a log. A column left unnamed is sought by its usual names."""

    arrival: str | None = None
    departure: str | None = None
    energy: str | None = None
    energy_unit: str | None = None
    zone: tzinfo | None = None
    is_utc: bool = False
    is_day_first: bool | None = None


def read_sessions(path: Path, layout: LogLayout) -> tuple[pd.DataFrame, str]:
    """Return `arrival`, `departure` and `energy_kwh`, blank where the log is, and how they were read.

    Times are on the site's own clock.
    """
    arrival, departure, energy = _column_names(path, layout)
    sheet = read_table(path, [arrival, departure, energy])
    arrivals, arrival_day = _wall_times(sheet, arrival, layout)
    departures, departure_day = _wall_times(sheet, departure, layout)
    if arrival_day and arrival_day == departure_day:
        departures = departures.mask(departures < arrivals, departures + DAY)
    sheet, unit = _with_unit(sheet, energy)
    unit = layout.energy_unit or unit
    energies_kwh = _energies_kwh(sheet, energy, unit)
    reading = f"arrival from {arrival}, departure from {departure}, energy from {energy} in {_spelt(unit)}"
    return pd.DataFrame({"arrival": arrivals, "departure": departures, "energy_kwh": energies_kwh}), reading


def _column_names(path: Path, layout: LogLayout) -> list[str]:
    given = {role: column_name(name) for role in _USUAL_NAMES if (name := getattr(layout, role)) is not None}

    def candidates(header: list[str], role: str) -> list[str]:
        if role in given:
            return [name for name in header if name == given[role]]
        found = [name for name in header if re.fullmatch(_USUAL_NAMES[role], name.replace("_", ""))]
        # A date beside its time of day is one moment, not two candidates.
        return [name for name in found if not any(name == _day_name(other) for other in found)]

    def likeness(header: list[str]) -> tuple[int, int]:
        roles = sum(bool(candidates(header, role)) for role in _USUAL_NAMES)
        return roles, sum(name[:1].isalpha() for name in header)

    rows = (
        [column_name(cell) for cell in cells if cell] for grid in grids(path) for cells, _ in grid.heads()
    )
    if not (header := max(rows, key=likeness, default=[])):
        raise InputError(f"{path} is empty. A log needs a header row, and arrival, departure and energy.")
    names = []
    for role in _USUAL_NAMES:
        found = list(dict.fromkeys(candidates(header, role)))
        if len(found) != 1:
            problem = f"could be {' or '.join(found)}" if found else f"is not among {listed(header, 40)}"
            sought = f" {given[role]!r}" if role in given else ""
            raise InputError(f"{path}: the {role} column{sought} {problem}. Name it with --{role}-column.")
        names += found
    return names


def _day_name(column: str) -> str | None:
    """Return the name of the date column that would go with a time of day: start_date for start_time."""
    return column.replace("time", "date") if "time" in column and "date" not in column else None


def _wall_times(sheet: Sheet, column: str, layout: LogLayout) -> tuple[pd.Series, str | None]:
    """Return the times, and the column that gave their dates if that is another one."""
    sheet, column, day_column = _with_dates(sheet, column)
    try:
        written = sheet.written_times(column, is_day_first=layout.is_day_first)
    except AmbiguousDatesError as error:
        raise InputError(f"{error} Or give --date-order mdy or dmy.") from None
    wall, offset = written["wall"], written["offset"]
    if layout.is_utc or re.search(r"^(utc|gmt)|(utc|gmt)(_|$)", column):
        offset = offset.fillna(_NO_OFFSET)
    elif zone_column := _zone_column(sheet, column):
        is_utc = pd.Series(sheet.texts(zone_column), dtype="str").str.upper().isin(["UTC", "GMT", "Z"])
        offset = offset.mask(offset.isna() & is_utc, _NO_OFFSET)
    if layout.zone is not None:
        in_zone = (wall - offset).dt.tz_localize("UTC").dt.tz_convert(layout.zone)
        return wall.mask(offset.notna(), in_zone.dt.tz_localize(None)), day_column
    if (is_utc := (offset == _NO_OFFSET) & wall.notna()).any():
        raise sheet.error(
            int(is_utc.argmax()),
            f"{column} is in UTC. Give the site's zone, as in --timezone America/New_York.",
        )
    if (is_elsewhere := (offset - offset.median()).abs() > HOUR).any():
        raise sheet.error(
            int(is_elsewhere.argmax()),
            f"{column} changes zone. Give the site's zone, as in --timezone America/New_York.",
        )
    return wall, day_column


def _with_dates(sheet: Sheet, column: str) -> tuple[Sheet, str, str | None]:
    """Join a date and a time of day that are in two columns, whichever of them `column` is."""
    texts = pd.Series(sheet.texts(column), dtype="str")
    given = texts[texts != ""]
    if given.empty:
        return sheet, column, None
    if given.str.match(r"\d\d?:\d\d").all():
        day_column = next((name for name in (_day_name(column), "date") if name in sheet.columns), None)
        if day_column is None:
            raise sheet.error(given.index[0], f"{column} has no date. Write it like 2019-05-01 08:30.")
        return sheet.joined(day_column, column), column, day_column
    if not given.str.contains(r":|^\d{5}\.\d+$|^\d{9}").any():
        clock_column = next((name for name in sheet.columns if _day_name(name) == column), None)
        if clock_column is None:
            problem = f"{column} is {given.iloc[0][:60]!r}, not a date with a time of day."
            raise sheet.error(given.index[0], f"{problem} Write it like 2019-05-01 08:30.")
        return _with_dates(sheet, clock_column)
    return sheet, column, None


def _zone_column(sheet: Sheet, column: str) -> str | None:
    """Some networks give each time's zone beside it, and fall back to UTC on the odd row."""
    side = column.split("_")[0]
    return next((name for name in (f"{side}_time_zone", f"{side}_timezone") if name in sheet.columns), None)


def _with_unit(sheet: Sheet, column: str) -> tuple[Sheet, str]:
    """Return the sheet with bare numbers, and the unit that its cells or the column's name give."""
    texts = pd.Series(sheet.texts(column), dtype="str")
    if len(units := texts.str.lower().str.extract(r"\d\s*([km]?wh)$")[0].dropna()):
        unit = units.mode()[0]
        return sheet.rewritten(column, texts.str.replace(rf"(?i)(\d)\s*{unit}$", r"\1", regex=True)), unit
    named = re.search(r"(?:^|_)([km]_wh)|([km]?wh)(?:_|$)|^([km]?wh)", column)
    return sheet, "".join(named.groups("")).replace("_", "") if named else "kwh"


def _energies_kwh(sheet: Sheet, column: str, unit: str) -> np.ndarray:
    energies_kwh = sheet.numbers(column, allow_blank=True) * _KWH_PER_UNIT[unit]
    if len(drawn_kwh := energies_kwh[energies_kwh > 0]):
        typical_kwh = np.median(drawn_kwh)
        if typical_kwh > LARGEST_SESSION_KWH / 2 or drawn_kwh.max() < _LEAST_PLAUSIBLE_KWH:
            raise InputError(
                f"{sheet.name}: read in {_spelt(unit)}, {column} makes a typical session {typical_kwh:g} "
                "kWh, which is not a car's. Set --energy-unit to wh, kwh or mwh."
            )
    return energies_kwh


def _spelt(unit: str) -> str:
    return unit.replace("w", "W").replace("m", "M")
