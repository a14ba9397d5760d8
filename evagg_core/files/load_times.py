"""Read the time on each row of a load file, as it is written."""

import re
from collections.abc import Callable
from zoneinfo import ZoneInfo

import pandas as pd

from evagg_core.errors import InputError
from evagg_core.files.load_columns import END, START, TIME, Choices
from evagg_core.files.load_days import DATE, clocks_of_numbers
from evagg_core.files.moments import offset_of
from evagg_core.files.sheet import Sheet
from evagg_core.files.text import floats, sample
from evagg_core.files.zones import UTC_COLUMN, offsets

_CLOCK_ONLY = r"(?i)\d\d?:\d\d(:\d\d(\.\d+)?)?\s*([AP]\.?M\.?)?(\s*(Z|[A-Z]{3}|[+-]\d\d:?\d\d))?"
_RANGE = r"(?i)(:\d\d(?:\s*[AP]M)?)\s+(?:to|-)\s+\d.*"
_NO_YEAR = r"\d\d?[/-]\d\d?(?:\s|$)"
_PAPERWORK = r"(^|_)(read|bill|billed|billing|revision|posted|updated|created)(_|$)"
_HOURS_IN_A_YEAR = 366 * 24


def written_times(
    sheet: Sheet, is_read: pd.Series, zone: str, choices: Choices, notes: list[str]
) -> tuple[pd.DataFrame, bool | None]:
    """Return each row's `wall` clock and `offset`, and whether they end their intervals; None if unsaid."""
    others = [
        name for name in sheet.columns if choices.column is None or not choices.reading.candidates([name])
    ]
    names = list(filter(TIME.is_usual, others)) or others[:1] or sheet.columns
    dates = [name for name in names if re.search(DATE, name)]

    def rank(name: str) -> tuple[bool, ...]:
        is_start, is_end = (bool(re.search(mark, name)) for mark in (START, END))
        return (
            name in dates,
            not is_start,
            is_start == is_end,
            not re.search(UTC_COLUMN, name),
            "time" not in name,
        )

    column = _best(sheet, names, rank, notes)
    is_end = None
    if re.search(f"{START}|{END}", column):
        is_end = not re.search(START, column)
    texts = sheet.spellings(column)
    if any(re.search(_RANGE, text) for text in sample(texts)):
        texts, is_end = texts.str.replace(_RANGE, r"\1", regex=True), False
    sheet = sheet.rewritten(column, texts)
    if dates and column not in dates:
        are_numbers = texts.str.fullmatch(r"(\d{1,4}(\.0+)?)?").all()
        if are_numbers or sample(texts).str.fullmatch(_CLOCK_ONLY).any():
            day_column = _best(
                sheet, dates, lambda name: (bool(re.search(END, name)) != bool(is_end),), notes
            )
            if are_numbers:
                texts = clocks_of_numbers(pd.Series(floats(texts)), sheet.spellings(day_column), is_read)
            if texts is None:
                raise sheet.error(
                    0, f"{column} counts neither 24, 48, 96 nor 288 intervals a day. Give times."
                )
            sheet = sheet.rewritten(column, texts).joined(day_column, column)
    if is_end is None and (texts.str.startswith("24:00") | texts.str.contains("[ T]24:00")).any():
        is_end = True
    sheet, is_end = _with_year(sheet, column, is_end, choices)
    written = sheet.written_times(column)
    written["offset"] = offsets(sheet, column, written, choices.timezone or ZoneInfo(zone))
    if choices.timezone is None:
        notes += _standard_time_note(column, written["wall"].where(written["offset"].isna()), zone, choices)
    return written, is_end


def _best(sheet: Sheet, names: list[str], rank: Callable[[str], tuple[bool, ...]], notes: list[str]) -> str:
    """Return the column of the least rank, and say so if another could have been meant."""
    tied = [name for name in names if rank(name) == min(map(rank, names))]
    best = min(tied, key=lambda name: bool(re.search(_PAPERWORK, name)))
    for name in tied:
        texts = sheet.spellings(sheet.columns.index(name))
        if not texts.equals(sheet.spellings(best)) and sample(texts).str.contains(r"\d[/.:-]\d").any():
            notes.append(f"Took the times from {best}, and not from {name}. If that is wrong, remove {best}.")
    return best


def _with_year(sheet: Sheet, column: str, is_end: bool | None, choices: Choices) -> tuple[Sheet, bool | None]:
    """Put the user's year on times that have none: dates like 01/31, or the hours of a year."""
    texts = sheet.spellings(column)
    given = sample(texts)
    is_undated = not any(re.search(DATE, name) for name in sheet.columns)
    is_counted = is_undated and "hour" in column and given.str.fullmatch(r"\d{1,4}(\.\d+)?").all()
    if given.empty or not (is_counted or given.str.match(_NO_YEAR).all()):
        if choices.year is not None:
            raise InputError(
                f"{sheet.name} gives its own years. Leave out {choices.how('year', choices.year)}."
            )
        return sheet, is_end
    if choices.year is None:
        problem = f"which has no year. Give one, as in {choices.how('year', 2018)}."
        raise sheet.cell_error(column, given.index[0], problem)
    if not is_counted:
        return sheet.rewritten(column, texts.mask(texts != "", f"{choices.year}/" + texts)), is_end
    hours = pd.Series(sheet.numbers(column, allow_blank=True))
    sheet.reject(hours > _HOURS_IN_A_YEAR, "a year has no such hour. Give each row its date and time.")
    walls = pd.Timestamp(choices.year, 1, 1) + pd.to_timedelta(hours, "h")
    is_end = bool(hours.min() > 0) if is_end is None else is_end
    return sheet.rewritten(column, walls.dt.strftime("%Y-%m-%d %H:%M:%S").fillna("")), is_end


def _standard_time_note(column: str, walls: pd.Series, zone: str, choices: Choices) -> list[str]:
    """Return a note if a heading such as EST, which many write for Eastern time, would move some time."""
    if not (match := re.search(r"(?:^|_)([ecmp]st)(?:_|$)", column)) or re.search("[ecmp]dt", column):
        return []
    offset = pd.Timedelta(offset_of(match[1].upper()))
    site_offsets = walls - walls.dt.tz_localize(zone, "NaT", "NaT").dt.tz_convert(None)
    if (site_offsets.dropna() == offset).all():
        return []
    standard = choices.how("timezone", f"Etc/GMT+{-offset // pd.Timedelta(hours=1)}")
    return [
        f"Its times are headed {match[1].upper()}, and were read on the clocks of {zone}. "
        f"If they keep standard time all year, give {standard}."
    ]
