"""Read dates and times as people spell them, refusing those that could mean two things."""

import re
from collections.abc import Callable, Iterable
from datetime import date, datetime, time, tzinfo
from itertools import chain
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
import pyarrow as pa

from evagg_core.errors import InputError
from evagg_core.files.text import NO_VALUE, Reject, cell_text, extracted, narrow, narrowed

_CLOCK = (
    r"(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?[\s\x{a0}\x{202f}]*(?:(?P<half>[AP])\.?M\.?)?"
)
_ZONE = r"(?P<zone>[A-Z]{1,4}|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?)"
# JavaScript and Java follow an offset with the zone's name in brackets.
_MOMENT = rf"^(?P<day>.*?)(?:[T\s,_]+{_CLOCK}\s*(?:{_ZONE}(?:\s*[(\[].*[)\]])?)?)?$"
_YEAR_AFTER_CLOCK = r"^(.*[A-Za-z] +\d\d?) (\d\d:\d\d:\d\d(?: \S+)?) (\d{4})$"  # as `date` prints it
_YEAR_LAST = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
_PJM_SPELLING = r"[1-9]\d?/[1-9]\d?/\d{4} [1-9]\d?:\d\d:\d\d [AP]M"
_NAMED_FORMATS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "EDT": -4, "EST": -5, "CDT": -5, "CST": -6}
_ZONE_HOURS |= {"MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9, "HST": -10}
_ZONE_HOURS |= {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"JST": 9, "KST": 9, "AWST": 8, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
# What programs write for a time that was never set: zero on their own calendar, or its last day.
_NEVER_DAYS = np.array(
    ["0001-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1969-12-31", "1970-01-01", "9999-12-31"],
    "datetime64[D]",
)
_NEVER = r"0|0000-00-00([T ]00:00.*)?"
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_BLOCK_ROWS = 100_000
_NOT_A_TIME = "which is not a date and time. Write it like 2018-06-04 16:00."
_Error = Callable[[int, str], InputError]  # for what spoils a whole column, shown on one of its rows


class AmbiguousDatesError(InputError):
    """The error for dates whose day and month could be either way round."""


def parse_day(text: str, is_day_first: bool) -> date | None:
    text = narrow(text)
    if match := _YEAR_LAST.fullmatch(text):
        day, month = match.group(1, 3) if is_day_first else match.group(3, 1)
        text, formats = f"{match[4]} {month} {day}", ("%Y %m %d", "%y %m %d")
    elif re.fullmatch(r"\d{5}", text):
        return (_SPREADSHEET_EPOCH + np.timedelta64(int(text), "D")).item().date()
    else:
        text = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", "", text)
        text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", text)
        text, formats = re.sub(r"[\s,./年月日-]+", " ", text).strip(), _NAMED_FORMATS  # type: ignore[assignment]
    for spelling in formats:
        try:
            return datetime.strptime(text, spelling).date()  # noqa: DTZ007
        except ValueError:
            continue
    return None


def parse(
    texts: pd.Series, others: Iterable[pd.Series], is_day_first: bool | None, reject: Reject, error: _Error
) -> pd.DataFrame:
    """Return `wall`, `offset` and `lacks_century`. The sheet's `others` can show the date order."""
    texts = texts.mask(texts.str.lower().isin(NO_VALUE) | texts.str.fullmatch(_NEVER), "")
    if texts.str.contains(r" \d{4}$").any():
        texts = texts.str.replace(_YEAR_AFTER_CLOCK, r"\1 \3 \2", regex=True)
    blocks = (texts[first : first + _BLOCK_ROWS] for first in range(0, len(texts) or 1, _BLOCK_ROWS))
    parts = pa.concat_tables(map(_split, blocks)).to_pandas()
    codes, days = parts["day"].cat.codes.to_numpy(), parts["day"].cat.categories
    clock, counts = parts["clock"].to_numpy(), parts["count"].to_numpy()

    def walls(is_day_first: bool) -> np.ndarray:
        dates = [_with_century(parse_day(day, is_day_first)) for day in days]
        return np.array(dates, "datetime64[us]")[codes] + clock

    if is_day_first is None:
        wall = walls(_is_day_first(texts, days, others, walls, error))
    else:
        wall, swapped = walls(is_day_first), walls(not is_day_first)
        # The dates that do fit a wrong order would be misread, so this spoils the column.
        if np.isnat(wall).sum() > np.isnat(swapped).sum():
            first = "day" if is_day_first else "month"
            index = int(np.argmax(np.isnat(wall) & ~np.isnat(swapped)))
            raise error(index, f"which is not a date with the {first} first. Check the date order.")
    zone_codes, zones = parts["zone"].cat.codes.to_numpy(), parts["zone"].cat.categories
    offset = np.array([offset_of(zone) for zone in zones], "timedelta64[us]")[zone_codes]
    is_unclear = np.isnat(offset) & (parts["zone"] != "").to_numpy()
    reject(is_unclear, "whose zone is unclear. Write it like -04:00.")

    # Bare numbers are a spreadsheet's days, or seconds or milliseconds since 1970.
    is_epoch, is_serial = counts >= 1e8, counts < 1e8
    wall[is_serial] = _SPREADSHEET_EPOCH + (counts[is_serial] * 86400).round().astype("timedelta64[s]")
    milliseconds = np.where(counts < 1e11, counts * 1e3, counts)
    wall[is_epoch], offset[is_epoch] = milliseconds[is_epoch].round().astype("datetime64[ms]"), 0
    is_plausible = (wall >= np.datetime64("1990")) & (wall < np.datetime64("2101"))
    is_never = np.isin(wall.astype("datetime64[D]"), _NEVER_DAYS)
    reject(~is_plausible & ~is_never & (texts != ""), _NOT_A_TIME)
    wall[~is_plausible | is_unclear] = offset[~is_plausible] = None
    lacks_century = np.asarray(days.str.contains(r"^00\d\d\D|\D00\d\d$"), bool)[codes] & is_plausible
    return pd.DataFrame({"wall": wall, "offset": offset, "lacks_century": lacks_century})


def _with_century(day: date | None) -> date | None:
    """Read a year like 0024, a two-digit one that passed through a four-digit field, as 2024."""
    return day.replace(year=day.year + 2000) if day and day.year < 100 and day != date.min else day


def in_utc(
    written: pd.DataFrame, zone: tzinfo | None, groups: np.ndarray | None, reject: Reject
) -> pd.Series:
    moments = (written["wall"] - written["offset"]).dt.tz_localize("UTC")
    local = written["wall"].where(written["offset"].isna())
    if local.isna().all():
        return moments
    if zone is None:
        reject(local.notna(), "which has no UTC offset. Add one, or give the file's time zone.")
        return moments
    earlier, later = (
        local.dt.tz_localize(zone, np.full(len(local), is_summer), "NaT").dt.tz_convert("UTC")
        for is_summer in (True, False)
    )
    reject(local.notna() & earlier.isna(), f"which the clocks skipped in {zone}. Check its zone.")
    is_second, is_unclear = _second_passes(local, (earlier < later).to_numpy(), groups)
    reject(is_unclear, "which came twice as the clocks went back. Add a UTC offset, such as -04:00.")
    return moments.fillna(earlier.mask(is_second, later).mask(is_unclear))


def seconds_of_day(cells: np.ndarray | pd.Series, reject: Reject) -> np.ndarray:
    if not isinstance(cells, pd.Series):
        if all(isinstance(cell, time) for cell in cells):
            return np.round([t.hour * 3600 + t.minute * 60 + t.second + t.microsecond / 1e6 for t in cells])
        # A workbook gives the midnight that ends a day as a bare date.
        cells = pd.Series(["0" if type(cell) is date else cell_text(cell) for cell in cells], dtype="str")
    cells = narrowed(cells)
    parts = extracted(cells, rf"^(?:\S+[T ])?{_CLOCK}$")
    is_fraction = cells.str.fullmatch(r"[01]([.,]\d*)?|\d[.,]?\d*[eE]-\d+")
    fractions = cells.where(is_fraction).str.replace(",", ".").astype(float)
    seconds = np.where(parts["h"] != "", _clock_seconds(parts), fractions * 86400)
    reject(np.isnan(seconds) & (cells != ""), "which is not a time of day. Write it like 13:00:02.")
    return seconds.round()


def _split(texts: pd.Series) -> pa.Table:
    """Reduce texts to a few bytes each: days and zones repeat, and the rest is numbers."""
    parts = extracted(texts, _MOMENT)
    is_count = texts.str.fullmatch(r"\d{5}\.\d+|\d{9,13}(\.\d+)?").to_numpy()
    return pa.table(
        {
            "day": pa.array(parts["day"].mask(is_count, "")).dictionary_encode(),
            "zone": pa.array(parts["zone"]).dictionary_encode(),
            "clock": (_clock_seconds(parts) * 1e6).round().astype("timedelta64[us]"),
            "count": texts.where(is_count).astype(float).to_numpy(),
        }
    )


def _clock_seconds(parts: pd.DataFrame) -> np.ndarray:
    """Return NaN for a clock that cannot be, and 0 for none."""
    hours, minutes, seconds = (
        np.array(pa.array(parts[name].replace("", "0").str.replace(",", ".")).cast(pa.float64()))
        for name in "hms"
    )
    has_half = (parts["half"] != "").to_numpy()
    is_valid = (minutes < 60) & (seconds < 60) & ~(has_half & (hours > 12))
    hours = np.where(has_half, hours % 12 + 12 * (parts["half"] == "P"), hours)
    total = hours * 3600 + minutes * 60 + seconds
    return np.where(is_valid & (total <= 86400), total, np.nan)


def offset_of(zone: str) -> np.timedelta64 | None:
    if zone in _ZONE_HOURS:
        return np.timedelta64(_ZONE_HOURS[zone], "h")
    match = re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?([0-5]\d)?", zone)
    if not match or int(match[2]) > 14:
        return None
    return np.timedelta64(int(match[1] + "1") * (int(match[2]) * 60 + int(match[3] or 0)), "m")


def zone_named(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def _is_day_first(
    texts: pd.Series,
    days: pd.Index,
    others: Iterable[pd.Series],
    walls: Callable[[bool], np.ndarray],
    error: _Error,
) -> bool:
    unclear = [
        match for day in days if (match := _YEAR_LAST.fullmatch(day)) and int(match[1]) != int(match[3])
    ]
    if not unclear:
        return False
    for column in chain([texts], others):
        pairs = extracted(column, r"^(?P<a>\d\d?)[/.-] ?(?P<b>\d\d?)[/.-] ?(?:\d{4}|\d\d)(?:[T\s,]|$)")
        numbers = pairs.replace("", "0").astype(int)
        first, second = (numbers[numbers.max(axis=1) <= 31] > 12).sum()
        if first != second:
            return bool(first > second)
    # A series that runs on through midnight does so in only one reading.
    month_first, day_first = (_midnights_crossed(walls(order)) for order in (False, True))
    if month_first != day_first and not (month_first and day_first):
        return day_first > 0
    if all(match[2] == "." for match in unclear):
        return True
    if texts.str.fullmatch(_PJM_SPELLING)[texts != ""].all():
        return False
    index = int(np.argmax(texts.str.startswith(unclear[0][0])))
    problem = "and nothing in the file shows whether day or month comes first. Write dates like 2018-06-04."
    raise AmbiguousDatesError(str(error(index, problem)))


def _midnights_crossed(walls: np.ndarray) -> int:
    walls = np.unique(walls[~np.isnat(walls)])
    is_new_day = np.diff(walls.astype("datetime64[D]")).astype(bool)
    return int((is_new_day & (np.diff(walls) <= np.timedelta64(1, "h"))).sum())


def _second_passes(
    local: pd.Series, is_twice: np.ndarray, groups: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows written after the clocks went back, and those that the order of rows leaves unclear."""
    is_second, is_unclear = np.zeros((2, len(local)), dtype=bool)
    if not is_twice.any():
        return is_second, is_unclear
    rows = pd.DataFrame({"wall": local, "group": 0 if groups is None else groups, "is_twice": is_twice})
    for _, series in rows.dropna(subset="wall").groupby("group"):
        if series["wall"].iloc[0] > series["wall"].iloc[-1]:
            series = series[::-1]
        is_sorted = series["wall"][~series["is_twice"]].is_monotonic_increasing
        repeated = series["wall"][series["is_twice"]]
        for _, walls in repeated.groupby(repeated.dt.year):
            passes = (walls.diff() <= pd.Timedelta(0)).cumsum()
            is_unclear[walls.index] = not is_sorted or passes.iloc[-1] != 1
            is_second[walls.index[passes == 1]] = True
    return is_second, is_unclear
