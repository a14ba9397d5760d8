"""Read a charging log's times on the site's own clock."""

import re

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR
from evagg_core.errors import InputError
from evagg_core.files.columns import day_name
from evagg_core.files.log_columns import LogLayout
from evagg_core.files.moments import AmbiguousDatesError
from evagg_core.files.sheet import Sheet
from evagg_core.files.text import NO_VALUE
from evagg_core.files.zones import NO_OFFSET, offsets

_LENGTH = r"^(?:(\d+) ?d(?:ays?)?,? ?)?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?$"
_SECONDS_IN = {"s|secs?|seconds": 1, "mins?|minutes": 60, "h|hrs?|hours": 3600}
_ODD_ZONE_SHARE = 0.1  # more than this is the log's habit, and worth asking for a flag


def wall_times(sheet: Sheet, column: str, layout: LogLayout) -> tuple[pd.Series, str | None]:
    """Return the times, and the column that gave their dates if that is another one."""
    sheet, column, day_column = _with_dates(sheet, column)
    try:
        written = sheet.written_times(column, is_day_first=layout.is_day_first)
    except AmbiguousDatesError as error:
        raise InputError(f"{error} Or give --date-order mdy or dmy.") from None
    wall, zone = written["wall"], layout.zone
    offset = written["offset"].fillna(NO_OFFSET) if layout.is_utc else offsets(sheet, column, written, zone)
    if zone is not None:
        in_zone = (wall - offset).dt.tz_localize("UTC").dt.tz_convert(zone)
        return wall.mask(offset.notna(), in_zone.dt.tz_localize(None)), day_column
    _need_zone(sheet, (offset == NO_OFFSET) & wall.notna(), wall, f"{column} is in UTC")
    _need_zone(sheet, (offset - offset.median()).abs() > HOUR, wall, f"{column} changes zone")
    return wall, day_column


def durations(sheet: Sheet, column: str) -> pd.Series:
    """Read lengths of time: 2:30:00, 2:30, or numbers whose column names their unit."""
    texts = sheet.spellings(column)
    parts = texts.str.extract(_LENGTH).astype(float)
    seconds = (parts * [86400, 3600, 60, 1]).sum(axis=1, min_count=1)
    numbers = sheet.rewritten(column, texts.where(seconds.isna(), "")).numbers(column, allow_blank=True)
    units_s = (
        size for unit, size in _SECONDS_IN.items() if re.search(rf"(^|_|duration)({unit})(_|$)", column)
    )
    seconds = seconds.fillna(pd.Series(numbers * next(units_s, np.nan)))
    problem = f"{column} has no unit. Write it like 2:30:00, or end its heading in (s), (min) or (h)."
    sheet.reject(seconds.isna() & ~np.isnan(numbers), problem)
    return pd.to_timedelta(seconds.clip(0, 1e8).round(), "s")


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
