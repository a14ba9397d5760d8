"""Read what a log may add to a session: its driver, what they declared, its charger, and signs of its power.

A fault in one of these costs only that value.
"""

import re

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR
from evagg_core.errors import InputError
from evagg_core.files.columns import Refusals, Role
from evagg_core.files.log_checks import LARGEST_KW, LARGEST_SESSION_KWH, LEAST_KW, LONGEST_STAY
from evagg_core.files.log_columns import LogLayout
from evagg_core.files.log_times import durations, wall_times
from evagg_core.files.sheet import Sheet
from evagg_core.files.text import NO_VALUE
from evagg_core.files.units import amounts, spelt, unit_in

# Each role's name among the sessions' columns, and its value where the log has none.
_DETAILS = {
    "driver": ("driver", ""),
    "declared_departure": ("declared_departure", np.datetime64("NaT", "us")),
    "declared_energy": ("declared_kwh", np.nan),
    "power": ("power_kw", np.nan),
    "charging_time": ("charging_time_kw", np.nan),
    "idle_time": ("idle_time_kw", np.nan),
    "station": ("station", ""),
}
_NOBODY = r"(?i)unknown|anonymous|guest|-+|0{4,}"
_AVERAGE = r"av(era)?ge?|mean"
_CROWDED_SHARE = 0.05  # a real driver's record may overlap now and then, when a charger misses a departure


def detail_columns(sheet: Sheet, layout: LogLayout, refusals: Refusals, notes: list[str]) -> dict[str, str]:
    """Return, by role, those of the details' columns that the log has. One named "" is left out."""
    columns = {}
    for role in map(layout.role, _DETAILS):
        found = role.candidates(sheet.columns)
        if role.named or (role.name == "station" and layout.stations):
            with refusals.gathering():
                columns[role.name] = role.column(sheet.name, sheet.columns)
        elif role.named is None and found:
            if sheet.columns.count(found[0]) == 1:
                columns[role.name] = found[0]
            if len(found) > 1:
                cure = "Rename one" if role.name.startswith("declared") else f"Choose with {role.flag}"
                notes.append(f"The {role.name.replace('_', ' ')} could be {' or '.join(found)}. {cure}.")
    return columns


def check_power_unit(sheet: Sheet, column: str, layout: LogLayout) -> None:
    values_kw, unit = _powers_kw(sheet.lenient(), column, layout)
    given_kw = values_kw[values_kw > 0]
    if ((given_kw < LEAST_KW) | (given_kw > LARGEST_KW / 2)).sum() > len(given_kw) / 2:
        raise InputError(
            f"{sheet.name}: read in {spelt(unit)}, {column} makes a typical session "
            f"{np.median(given_kw):g} kW, which is not a car's. Set --power-unit to w or kw, "
            'or pass it over with --power-column "".'
        )


def with_details(
    sheet: Sheet, sessions: pd.DataFrame, columns: dict[str, str], layout: LogLayout, notes: list[str]
) -> tuple[pd.DataFrame, str]:
    """Return the sessions with their details, and words for the columns that they came from."""
    sessions = sessions.assign(**dict(_DETAILS.values()))
    # For a session that no driver claimed, ACN-Data copies what happened into the declarations.
    is_unclaimed = sheet.columns.count("claimed") == 1 and sheet.spellings("claimed").str.lower() == "false"
    taken = ""
    for role, column in columns.items():
        (name, absent), what, texts = _DETAILS[role], role.replace("_", " "), sheet.spellings(column)
        is_blank = texts.str.lower().isin(NO_VALUE) | (role.startswith("declared") and is_unclaimed)
        part = sheet.lenient().rewritten(column, texts.mask(is_blank, ""))
        try:
            values, unit = _read(part, role, column, sessions, layout)
            if name.endswith("_kw"):
                notes += _average_notes(values, column, sessions, layout.role(role))
        except InputError as error:
            notes.append(f"Took no {what}. {error}")
            continue
        sessions[name] = values.where(part.is_usable, absent)
        taken += f", {what} from {column}" + (unit and f" in {spelt(unit)}")
        if (is_absent := sessions[name].isna() | (sessions[name] == "")).any():
            spoilt = sheet.row_numbers[is_absent & ~is_blank]
            unusable = f", {len(spoilt):,} of them as unusable, from row {spoilt[0]}" if len(spoilt) else ""
            notes.append(f"Rows with no {what}: {is_absent.sum():,}{unusable}.")
    for name in ("charging_time_kw", "idle_time_kw"):
        sessions["power_kw"] = sessions["power_kw"].fillna(sessions.pop(name))
    return sessions, taken


