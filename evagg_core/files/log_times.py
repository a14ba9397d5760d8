"""Read a charging log's times on the site's own clock."""

import re
from datetime import datetime, tzinfo

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR
from evagg_core.errors import InputError
from evagg_core.files.columns import day_name
from evagg_core.files.moments import AmbiguousDatesError, offset_of, zone_named
from evagg_core.files.sheet import Sheet
from evagg_core.files.text import NO_VALUE

_NO_OFFSET = pd.Timedelta(0)
_UTC_NAME = r"(?i)(etc/)?(utc|gmt|z|zulu|coordinated universal time)|(utc|gmt)?[+-]00?(:?00)?"
_ZONE_COLUMN = r"(time_?zone|tz|utc_offset)"
_ODD_ZONE_SHARE = 0.1  # more than this is the log's habit, and worth asking for a flag


def wall_times(
    sheet: Sheet, column: str, zone: tzinfo | None, is_utc: bool, is_day_first: bool | None
) -> tuple[pd.Series, str | None]:
    """Return the times, and the column that gave their dates if that is another one."""
    sheet, column, day_column = _with_dates(sheet, column)
    try:
        written = sheet.written_times(column, is_day_first=is_day_first)
    except AmbiguousDatesError as error:
        raise InputError(f"{error} Or give --date-order mdy or dmy.") from None
    wall, offset = written["wall"], written["offset"]
    if is_utc or re.search(r"^(utc|gmt)|(utc|gmt)(_|$)", column):
        offset = offset.fillna(_NO_OFFSET)
    elif zone_column := _zone_column(sheet, column):
        for name, walls in wall[offset.isna()].groupby(sheet.spellings(zone_column)):
            offset.loc[walls.index] = _offset_in(name, walls, zone)
    if zone is not None:
        in_zone = (wall - offset).dt.tz_localize("UTC").dt.tz_convert(zone)
        return wall.mask(offset.notna(), in_zone.dt.tz_localize(None)), day_column
    _need_zone(sheet, (offset == _NO_OFFSET) & wall.notna(), wall, f"{column} is in UTC")
    _need_zone(sheet, (offset - offset.median()).abs() > HOUR, wall, f"{column} changes zone")
    return wall, day_column


def _need_zone(sheet: Sheet, is_elsewhere: pd.Series, wall: pd.Series, problem: str) -> None:
    problem += ". Give the site's zone, as in --timezone America/New_York."
    if is_elsewhere.sum() > _ODD_ZONE_SHARE * wall.count():
        raise sheet.error(int(is_elsewhere.argmax()), problem)
    sheet.reject(is_elsewhere, problem)


def _with_dates(sheet: Sheet, column: str) -> tuple[Sheet, str, str | None]:
    """Join a date and a time of day that are in two columns, whichever of them `column` is."""
    texts = sheet.spellings(column)
    given = texts[~texts.str.lower().isin(NO_VALUE)]
    if given.empty:
        return sheet, column, None
    if (is_clock := given.str.match(r"\d\d?:\d\d")).mean() > 0.5:
        day_column = next((name for name in (day_name(column), "date") if name in sheet.columns), None)
        if day_column is None:
            raise sheet.error(is_clock.idxmax(), f"{column} has no date. Write it like 2019-05-01 08:30.")
        return sheet.joined(day_column, column), column, day_column
    has_clock = given.str.contains(r":|^\d{5}\.\d+$|^\d{9}")
    clock_column = next((name for name in sheet.columns if day_name(name) == column), None)
    if clock_column is not None and has_clock.mean() < 0.5:
        return _with_dates(sheet, clock_column)
    if not has_clock.any():
        problem = "not a date with a time of day. Write it like 2019-05-01 08:30."
        raise sheet.cell_error(column, given.index[0], problem)
    return sheet, column, None


def _zone_column(sheet: Sheet, column: str) -> str | None:
    """Return the column that gives these times' zone on each row: their own, or else the whole row's."""
    side = re.escape(column.split("_")[0])
    patterns = (f"({side}|{re.escape(column)})_?{_ZONE_COLUMN}", _ZONE_COLUMN)
    return next((name for pattern in patterns for name in sheet.columns if re.fullmatch(pattern, name)), None)


def _offset_in(name: str, walls: pd.Series, site: tzinfo | None) -> pd.Series | np.timedelta64 | None:
    """Return the offset that a zone column's cell gives; None to take the times as written."""
    if re.fullmatch(_UTC_NAME, name):
        return _NO_OFFSET
    # Exports write EST all year round, so the site's own abbreviations say no more than "local".
    if site is None or name.upper() in (datetime(2020, month, 1, tzinfo=site).tzname() for month in (1, 7)):
        return None
    if (offset := offset_of(name.upper())) is not None:
        return offset
    if (zone := zone_named(name)) is None:
        return None
    return walls - walls.dt.tz_localize(zone, np.ones(len(walls), bool), "NaT").dt.tz_convert(None)
