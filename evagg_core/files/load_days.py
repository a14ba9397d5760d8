"""Read a day's intervals, whether they are numbered or timed, and whether in rows or in columns."""

import re
from statistics import mode

import numpy as np
import pandas as pd

from evagg_core.files.sheet import Sheet
from evagg_core.files.units import unit_in

DATE = r"date(?!_?time)|(?<!time_of)(^|_)day$|_dt$"

# The heading of one interval in a row for each day, such as 12:30 AM kWh, HE 7 or Interval Ending 0015.
_INTERVAL = re.compile(r"([a-z_]*)(\d{1,4})(?:_(\d\d))?(?:_00)?_?([ap]m)?(?:_.+)?")
_QUALITY = r"_(qty|qual|quality|flag|status|code)$"
_FEWEST_INTERVALS_A_DAY = 23


def interval_columns(names: list[str]) -> dict[int, str]:
    """Return, by place, the time or number over each column of a row for each day; none for other tables."""
    matches = (_INTERVAL.fullmatch(name) for name in names)
    found = {at: match for at, match in enumerate(matches) if match and not re.search(_QUALITY, match[0])}
    if len(found) < _FEWEST_INTERVALS_A_DAY or not any(re.search(DATE, name) for name in names):
        return {}
    prefix = mode(match[1] for match in found.values())  # so that a column like Address 1 is no interval
    parts = {place: match.groups("")[1:] for place, match in found.items() if match[1] == prefix}
    clocks = {place: f"{h}:{m or '00'}{half}" if m or half else h for place, (h, m, half) in parts.items()}
    last_two = " ".join([*clocks.values()][-2:])
    if re.fullmatch(r"(23:..|11:..pm) (0?0:00|12:00am)|23\d\d 0000", last_two):
        clocks[max(clocks)] = "24:00" if ":" in last_two else "2400"
    return clocks


def stacked(sheet: Sheet, kept: list[int]) -> Sheet:
    """Return a row for each interval, in place of a row for each day. The `kept` columns are repeated."""
    clocks = interval_columns(sheet.columns)
    kept = [place for place in kept if not _INTERVAL.fullmatch(sheet.columns[place])]
    days, intervals = np.divmod(np.arange(len(sheet) * len(clocks)), len(clocks))
    columns = {sheet.headings[place]: sheet.spellings(place).take(days) for place in kept}
    columns["time"] = pd.Series([*clocks.values()]).take(intervals)
    columns["reading"] = pd.concat(map(sheet.spellings, clocks)).take(intervals * len(sheet) + days)
    if any(units := [unit_in(sheet.columns[place]) for place in clocks]):
        columns["reading unit"] = pd.Series(units).take(intervals)
    cells = [column.reset_index(drop=True) for column in columns.values()]
    numbers = sheet.row_numbers[days]
    return Sheet(sheet.name, [*columns], cells, numbers, may_use_decimal_commas=sheet.may_use_decimal_commas)


def clocks_of_numbers(numbers: pd.Series, days: pd.Series, is_read: pd.Series) -> pd.Series | None:
    """Return as clocks the numbers that name a day's intervals; None if they fit no way of counting."""
    if 100 < numbers.max() <= 2400 and not (numbers % 100 >= 60).any():
        minutes = numbers // 100 * 60 + numbers % 100
        if not (minutes % 60 == 58).any():
            minutes += minutes % 60 == 59  # the last minute of an hour's interval
    else:
        counts = (count for count in (2, 4, 12) if 23 * count <= numbers.max() <= 25 * count)
        per_hour = 1 if numbers.max() <= 25 else next(counts, None)
        if per_hour is None:
            return None
        minutes = on_the_clock(numbers, per_hour, days, is_read) * 60 / per_hour
    clocks = {minute: f"{minute // 60:.0f}:{minute % 60:02.0f}" for minute in minutes.dropna().unique()}
    return minutes.map(clocks).astype("str").fillna("")


def on_the_clock(numbers: pd.Series, per_hour: int, days: pd.Series, is_read: pd.Series) -> pd.Series:
    """Renumber intervals, from 0 or from 1, as the clock shows them: a long day has its second hour twice."""
    first = 0 if (numbers == 0).any() else 1
    past_day, past_second_hour = first + 24 * per_hour, first + 2 * per_hour
    is_extra = numbers >= past_day
    # Some put the extra hour where it fell, and number it 25.
    is_in_place = is_extra & (numbers.shift(per_hour) == numbers - 23 * per_hour)
    numbers = numbers.mask(is_in_place, numbers - 23 * per_hour).mask(is_extra & ~is_read)
    is_long_day = (numbers >= past_day).groupby(days).transform("any")
    return numbers - per_hour * (is_long_day & (numbers >= past_second_hour))
