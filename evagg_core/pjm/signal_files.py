"""Read the two-second signal: a column a day as PJM lays it out, or a time and a value on each row."""

import logging
import re
from datetime import UTC, date, tzinfo
from itertools import pairwise

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, EASTERN, local_time
from evagg_core.errors import InputError
from evagg_core.files import Grid, Sheet, column_name
from evagg_core.files.moments import parse_day
from evagg_core.pjm.feeds import REDESIGN, REDESIGN_DAY

_TIME_COLUMN = re.compile(r"(date_?time|time_?stamp|time|ts)(_beginning)?(_(utc|gmt|ept|et|local))?|utc|ept")
_FAST_COLUMNS = (
    "regd",
    "reg_d",
    "regd_signal",
    "dynamic",
    "signal",
    "regulation_signal",
    "reg_signal",
    "value",
)
_SLOW_COLUMNS = ("rega", "reg_a", "rega_signal", "traditional")
_MONTH_IN_NAME = re.compile(r"(?<!\d)(0[1-9]|1[0-2])[ _-](20\d\d)\.xls\w?$", re.IGNORECASE)
# Seconds since 1970, or a time with its zone.
_ZONED = re.compile(r"(?i)^$|^\d{9}|:\d.*([+-]\d|Z$|[A-Z]{2}[TC]$)")
_UNCOMPUTED = ("", "0", "00:00:00")  # a formula that was saved without its result
_OVERSHOOT_LIMIT = 2  # PJM's own files reach 1.33
_log = logging.getLogger(__name__)


def is_slow_tab(grid: Grid) -> bool:
    return bool(re.search(r"traditional|(^|_)reg_?a(_|$)", column_name(grid.tab)))


def read_samples(grid: Grid, zone: tzinfo | None) -> pd.DataFrame | None:
    """Return `time_utc` and `value` in time order, or None if the grid is not a signal file."""
    month = _MONTH_IN_NAME.search(grid.workbook) if column_name(grid.tab) == "dynamic" else None
    if (sheet := grid.find(_is_telemetry_header)) is not None:
        samples = _telemetry(sheet, grid.tab, zone)
    elif (sheet := grid.find(_is_day_header)) is not None:
        samples = _day_columns(sheet, _days(sheet, bool(grid.workbook), None))
    elif month and (sheet := grid.find(lambda cells: len(cells) > 1)) is not None:
        first = date(int(month[2]), int(month[1]), 1)
        samples = _day_columns(sheet, _days(sheet, True, first))
    else:
        return None
    samples = _in_order(sheet, samples).reset_index(drop=True)
    samples = samples.assign(
        time_utc=samples["time_utc"].dt.tz_localize(UTC), value=samples["value"].clip(-1, 1)
    )
    if is_slow_tab(grid) and len(samples):
        samples = samples[samples["time_utc"] >= REDESIGN]
        if samples.empty:
            raise _slow_signal_error(sheet)
    return samples


def _is_telemetry_header(cells: list[str]) -> bool:
    names = [column_name(cell) for cell in cells]
    return any(map(_TIME_COLUMN.fullmatch, names)) and bool({*_FAST_COLUMNS, *_SLOW_COLUMNS} & {*names})


def _is_day_header(cells: list[str]) -> bool:
    """Say whether these cells head a column a day. A title's lone date follows no word for the time."""
    position = _time_position(cells)
    if position is None or any(cells[:position]):
        return False
    is_time = re.search(r"^$|time|hour|sec|ept", column_name(cells[position]))
    return bool(is_time or any(map(_any_day, cells[position + 2 : position + 3])))


def _time_position(headings: list[str]) -> int | None:
    """Return where the time of day stands, which is just before the first day."""
    first = next((position for position, heading in enumerate(headings[:10]) if _any_day(heading)), 0)
    return first - 1 if first else None


def _any_day(heading: str) -> date | None:
    return _day(heading, is_day_first=False) or _day(heading, is_day_first=True)


def _day(heading: str, is_day_first: bool) -> date | None:
    day = parse_day(re.sub(r"(?i)[T ](0?0:00(:00)?|12:00(:00)? ?AM)$", "", heading), is_day_first)
    return day if day and 1998 <= day.year <= 2100 else None


def _days(sheet: Sheet, may_be_formulas: bool, first: date | None) -> dict[int, date]:
    """Return each column's day, by position."""
    positions = range((_time_position(sheet.headings) or 0) + 1, len(sheet.headings))
    dated = [position for position in positions if sheet.headings[position] not in _UNCOMPUTED]
    readings = [[_day(sheet.headings[p], is_day_first) for p in dated] for is_day_first in (False, True)]
    whole = {tuple(filter(None, days)) for days in readings if all(days)}
    if not whole:
        heading = sheet.headings[dated[min(readings, key=lambda days: days.count(None)).index(None)]]
        raise InputError(
            f"{sheet.name}: the heading {heading[:60]!r} is not a day. Write it like 2020-07-16."
        )
    if len(whole) > 1:
        whole = {days for days in whole if any(abs(b - a) == DAY for a, b in pairwise(days))}
    if len(whole) != 1:
        raise InputError(
            f"{sheet.name}: nothing shows whether day or month comes first in the heading "
            f"{sheet.headings[dated[0]]!r}. Write the days like 2020-07-16."
        )
    days = dict(zip(dated, whole.pop(), strict=True))
    for position in positions:
        if position in days or np.isnan(sheet.numbers(position, allow_blank=True)).all():
            continue
        counted = days[position - 1] + DAY if position - 1 in days else first if position == 1 else None
        if not may_be_formulas or counted is None:
            raise InputError(f"{sheet.name}: column {position + 1} has values but no day. Give it a heading.")
        days[position] = counted
    if len(days) > len(dated):
        _log.warning("%s has days with no saved date; counted on from %s.", sheet.name, min(days.values()))
    return days


