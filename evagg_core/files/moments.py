"""Read dates and times as people spell them, refusing those that could mean two things."""

import re
from collections.abc import Callable, Iterable
from datetime import date, datetime, time, tzinfo
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evagg_core.errors import InputError
from evagg_core.files.text import cell_text

Fault = Callable[[int, str], InputError]

_CLOCK = (
    r"(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?[\s\x{a0}\x{202f}]*(?:(?P<half>[AP])\.?M\.?)?"
)
_MOMENT = rf"^(?P<day>.*?)(?:[T\s,_]+{_CLOCK}\s*(?P<zone>[A-Z]{{1,3}}|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?)?)?$"
_YEAR_LAST = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
_PJM_SPELLING = r"[1-9]\d?/[1-9]\d?/\d{4} [1-9]\d?:\d\d:\d\d [AP]M"
_NAMED_FORMATS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "EDT": -4, "EST": -5, "CDT": -5, "CST": -6}
_ZONE_HOURS |= {"MDT": -6, "MST": -7, "PDT": -7, "PST": -8}
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
_BLOCK_ROWS = 100_000
_NOT_A_TIME = "which is not a date and time. Write it like 2018-06-04 16:00."


class AmbiguousDatesError(InputError):
    """Day and month could be either way round."""


def refuse_any(is_bad: np.ndarray | pd.Series, fault: Fault, problem: str) -> None:
    if is_bad.any():
        raise fault(int(np.argmax(is_bad)), problem)


def parse_day(text: str, is_day_first: bool) -> date | None:
    if match := _YEAR_LAST.fullmatch(text):
        day, month = match.group(1, 3) if is_day_first else match.group(3, 1)
        text, formats = f"{match[4]} {month} {day}", ("%Y %m %d", "%y %m %d")
    elif re.fullmatch(r"\d{5}", text):
        return (_SPREADSHEET_EPOCH + np.timedelta64(int(text), "D")).item().date()
    else:
        text = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", "", text)
        text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", text)
        text, formats = re.sub(r"[\s,./-]+", " ", text).strip(), _NAMED_FORMATS  # type: ignore[assignment]
    for spelling in formats:
        try:
            return datetime.strptime(text, spelling).date()  # noqa: DTZ007
        except ValueError:
            continue
    return None


def parse(
    texts: pd.Series, others: Iterable[pd.Series], is_day_first: bool | None, fault: Fault
) -> pd.DataFrame:
    """Return `wall`, `offset` and `is_epoch`. The sheet's `others` can show the date order."""
    blocks = (texts[first : first + _BLOCK_ROWS] for first in range(0, len(texts) or 1, _BLOCK_ROWS))
    parts = pa.concat_tables(map(_split, blocks)).to_pandas()
    codes, days = parts["day"].cat.codes.to_numpy(), parts["day"].cat.categories
    clock, counts = parts["clock"].to_numpy(), parts["count"].to_numpy()

    def walls(is_day_first: bool) -> np.ndarray:
        return np.array([parse_day(day, is_day_first) for day in days], "datetime64[us]")[codes] + clock

    if is_day_first is None:
        is_day_first = _is_day_first(texts, days, others, walls, fault)
    wall = walls(is_day_first)
    zone_codes, zones = parts["zone"].cat.codes.to_numpy(), parts["zone"].cat.categories
    offset = np.array([_offset(zone) for zone in zones], "timedelta64[us]")[zone_codes]
    refuse_any(
        np.isnat(offset) & (parts["zone"] != ""), fault, "whose zone is unclear. Write it like -04:00."
    )

    # Bare numbers are a spreadsheet's days, or seconds or milliseconds since 1970.
    is_epoch, is_serial = counts >= 1e8, counts < 1e8
    wall[is_serial] = _SPREADSHEET_EPOCH + (counts[is_serial] * 86400).round().astype("timedelta64[s]")
    milliseconds = np.where(counts < 1e11, counts * 1e3, counts)
    wall[is_epoch], offset[is_epoch] = milliseconds[is_epoch].round().astype("datetime64[ms]"), 0
    is_plausible = (wall >= np.datetime64("1990")) & (wall < np.datetime64("2101"))
    refuse_any(~is_plausible & (texts != ""), fault, _NOT_A_TIME)
    return pd.DataFrame({"wall": wall, "offset": offset, "is_epoch": is_epoch})


def in_utc(written: pd.DataFrame, zone: tzinfo | None, groups: np.ndarray | None, fault: Fault) -> pd.Series:
    moments = (written["wall"] - written["offset"]).dt.tz_localize("UTC")
    local = written["wall"].where(written["offset"].isna())
    if local.isna().all():
        return moments
    if zone is None:
        refuse_any(local.notna(), fault, "which has no UTC offset. Add one, or give the file's time zone.")
    earlier, later = (
        local.dt.tz_localize(zone, np.full(len(local), is_summer), "NaT").dt.tz_convert("UTC")
        for is_summer in (True, False)
    )
    refuse_any(local.notna() & earlier.isna(), fault, f"which the clocks skipped in {zone}. Check its zone.")
    is_second = _second_passes(local, (earlier < later).to_numpy(), groups, fault)
    return moments.fillna(earlier.mask(is_second, later))


