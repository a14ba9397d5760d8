"""Read a charging log's times on the site's own clock."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR
from evagg_core.files.columns import Refusals, day_name
from evagg_core.files.log_columns import LogLayout
from evagg_core.files.moments import AmbiguousDatesError
from evagg_core.files.sheet import Sheet
from evagg_core.files.text import NO_VALUE, extracted, floats, sample
from evagg_core.files.zones import NO_OFFSET, offsets

_LENGTH = r"^(?:(?P<d>\d+) ?D(?:AYS?)?,? ?)?(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?$"
_SECONDS_IN = {"h|hrs?|hours": 3600, "mins?|minutes": 60, "s|secs?|seconds": 1}
_ROUNDING_S = 300  # by which a part of a stay may seem longer than the stay
_ODD_ZONE_SHARE = 0.1  # more than this is the log's habit, and worth asking for a flag


class LogTimes(NamedTuple):
    """One column of a log's times."""

    walls: pd.Series  # on the site's clock
    day_column: str | None  # which gave their dates, if that is another column
    were_utc: bool


def wall_times(sheet: Sheet, column: str, layout: LogLayout) -> LogTimes:
    sheet, column, day_column = _with_dates(sheet, column)
    refusals = Refusals()
    try:
        written = sheet.written_times(column, is_day_first=layout.is_day_first)
    except AmbiguousDatesError as error:
        refusals.messages.append(f"{error} Or give --date-order mdy or dmy.")
        written = sheet.written_times(column, is_day_first=False)
    wall, zone = written["wall"], layout.zone
    offset = written["offset"].fillna(NO_OFFSET) if layout.is_utc else offsets(sheet, column, written, zone)
    is_utc = (offset == NO_OFFSET) & wall.notna()
    if zone is None:
        with refusals.gathering():
            _need_zone(sheet, is_utc, wall, f"{column} is in UTC")
            _need_zone(sheet, (offset - offset.median()).abs() > HOUR, wall, f"{column} changes zone")
    else:
        in_zone = (wall - offset).dt.tz_localize("UTC").dt.tz_convert(zone)
        wall = wall.mask(offset.notna(), in_zone.dt.tz_localize(None))
    refusals.check()
    return LogTimes(wall, day_column, bool(is_utc.sum() == wall.count()))


def durations(sheet: Sheet, column: str, wholes: pd.Series | None = None) -> pd.Series:
    """Read lengths of time: 2:30:00, 2:30, or numbers whose column names their unit.

    Numbers that are parts of `wholes` may name none, and then have the largest unit in which they fit.
    """
    texts = sheet.spellings(column)
    parts = pd.DataFrame({name: floats(part) for name, part in extracted(texts, _LENGTH).items()})
    seconds = (parts * [86400, 3600, 60, 1]).sum(axis=1, min_count=1)
    numbers = sheet.rewritten(column, texts.where(seconds.isna(), "")).numbers(column, allow_blank=True)
    units_s = [
        size for unit, size in _SECONDS_IN.items() if re.search(rf"(^|_|duration|time)({unit})(_|$)", column)
    ]
    if wholes is not None:
        room_s = wholes.dt.total_seconds() + _ROUNDING_S
        units_s += [size for size in _SECONDS_IN.values() if (numbers * size > room_s).mean() < 0.1]
    seconds = seconds.fillna(pd.Series(numbers * (units_s[0] if units_s else np.nan)))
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
    texts = sample(sheet.spellings(column))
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