def _read(
    sheet: Sheet, role: str, column: str, sessions: pd.DataFrame, layout: LogLayout
) -> tuple[pd.Series, str]:
    """Return one detail's values, less those that make no sense, and their unit if they have one."""
    arrivals = sessions["arrival"]
    if role == "station":
        return pd.Series(sheet.texts(column), dtype="str"), ""
    if role == "driver":
        texts = sheet.spellings(column).str.upper()
        is_nobody = texts.str.fullmatch(_NOBODY) | texts.isin(_shared_ids(sessions.assign(driver=texts)))
        return pd.Series(sheet.texts(column), dtype="str").mask(is_nobody, ""), ""
    if role == "declared_departure":
        departures = wall_times(sheet, column, layout).walls
        return departures.where((departures > arrivals) & (departures <= arrivals + LONGEST_STAY)), ""
    if role == "declared_energy":
        values, unit = amounts(sheet, column, None, "kwh")
        return pd.Series(values).where((values >= 0.1) & (values <= LARGEST_SESSION_KWH)), unit
    if role == "power":
        values, unit = _powers_kw(sheet, column, layout)
        return pd.Series(values).where((values >= LEAST_KW) & (values <= LARGEST_KW)), unit
    charging = durations(sheet, column, sessions["departure"] - arrivals)
    if role == "idle_time":
        charging = sessions["departure"] - arrivals - charging
    powers_kw = sessions["energy_kwh"] / (charging / HOUR)
    return powers_kw.where((powers_kw > 0) & (powers_kw <= LARGEST_KW)), ""


def _powers_kw(sheet: Sheet, column: str, layout: LogLayout) -> tuple[np.ndarray, str]:
    return amounts(sheet, column, layout.power_unit, unit_in(column).removesuffix("h") or "kw")


def _shared_ids(sessions: pd.DataFrame) -> pd.Index:
    """Return the ids that are often plugged in three times at once, and so stand for no one driver."""
    stays = sessions[["driver", "arrival", "departure"]].drop_duplicates()
    stays = stays[stays["departure"] > stays["arrival"]]
    drivers, ids = pd.factorize(stays["driver"])
    changes = np.repeat([-1, 1], len(stays))
    times, drivers = np.concatenate([stays["departure"], stays["arrival"]]), np.tile(drivers, 2)
    order = np.lexsort((times, drivers))
    is_third = (changes[order].cumsum() >= 3) & (changes[order] > 0)
    return ids[np.bincount(drivers[order], is_third) > _CROWDED_SHARE * np.bincount(drivers) / 2]


def _average_notes(powers_kw: pd.Series, column: str, sessions: pd.DataFrame, role: Role) -> list[str]:
    """Return a note on a power that may be an average. An average raises, unless it is vouched for."""
    mean_kw = sessions["energy_kwh"] / ((sessions["departure"] - sessions["arrival"]) / HOUR)
    average_share = abs((powers_kw / mean_kw).dropna() - 1).lt(0.02).mean()
    is_power = role.name == "power"
    # At a fast charger most cars leave as they finish, so a charging time is doubted only if nearly all do.
    is_average = re.search(_AVERAGE, column) or average_share > (0.5 if is_power else 0.98)
    if is_average and (role.named or (is_power and role.is_usual(column))):
        return [f"Warning: {column} looks like an average over each stay, which leaves no time to spare."]
    if is_average:
        raise InputError(f"{column} gives the average over each stay. To take it, name it with {role.flag}.")
    if role.named or role.is_usual(column):
        return []
    return [f'{column} counts as the most power of each session. If it is an average, give {role.flag} "".']
