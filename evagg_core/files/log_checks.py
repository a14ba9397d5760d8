"""Decide which of a log's sessions are usable, and notice dates that read well but are wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR
from evagg_core.errors import InputError
from evagg_core.files.grid import listed

ELSEWHERE = "at other stations"
UNREADABLE = "as unreadable"
LARGEST_SESSION_KWH = 1000
LEAST_KW, LARGEST_KW = 0.1, 1000  # of one car
LONGEST_STAY = 7 * DAY

_STRAY_ONE_IN = 20
_STRAY_GAP_DAYS = (90, 365)


@dataclass(frozen=True)
class Log:
    """A charging log as it was read, before any session is judged.

    `sessions` has `arrival`, `departure`, `energy_kwh`, `driver`, `declared_departure`, `declared_kwh`,
    `power_kw` and `station`, by row number. Times are on the site's own clock. What is absent is NaT, NaN
    or "". `driver` is a card or a name as the log wrote it, so it must be neither printed nor stored.
    """

    sessions: pd.DataFrame
    unreadable: dict[int, str]  # why, by row number
    reading: str  # which columns were taken
    notes: list[str]  # what else its owner should know
    was_in_utc: bool


def usable_sessions(log: Log, stations: Sequence[str] = ()) -> tuple[pd.DataFrame, dict[str, list[int]]]:
    """Return the usable sessions in the log's order, and the others' row numbers by their first fault."""
    sessions = log.sessions
    arrival, departure, energy_kwh = sessions["arrival"], sessions["departure"], sessions["energy_kwh"]
    faults = {
        ELSEWHERE: ~sessions["station"].isin(_matching(sessions["station"].unique(), stations)),
        UNREADABLE: sessions.index.isin(log.unreadable),
        "as unfinished": arrival.notna() & departure.isna() & (energy_kwh > 0),
        "for a blank time or energy": arrival.isna() | departure.isna() | energy_kwh.isna(),
        "for no energy": energy_kwh <= 0,
        f"for over {LARGEST_SESSION_KWH:,} kWh": energy_kwh > LARGEST_SESSION_KWH,
        "for a departure not after the arrival": departure <= arrival,
        "for a stay of over a week": departure - arrival > LONGEST_STAY,
        f"for needing over {LARGEST_KW:,} kW": energy_kwh > LARGEST_KW * ((departure - arrival) / HOUR),
    }
    is_sound = ~np.any(list(faults.values()), axis=0)
    faults["for a date far from the rest"] = sessions.index.isin(_strays(arrival[is_sound]))
    causes = np.select(list(faults.values()), range(len(faults)), -1)
    left_out = {cause: list(sessions.index[causes == at]) for at, cause in enumerate(faults) if at in causes}
    return sessions[causes < 0], left_out


def _matching(names: Sequence[str], patterns: Sequence[str]) -> list[str]:
    """Return the stations that match a pattern, in any letter case; with no pattern, all of them."""
    kept = []
    for pattern in patterns or ["*"]:
        found = [name for name in names if name == pattern or fnmatchcase(name.lower(), pattern.lower())]
        if patterns and not found:
            raise InputError(f"--station {pattern} matches none of the log's: {listed(sorted(names))}.")
        kept += found
    return kept


def _strays(arrivals: pd.Series) -> pd.Index:
    """Return the few rows at either end that a long gap cuts off, as when a charger's clock jumps."""
    if len(arrivals) < 3:
        return arrivals.index[:0]
    days = ((arrivals - arrivals.min()) / DAY).sort_values()
    few = len(days) // _STRAY_ONE_IN
    # A long log, or one of only a few sessions, may have long gaps of its own.
    longest_days = np.clip(days.iloc[-1 - few] - days.iloc[few] if few else np.inf, *_STRAY_GAP_DAYS)
    cuts = np.flatnonzero(np.diff(days) > longest_days) + 1
    first = cuts[cuts <= max(few, 1)].max(initial=0)
    end = cuts[cuts >= len(days) - max(few, 1)].min(initial=len(days))
    return days.index[:first].append(days.index[end:]) if 2 * (end - first) > len(days) else days.index[:0]


def swap_warning(arrivals: pd.Series) -> list[str]:
    """Warn if days up to 12 look swapped with months, as a spreadsheet of another country leaves them."""
    days = arrivals.dt.floor("D")
    is_sure = days.dt.day > 12
    unsure = days[~is_sure & (days.dt.day != days.dt.month)]
    if unsure.nunique() < 3 or is_sure.mean() < 0.25:
        return []
    swapped = pd.to_datetime({"year": unsure.dt.year, "month": unsure.dt.day, "day": unsure.dt.month})
    # Either the swap brings scattered days home to the log's own months, or it puts the rows in order.
    months = days[is_sure].dt.to_period("M").unique()
    comes_home = ~unsure.dt.to_period("M").isin(months) & swapped.dt.to_period("M").isin(months)
    homecomers = unsure[comes_home].nunique()
    travel, swapped_travel = (
        (order.diff() / DAY).abs().sum() for order in (days, swapped.reindex(days.index).fillna(days))
    )
    if not (homecomers >= max(3, unsure.nunique() / 3) or swapped_travel < travel / 2):
        return []
    row = comes_home.idxmax()
    return [
        f"Warning: days up to 12 look swapped with months, as when a spreadsheet re-saves a log. Row {row} "
        f"says {unsure[row]:%Y-%m-%d} and may mean {swapped[row]:%Y-%m-%d}. Dates were taken as written; "
        "if they are wrong, export the log again."
    ]