def _day_columns(sheet: Sheet, days: dict[int, date]) -> pd.DataFrame:
    seconds = _seconds(sheet, _time_position(sheet.headings) or 0)
    parts = [pd.DataFrame({"time_utc": np.array([], "datetime64[us]"), "value": np.array([])})]
    for position, day in sorted(days.items(), key=lambda pair: pair[1]):
        values = _signal(sheet, position)
        is_given = ~np.isnan(values)
        sheet.reject(is_given & np.isnan(seconds), "the time of day is blank. Fill it in or remove the row.")
        rows = np.flatnonzero(is_given & (seconds < 86_400))
        times, is_inside = _on_day(day, seconds[rows], sheet.name)
        parts.append(pd.DataFrame({"time_utc": times, "value": values[rows]}, rows)[is_inside])
    return pd.concat(parts)


def _seconds(sheet: Sheet, column: str | int) -> np.ndarray:
    seconds = sheet.seconds_of_day(column)
    if len(seconds) > 1 and seconds[-1] == 0 and (seconds[0] == 0 or seconds[-2] > 43_200):
        seconds[-1] = 86_400  # the next day's first sample, repeated
    return seconds


def _on_day(day: date, seconds: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows' times, and which fall on `day`. PJM's rows count the time since midnight."""
    start = local_time(day)
    length_s = (local_time(day + DAY) - start).total_seconds()
    if length_s < 86_400 and not (seconds // 3600 == 2).any():
        seconds = np.where(seconds >= 3 * 3600, seconds - 3600, seconds)  # this file follows the wall clock
    elif length_s != 86_400 and len(seconds):
        _log.warning("%s: the clocks changed on %s; its rows are read as time since midnight.", name, day)
    times = np.datetime64(start.replace(tzinfo=None), "us") + seconds.astype("timedelta64[s]")
    return times, seconds < length_s


def _telemetry(sheet: Sheet, tab: str, zone: tzinfo | None) -> pd.DataFrame:
    names = sorted(filter(_TIME_COLUMN.fullmatch, sheet.columns), key=lambda name: "utc" not in name)
    times = _telemetry_times(sheet, names[0], tab, zone)
    fast = next((name for name in _FAST_COLUMNS if name in sheet.columns), None)
    slow = next((name for name in _SLOW_COLUMNS if name in sheet.columns), None)
    values = _signal(sheet, fast) if fast else np.full(len(sheet), np.nan)
    if slow:
        # The one signal since the redesign goes by the slow signal's name.
        is_late = times >= np.datetime64(REDESIGN.replace(tzinfo=None))
        if not fast and len(sheet) and not is_late.any():
            raise _slow_signal_error(sheet)
        values = np.where(is_late, _signal(sheet, slow), values)
    return pd.DataFrame({"time_utc": times, "value": values}).dropna()


def _telemetry_times(sheet: Sheet, column: str, tab: str, zone: tzinfo | None) -> np.ndarray:
    first = sheet.spellings(column).iloc[0] if len(sheet) else ""
    if re.match(r"\d\d?:\d\d|0$|0\.\d", first):
        if "date" not in sheet.columns:
            return _times_on_tab(sheet, column, tab)
        sheet = sheet.joined("date", column)
    if re.search("utc|gmt", column):
        zone = UTC
    elif column.endswith(("ept", "_et")):
        zone = EASTERN
    elif zone is None and not _ZONED.search(first):
        _log.warning("%s gives no time zone, so it was read as Eastern. If not, pass --timezone.", sheet.name)
        zone = EASTERN
    return sheet.times(column, zone).to_numpy("datetime64[us]")


def _times_on_tab(sheet: Sheet, column: str, tab: str) -> np.ndarray:
    if (day := _any_day(tab)) is None:
        raise sheet.error(0, f"{column} has no date. Write it like 2020-07-16 13:00:02.")
    if _day(tab, is_day_first=True) not in (None, day):
        _log.warning("%s was read as %s, month first as PJM writes it. If not, rename it.", sheet.name, day)
    seconds = _seconds(sheet, column)
    sheet.reject(np.isnan(seconds), f"{column} is blank. Fill it in or remove the row.")
    times, is_inside = _on_day(day, seconds, sheet.name)
    return np.where(is_inside & (seconds < 86_400), times, np.datetime64("NaT", "us"))


def _signal(sheet: Sheet, column: str | int) -> np.ndarray:
    values = sheet.numbers(column, allow_blank=True)
    sheet.reject(
        np.abs(values) > _OVERSHOOT_LIMIT,
        lambda at: f"the signal is {values[at]:g}, but runs from -1 to 1. Divide MW by the MW assigned.",
    )
    return values


def _in_order(sheet: Sheet, samples: pd.DataFrame) -> pd.DataFrame:
    """Sort samples, whose index is their place in the sheet, and drop those that repeat another."""
    samples = samples.sort_values("time_utc", kind="stable")
    is_same = samples == samples.shift()
    if (is_rival := is_same["time_utc"] & ~is_same["value"]).any():
        at = int(is_rival.argmax())
        before, index = samples.index[at - 1 : at + 1]
        raise sheet.error(
            index,
            f"the signal at {samples['time_utc'].iloc[at]:%Y-%m-%dT%H:%M:%S} UTC differs from row "
            f"{sheet.row_numbers[before]}'s. Remove one, or save the times with their seconds.",
        )
    return samples[~is_same["time_utc"]]


def _slow_signal_error(sheet: Sheet) -> InputError:
    return InputError(
        f"{sheet.name} is RegA, the slow signal. Before {REDESIGN_DAY} evagg follows RegD: "
        "import that, which PJM calls Dynamic."
    )
