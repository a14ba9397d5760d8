"""Read a provider's statement: amounts by hour or by day, and perhaps by site."""

import re
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path

import numpy as np
import pandas as pd

from evagg_core.clock import EASTERN, hours_in
from evagg_core.errors import InputError
from evagg_core.files.columns import find_header, find_table
from evagg_core.files.grid import grids, listed
from evagg_core.files.load_days import on_the_clock
from evagg_core.files.sheet import Sheet

_HOUR_ENDING = r"(hour_ending|hour_end|he)(_ept|_et|_utc)?"
_HEADINGS = {
    "day": r"(operating_)?(day|date)(_ept|_et)?",
    "hour": rf"{_HOUR_ENDING}|(hour|time|(hour|datetime)_(beginning|start)|date_?time)(_ept|_et|_utc)?",
    "site": r"site(_name)?",
    "energy_credit_usd": r"energy_credits?(_usd)?|energy_usd",
    "capability_credit_usd": r"(regulation_)?(capability|rmccp)_credits?(_usd)?",
    "performance_credit_usd": r"(regulation_)?(performance|rmpcp)_credits?(_usd)?",
    "regulation_credit_usd": r"regulation_credits?(_usd)?",
    "up_credit_usd": r"(reg(ulation)?_?)?up_credits?(_usd)?",
    "down_credit_usd": r"(reg(ulation)?_?)?(down|dn)_credits?(_usd)?",
    "credit_usd": r"((total_|net_)?credits?|total|amount)(_usd)?",
    "metered_mwh": r"(metered|energy)_mwh",
    "awarded_mw": r"awarded_mwh?",
    "awarded_up_mw": r"awarded_up_mwh?",
    "awarded_down_mw": r"awarded_down_mwh?",
}
_WHEN, _AMOUNTS = ["day", "hour"], list(_HEADINGS)[3:]


@dataclass(frozen=True)
class Statement:
    """`rows` has `operating_day`, the `amounts`, and `hour_utc` and `site` if the file has them."""

    rows: pd.DataFrame
    amounts: list[str]
    unread: list[str]  # the headings of the other columns


def read_statement(path: Path) -> Statement:
    tables = list(grids(path))
    sheet = find_table(tables, lambda names: _roles(names).keys() & _WHEN and _roles(names).keys() & _AMOUNTS)
    if sheet is None:
        header = find_header(path, tables, lambda names: len(_roles(names)))
        raise InputError(
            f"{path} needs a column date or hour, and one or more of {', '.join(_AMOUNTS)}. "
            f"Its header has {listed(header)}. Rename its columns."
        )
    roles = _roles(sheet.columns)
    # PJM's files give each hour on both clocks.
    if in_utc := [name for name in roles.get("hour", []) if name.endswith("_utc")]:
        roles["hour"] = in_utc
    for role, names in roles.items():
        if len(names) > 1:
            raise InputError(f"{sheet.name}: {role} could be {' or '.join(names)}. Keep only one of them.")
    column = {role: names[0] for role, names in roles.items()}
    firsts = sheet.spellings(0).str.lower()
    sheet = sheet.where(~firsts.str.fullmatch(r"(grand |sub-? ?)?totals?:?|sum:?").to_numpy())
    if not len(sheet):
        raise InputError(f"{sheet.name} has no rows under its header. Export it again.")
    rows = pd.DataFrame({"site": sheet.texts(column["site"])} if "site" in column else {}, range(len(sheet)))
    if "hour" in column:
        rows["hour_utc"] = _hours(sheet, column["hour"], column.get("day"), rows.get("site"))
        rows["operating_day"] = rows["hour_utc"].dt.tz_convert(EASTERN).dt.date
    else:
        walls = sheet.written_times(column["day"])["wall"]
        sheet.reject(walls != walls.dt.normalize(), "it needs a date alone. For hours, name the column hour.")
        rows["operating_day"] = walls.dt.date
    amounts = [name for name in _AMOUNTS if name in column]
    for name in amounts:
        rows[name] = np.nan_to_num(sheet.numbers(column[name], allow_blank=True))
    read = {*column.values(), ""}
    return Statement(rows, amounts, [sheet.label(at) for at, n in enumerate(sheet.columns) if n not in read])


def _roles(names: list[str]) -> dict[str, list[str]]:
    found = {role: [name for name in names if re.fullmatch(spelt, name)] for role, spelt in _HEADINGS.items()}
    return {role: own for role, own in found.items() if own}


def _hours(sheet: Sheet, column: str, day_column: str | None, sites: pd.Series | None) -> pd.Series:
    """Return each hour's start. Beside a date, an hour may be a time of day or a number."""
    texts, back_h = sheet.spellings(column), int(bool(re.fullmatch(_HOUR_ENDING, column)))
    if day_column and texts.str.fullmatch(r"\d\d?([.,]0*)?|").all():
        # Only a heading can say whether the first hour of a day is 0 or 1.
        if not (back_h or re.search("beginning|start", column)):
            raise sheet.cell_error(column, 0, "a bare number. Name the column hour_ending or hour_beginning.")
        ends = pd.Series(sheet.numbers(column) - back_h + 1).astype(int)
        days = pd.Series(sheet.written_times(day_column)["wall"].dt.date.to_numpy())
        is_long_day = days.map(hours_in, na_action="ignore").eq(25) & (not column.endswith("_utc"))
        is_hour = ends.between(1, 24) | ((ends == 25) & is_long_day)
        sheet.reject(~is_hour, f"the hour must be from {back_h} to {23 + back_h}, unless the day has 25.")
        by_site = ends.groupby(np.zeros(len(ends)) if sites is None else sites)
        starts = by_site.transform(lambda own: on_the_clock(own, 1, days, is_hour[own.index])).astype(int) - 1
        sheet, back_h = sheet.rewritten(column, starts.astype(str) + ":00").joined(day_column, column), 0
    elif day_column and texts.str.match(r"\d\d?:\d\d").any():
        sheet = sheet.joined(day_column, column)
    zone = UTC if column.endswith("_utc") else EASTERN
    times = sheet.times(column, zone, groups=None if sites is None else sites.to_numpy())
    sheet.reject(times != times.dt.floor("h"), "it does not start on the hour. Add the rows up by hour.")
    return times - pd.Timedelta(hours=back_h)