def seconds_of_day(cells: np.ndarray | pd.Series, fault: Fault) -> np.ndarray:
    if not isinstance(cells, pd.Series):
        if all(isinstance(cell, time) for cell in cells):
            return np.round([t.hour * 3600 + t.minute * 60 + t.second + t.microsecond / 1e6 for t in cells])
        # A workbook gives the midnight that ends a day as a bare date.
        cells = pd.Series(["0" if type(cell) is date else cell_text(cell) for cell in cells], dtype="str")
    parts = _extract(cells, rf"^(?:\S+[T ])?{_CLOCK}$")
    is_fraction = cells.str.fullmatch(r"[01]([.,]\d*)?|\d[.,]?\d*[eE]-\d+")
    fractions = cells.where(is_fraction).str.replace(",", ".").astype(float)
    seconds = np.where(parts["h"] != "", _clock_seconds(parts), fractions * 86400)
    refuse_any(
        np.isnan(seconds) & (cells != ""), fault, "which is not a time of day. Write it like 13:00:02."
    )
    return seconds.round()


def _split(texts: pd.Series) -> pa.Table:
    """Reduce texts to a few bytes each: days and zones repeat, and the rest is numbers."""
    parts = _extract(texts, _MOMENT)
    is_count = texts.str.fullmatch(r"\d{5}\.\d+|\d{9,13}(\.\d+)?").to_numpy()
    return pa.table(
        {
            "day": pa.array(parts["day"].mask(is_count, "")).dictionary_encode(),
            "zone": pa.array(parts["zone"]).dictionary_encode(),
            "clock": (_clock_seconds(parts) * 1e6).round().astype("timedelta64[us]"),
            "count": texts.where(is_count).astype(float).to_numpy(),
        }
    )


def _extract(texts: pd.Series, pattern: str) -> pd.DataFrame:
    found = pc.extract_regex(pa.array(texts.str.upper()), pattern)
    names = [field.name for field in found.type]
    return pa.table(found.flatten(), names=names).to_pandas().fillna("")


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


def _offset(zone: str) -> np.timedelta64 | None:
    if zone in _ZONE_HOURS:
        return np.timedelta64(_ZONE_HOURS[zone], "h")
    match = re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?([0-5]\d)?", zone)
    if not match or int(match[2]) > 14:
        return None
    return np.timedelta64(int(match[1] + "1") * (int(match[2]) * 60 + int(match[3] or 0)), "m")


def _is_day_first(
    texts: pd.Series,
    days: pd.Index,
    others: Iterable[pd.Series],
    walls: Callable[[bool], np.ndarray],
    fault: Fault,
) -> bool:
    unclear = [
        match for day in days if (match := _YEAR_LAST.fullmatch(day)) and int(match[1]) != int(match[3])
    ]
    if not unclear:
        return False
    for column in chain([texts], others):
        pairs = _extract(column, r"^(?P<a>\d\d?)[/.-] ?(?P<b>\d\d?)[/.-] ?(?:\d{4}|\d\d)(?:[T\s,]|$)")
        first, second = (pairs.replace("", "0").astype(int) > 12).sum()
        if first or second:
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
    raise AmbiguousDatesError(str(fault(index, problem)))


def _midnights_crossed(walls: np.ndarray) -> int:
    walls = np.unique(walls[~np.isnat(walls)])
    is_new_day = np.diff(walls.astype("datetime64[D]")).astype(bool)
    return int((is_new_day & (np.diff(walls) <= np.timedelta64(1, "h"))).sum())


def _second_passes(
    local: pd.Series, is_twice: np.ndarray, groups: np.ndarray | None, fault: Fault
) -> np.ndarray:
    """Mark the rows written after the clocks went back: in a sorted series, where time steps back."""
    is_second = np.zeros(len(local), dtype=bool)
    if not is_twice.any():
        return is_second
    rows = pd.DataFrame({"wall": local, "group": 0 if groups is None else groups, "is_twice": is_twice})
    for _, series in rows.dropna(subset="wall").groupby("group"):
        if series["wall"].iloc[0] > series["wall"].iloc[-1]:
            series = series[::-1]
        is_sorted = series["wall"][~series["is_twice"]].is_monotonic_increasing
        repeated = series["wall"][series["is_twice"]]
        for _, walls in repeated.groupby(repeated.dt.year):
            passes = (walls.diff() <= pd.Timedelta(0)).cumsum()
            if not is_sorted or passes.iloc[-1] != 1:
                problem = "which came twice as the clocks went back. Add a UTC offset, such as -04:00."
                raise fault(int(walls.index[0]), problem)
            is_second[walls.index[passes == 1]] = True
    return is_second
