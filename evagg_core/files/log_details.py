"""Read what a log may add to a session: its driver, what they declared, and its own power.

A fault in one of these costs only that value.
"""

import re

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR
from evagg_core.errors import InputError
from evagg_core.files.columns import Role
from evagg_core.files.log_checks import LONGEST_STAY
from evagg_core.files.log_columns import LogLayout
from evagg_core.files.log_times import wall_times
from evagg_core.files.sheet import Sheet
from evagg_core.files.text import NO_VALUE
from evagg_core.files.units import amounts, spelt, unit_in

# Each role's name among the sessions' columns.
_DETAILS = {"driver": "driver", "declared_departure": "declared_departure"}
_DETAILS |= {"declared_energy": "declared_kwh", "power": "power_kw"}
_LEAST_AMOUNT, _MOST_AMOUNT = 0.1, 1000  # of one car, in kW or kWh
_NOBODY = r"(?i)unknown|anonymous|guest|-+|0{4,}"
_AVERAGE = r"av(era)?ge?|mean"


def detail_columns(sheet: Sheet, layout: LogLayout, notes: list[str]) -> dict[str, str]:
    """Return, by role, those of the details' columns that the log has. One named "" is left out."""
    columns = {}
    for role in map(layout.role, _DETAILS):
        if role.named:
            columns[role.name] = role.column(sheet.name, sheet.columns)
        elif role.named is None and (found := role.candidates(sheet.columns)):
            if sheet.columns.count(found[0]) == 1:
                columns[role.name] = found[0]
            if len(found) > 1:
                cure = "Rename one" if role.name.startswith("declared") else f"Choose with {role.flag}"
                notes.append(f"The {role.name.replace('_', ' ')} could be {' or '.join(found)}. {cure}.")
    return columns


def with_details(
    sheet: Sheet, sessions: pd.DataFrame, columns: dict[str, str], layout: LogLayout, notes: list[str]
) -> tuple[pd.DataFrame, str]:
    """Return the sessions with the four details, and words for the columns that they came from."""
    never = pd.Series(pd.NaT, sessions.index, sessions["arrival"].dtype)
    sessions = sessions.assign(driver="", declared_departure=never, declared_kwh=np.nan, power_kw=np.nan)
    # For a session that no driver claimed, ACN-Data copies what happened into the declarations.
    is_unclaimed = sheet.columns.count("claimed") == 1 and sheet.spellings("claimed").str.lower() == "false"
    taken = ""
    for role, column in columns.items():
        name, what, texts = _DETAILS[role], role.replace("_", " "), sheet.spellings(column)
        is_blank = texts.str.lower().isin(NO_VALUE) | (role.startswith("declared") and is_unclaimed)
        part = sheet.lenient().rewritten(column, texts.mask(is_blank, ""))
        try:
            values, unit = _read(part, role, column, sessions, layout)
            if role == "power":
                notes += _average_notes(values, column, sessions, layout.role(role))
        except InputError as error:
            notes.append(f"Took no {what}. {error}")
            continue
        sessions[name] = values.where(part.is_usable, sessions[name])
        taken += f", {what} from {column}" + (unit and f" in {spelt(unit)}")
        if (is_absent := sessions[name].isna() | (sessions[name] == "")).any():
            spoilt = sheet.row_numbers[is_absent & ~is_blank]
            unusable = f", {len(spoilt):,} of them as unusable, from row {spoilt[0]}" if len(spoilt) else ""
            notes.append(f"Rows with no {what}: {is_absent.sum():,}{unusable}.")
    return sessions, taken


def _read(
    sheet: Sheet, role: str, column: str, sessions: pd.DataFrame, layout: LogLayout
) -> tuple[pd.Series, str]:
    """Return one detail's values, less those that make no sense, and their unit if they have one."""
    if role == "driver":
        texts = sheet.spellings(column).str.normalize("NFC")
        return texts.mask(texts.str.fullmatch(_NOBODY), ""), ""
    if role == "declared_departure":
        departures, arrivals = wall_times(sheet, column, layout)[0], sessions["arrival"]
        return departures.where((departures > arrivals) & (departures <= arrivals + LONGEST_STAY)), ""
    usual_unit = (unit_in(column).removesuffix("h") or "kw") if role == "power" else "kwh"
    values, unit = amounts(sheet, column, None, usual_unit)
    return pd.Series(values).where((values >= _LEAST_AMOUNT) & (values <= _MOST_AMOUNT)), unit


def _average_notes(powers_kw: pd.Series, column: str, sessions: pd.DataFrame, role: Role) -> list[str]:
    """Return a note on a power that may be an average. One that is so raises, unless the user named it."""
    mean_kw = sessions["energy_kwh"] / ((sessions["departure"] - sessions["arrival"]) / HOUR)
    is_average = re.search(_AVERAGE, column) or abs((powers_kw / mean_kw).dropna() - 1).lt(0.02).mean() > 0.5
    if role.named or role.is_usual(column):
        return (
            [f"Warning: {column} looks like an average, which leaves no time to spare."] if is_average else []
        )
    if is_average:
        raise InputError(f"{column} is the average over each stay. To take it, name it with {role.flag}.")
    return [f'{column} counts as the most power of each session. If it is an average, give {role.flag} "".']
