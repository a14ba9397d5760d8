"""Read dates and times as people spell them, refusing those that could mean two things."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import date, datetime, tzinfo
from functools import cache
from itertools import chain
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evagg_core.clock import zone_named
from evagg_core.errors import InputError
from evagg_core.files.text import NO_VALUE, Reject, extracted, floats

_PAST_HOUR = r"(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?[\s\x{a0}\x{202f}]*(?:(?P<half>[AP])\.?M\.?)?"
# JavaScript and Java follow an offset with the zone's name in brackets.
_ZONE = r"(?:(?P<zone>[A-Z]{1,4}|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?)(?:\s*[(\[].*[)\]])?)?"
_YEAR_LAST = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
_PJM_SPELLING = r"[1-9]\d?/[1-9]\d?/\d{4} [1-9]\d?:\d\d:\d\d [AP]M"
_FORMATS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7}
_ZONE_HOURS |= {"PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9, "HST": -10, "BST": 1, "CET": 1, "CEST": 2}
# What programs write for a time that was never set: zero on their own calendar, or its last day.
_NEVER_DAYS = np.array(
    ["0001-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1969-12-31", "1970-01-01", "9999-12-31"],
    "datetime64[D]",
)
_NEVER = ["0", "0000-00-00"]
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_Error = Callable[[int, str], InputError]  # for what spoils a whole column, shown on one of its rows


class AmbiguousDatesError(InputError):
    """The error for dates whose day and month could be either way round."""


def parse_day(text: str, is_day_first: bool) -> date | None:
    """Return the date that a text spells, or that a spreadsheet's five-digit number stands for."""
    if re.fullmatch(r"[0-9]{5}", text):
        return (_SPREADSHEET_EPOCH + np.timedelta64(int(text), "D")).item().date()
    order = "%d %m" if is_day_first else "%m %d"
    formats = (f"{order} %Y", f"{order} %y") if _YEAR_LAST.fullmatch(text) else _FORMATS
    text = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|[\s,./-]+", " ", text).strip()
    for spelling in formats:
        with suppress(ValueError):
            return datetime.strptime(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", text), spelling).date()  # noqa: DTZ007
    return None


def parse(
    texts: pd.Series, others: Iterable[pd.Series], is_day_first: bool | None, reject: Reject, error: _Error
) -> pd.DataFrame:
    """Return `wall`, `offset` and `lacks_century`. The sheet's `others` can show the date order."""
    # Cut after its hour, a time has two halves that repeat down a column, and each is parsed only once.
    is_fresh = (texts != texts.shift()).to_numpy()  # a table of many nodes repeats each time in a run
    fresh, at_fresh = texts[is_fresh], is_fresh.cumsum() - 1
    halves = pc.split_pattern(pa.array(fresh.str.replace(":", ":\n", n=1) + "\n"), "\n", max_splits=1)
    (at_head, heads), (at_tail, tails) = (pc.list_element(halves, n).to_pandas().factorize() for n in (0, 1))
    at_head, at_tail = at_head[at_fresh], at_tail[at_fresh]
    heads = extracted(heads.to_series(), r"^(?P<day>.*?)(?:[T\s,_]+(?P<h>\d\d?):)?$")
    is_day_alone = (tails == "")[at_tail]
    tails = extracted(tails.to_series(), rf"^{_PAST_HOUR}\s*{_ZONE}\n$")
    is_count = heads["day"].str.fullmatch(r"\d{5}\.\d+|\d{9,13}(\.\d+)?") & (heads["h"] == "")
    at_day, days = heads["day"].mask(is_count, "").factorize()
    at_day, hours = at_day[at_head], floats(heads["h"])[at_head]
    seconds = np.where(is_day_alone, 0, _clock_seconds(hours, tails, at_tail))
    clock = (seconds * 1e6).round().astype("timedelta64[us]")

    @cache
    def walls(is_day_first: bool) -> np.ndarray:
        dates = [_with_century(parse_day(day, is_day_first)) for day in days]
        return np.array(dates, "datetime64[us]")[at_day] + clock

    if is_day_first is None:
        is_day_first = _is_day_first(texts, days, others, walls, error)
    # The dates that do fit a wrong order would be misread, so this spoils the column.
    elif np.isnat(walls(is_day_first)).sum() > np.isnat(walls(not is_day_first)).sum():
        index = int(np.argmax(np.isnat(walls(is_day_first)) & ~np.isnat(walls(not is_day_first))))
        first = "day" if is_day_first else "month"
        raise error(index, f"which is not a date with the {first} first. Check the date order.")
    wall = walls(is_day_first)
    at_zone, zones = tails["zone"].factorize()
    offset = np.array([*map(offset_of, zones)], "timedelta64[us]")[at_zone][at_tail]
    is_unclear = np.isnat(offset) & (zones != "")[at_zone][at_tail]
    reject(is_unclear, "whose zone is unclear. Write it like -04:00.")

    # Bare numbers are a spreadsheet's days, or seconds or milliseconds since 1970.
    counts = floats(heads["day"].where(is_count, ""))[at_head]
    is_epoch, is_serial = counts >= 1e8, counts < 1e8
    wall[is_serial] = _SPREADSHEET_EPOCH + (counts[is_serial] * 86400).round().astype("timedelta64[s]")
    milliseconds = counts[is_epoch] * np.where(counts[is_epoch] < 1e11, 1e3, 1)
    wall[is_epoch], offset[is_epoch] = milliseconds.round().astype("datetime64[ms]"), 0
    is_absent = ~((wall >= np.datetime64("1990")) & (wall < np.datetime64("2101")))
    is_bad = is_absent & ~(heads["day"].str.lower().isin(NO_VALUE + _NEVER).to_numpy()[at_head])
    is_bad[is_bad] = ~np.isin(wall[is_bad].astype("datetime64[D]"), _NEVER_DAYS)
    reject(is_bad, "which is not a date and time. Write it like 2018-06-04 16:00.")
    wall[is_absent | is_unclear] = offset[is_absent] = None
    lacks_century = np.asarray(days.str.contains(r"^00\d\d\D|\D00\d\d$"), bool)[at_day] & ~is_absent
    return pd.DataFrame({"wall": wall, "offset": offset, "lacks_century": lacks_century})


def _with_century(day: date | None) -> date | None:
    """Read a year like 0024, a two-digit one that passed through a four-digit field, as 2024."""
    return day.replace(year=day.year + 2000) if day and day.year < 100 and day != date.min else day


def in_utc(
    written: pd.DataFrame, zone: tzinfo | None, groups: np.ndarray | None, reject: Reject
) -> pd.Series:
    """Return the `written` times in UTC. Each of `groups` is a series of its own, in time order."""
    moments = (written["wall"] - written["offset"]).dt.tz_localize("UTC")
    local = written["wall"].where(written["offset"].isna())
    if zone is None or local.isna().all():
        reject(local.notna(), "which has no UTC offset. Add one, or give the file's time zone.")
        return moments
    zoned = local.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if zoned.count() < local.count():
        is_skipped = local.notna() & local.dt.tz_localize(zone, ambiguous=True, nonexistent="NaT").isna()
        reject(is_skipped, f"which the clocks skipped in {zone}. Check its zone.")
        series = local.mask(is_skipped).groupby(np.zeros(len(local)) if groups is None else groups)
        zoned = pd.concat(_by_order(walls.dropna(), zone) for _, walls in series).reindex(local.index)
        is_unclear = local.notna() & zoned.isna()
        reject(is_unclear, "which came twice as the clocks went back. Add a UTC offset, such as -04:00.")
    return moments.fillna(zoned.dt.tz_convert("UTC"))


def _by_order(walls: pd.Series, zone: tzinfo) -> pd.Series:
    """Give times their zone. Autumn's repeated hour is NaT, unless the rows run forwards or backwards."""
    for in_order in (walls, walls[::-1]):
        with suppress(ValueError):
            zoned = in_order.dt.tz_localize(zone, ambiguous="infer")
            if zoned.is_monotonic_increasing:
                return zoned
    return walls.dt.tz_localize(zone, ambiguous="NaT")


def seconds_of_day(cells: pd.Series, reject: Reject) -> np.ndarray:
    # A workbook gives the midnight that ends a day as a bare date.
    cells = cells.mask(cells.str.fullmatch(r"(1899|190\d)-\d\d-\d\d"), "0")
    parts = extracted(cells, rf"^(?:\S+[T ])?(?P<h>\d\d?):{_PAST_HOUR}$")
    is_fraction = cells.str.fullmatch(r"[01]([.,]\d*)?|\d[.,]?\d*[eE]-\d+")
    fractions = floats(cells.where(is_fraction, "").str.replace(",", "."))
    seconds = np.fmax(_clock_seconds(floats(parts["h"]), parts, np.arange(len(parts))), fractions * 86400)
    reject(np.isnan(seconds) & (cells != ""), "which is not a time of day. Write it like 13:00:02.")
    return seconds.round()


def _clock_seconds(hours: np.ndarray, tails: pd.DataFrame, at_tail: np.ndarray) -> np.ndarray:
    """Add to each hour the minutes, seconds and half of the day that follow it. NaN is no such clock."""
    minutes, seconds = floats(tails["m"]), np.nan_to_num(floats(tails["s"].str.replace(",", ".")))
    past_s = np.where((minutes < 60) & (seconds < 60), minutes * 60 + seconds, np.nan)
    past_s += 12 * 3600 * (tails["half"] == "P").to_numpy()
    if (has_half := (tails["half"] != "").to_numpy()).any():
        hours = np.select([~has_half[at_tail], hours <= 12], [hours, hours % 12], np.nan)
    total_s = hours * 3600 + past_s[at_tail]
    return np.where(total_s <= 86400, total_s, np.nan)


def offset_of(zone: str) -> np.timedelta64 | None:
    if zone in _ZONE_HOURS:
        return np.timedelta64(_ZONE_HOURS[zone], "h")
    match = re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?([0-5]\d)?", zone)
    if not match or int(match[2]) > 14:
        return None
    size = np.timedelta64(int(match[2]) * 60 + int(match[3] or 0), "m")
    return -size if match[1] == "-" else size


def zone_flag(name: str | None) -> ZoneInfo | None:
    """Return the zone that `--timezone` names, if it was given."""
    if name is not None and zone_named(name) is None:
        raise InputError(f"--timezone {name!r} is not a zone. Write it like America/New_York.")
    return zone_named(name or "")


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
    for column in chain([days.to_series()], others):
        pairs = extracted(column, r"^(?P<a>\d\d?)[/.-] ?(?P<b>\d\d?)[/.-] ?(?:\d{4}|\d\d)(?:[T\s,]|$)")
        numbers = np.column_stack([floats(pairs["a"]), floats(pairs["b"])])
        first, second = (numbers[numbers.max(axis=1) <= 31] > 12).sum(axis=0)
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
