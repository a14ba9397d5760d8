"""Build a fleet from a charging log. Only times and energies are read, so nothing personal is kept."""

from collections import Counter
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR
from evagg_core.errors import InputError
from evagg_core.files import Sheet, column_name, grids, read_table
from evagg_core.fleet.fleet import Fleet

KWH_PER_UNIT = {"kwh": 1.0, "wh": 0.001, "mwh": 1000.0}

_USUAL_NAMES = {
    "arrival": (
        "arrival",
        "arrival_time",
        "connection_time",
        "connectiontime",
        "start",
        "start_time",
        "start_date",
    ),
    "departure": (
        "departure",
        "departure_time",
        "disconnect_time",
        "disconnecttime",
        "end",
        "end_time",
        "end_date",
    ),
    "energy": (
        "energy",
        "energy_kwh",
        "delivered_energy_kwh",
        "kwh_delivered",
        "kwhdelivered",
        "kwh",
        "energy_wh",
    ),
}
_LONGEST_STAY = 7 * DAY
_LARGEST_SESSION_KWH = 1000


@dataclass(frozen=True)
class LogLayout:
    arrival: str | None = None
    departure: str | None = None
    energy: str | None = None
    energy_unit: str | None = None
    zone: tzinfo | None = None


@dataclass(frozen=True)
class Assumptions:
    """What a log does not say."""

    capacity_kwh: float = 60
    power_kw: float = 7
    discharge_kw: float = 0
    departure_soc_pct: float = 90
    efficiency: float = 0.95


def fleet_from_log(path: Path, layout: LogLayout, assumed: Assumptions) -> tuple[Fleet, Counter[str]]:
    """Return the fleet, and counts of what was kept, changed and left out."""
    names = _column_names(path, layout)
    sheet = read_table(path, list(names.values()))
    sessions = pd.DataFrame(
        {
            "arrival": _wall_times(sheet, names["arrival"], layout.zone),
            "departure": _wall_times(sheet, names["departure"], layout.zone),
            "energy_kwh": _energies_kwh(sheet, names["energy"], layout.energy_unit),
        }
    )
    counts = Counter({"rows read": len(sessions)})
    stay = sessions["departure"] - sessions["arrival"]
    is_kept = pd.Series(True, sessions.index)
    for cause, is_bad in {
        "a blank time or energy": sessions.isna().any(axis=1),
        "no energy": sessions["energy_kwh"] <= 0,
        "a departure not after the arrival": stay <= pd.Timedelta(0),
        "a stay of over a week": stay > _LONGEST_STAY,
    }.items():
        counts[f"left out for {cause}"] = int((is_bad & is_kept).sum())
        is_kept &= ~is_bad
    if not is_kept.any():
        raise InputError(f"{sheet.name} has no usable session ({_spell(counts)}). Check the column flags.")
    sessions = sessions[is_kept].sort_values(["arrival", "departure", "energy_kwh"], ignore_index=True)
    counts["sessions kept"] = len(sessions)
    return Fleet(_fleet_rows(sessions, assumed, counts)), +counts


def _fleet_rows(sessions: pd.DataFrame, assumed: Assumptions, counts: Counter[str]) -> pd.DataFrame:
    rows = []
    for number, (arrival, departure, energy_kwh) in enumerate(sessions.itertuples(index=False), 1):
        # The log's energy is at the plug. A session larger than the assumed battery implies a larger one.
        gain_kwh = energy_kwh * assumed.efficiency
        capacity_kwh = max(assumed.capacity_kwh, float(np.ceil(gain_kwh * 100 / assumed.departure_soc_pct)))
        wanted_kwh = capacity_kwh * assumed.departure_soc_pct / 100
        held_kwh, gain_kw = max(0.0, wanted_kwh - gain_kwh), assumed.power_kw * assumed.efficiency
        counts["given a larger battery"] += capacity_kwh > assumed.capacity_kwh
        counts["beyond the assumed charger"] += gain_kwh > gain_kw * ((departure - arrival) / HOUR)
        counts["split at midnight"] += departure > arrival.normalize() + DAY
        while arrival < departure:
            midnight = arrival.normalize()
            end = min(departure, midnight + DAY)
            # Before midnight, a car is owed what plain charging would have given it by then.
            owed_kwh = min(wanted_kwh, held_kwh + gain_kw * ((end - arrival) / HOUR))
            owed_kwh = wanted_kwh if end == departure else owed_kwh
            (arrival_hour, arrival_minute), (departure_hour, departure_minute) = (
                divmod((moment - midnight).total_seconds() // 0.6 / 100, 60) for moment in (arrival, end)
            )
            rows.append(
                {
                    "vehicle_id": f"session{number:06}",
                    "day": midnight.date(),
                    "arrival_hour": arrival_hour,
                    "arrival_minute": round(arrival_minute, 2),
                    "departure_hour": departure_hour,
                    "departure_minute": round(departure_minute, 2),
                    "arrival_soc_pct": round(100 * held_kwh / capacity_kwh, 4),
                    "departure_soc_pct": round(100 * owed_kwh / capacity_kwh, 4),
                    "capacity_kwh": capacity_kwh,
                }
            )
            arrival, held_kwh = end, owed_kwh
    return pd.DataFrame(rows).assign(
        incentive_usd=0, power_kw=assumed.power_kw, discharge_kw=assumed.discharge_kw
    )


def _column_names(path: Path, layout: LogLayout) -> dict[str, str]:
    names = {}
    for role, usual in _USUAL_NAMES.items():
        if given := getattr(layout, role):
            names[role] = column_name(given)
        elif len(found := _present(path, usual)) == 1:
            names[role] = found[0]
        else:
            problem = f"could be {' or '.join(found)}" if found else "was not recognised"
            raise InputError(f"{path}: the {role} column {problem}. Name it with --{role}-column.")
    return names


def _present(path: Path, names: tuple[str, ...]) -> list[str]:
    for grid in grids(path):
        if sheet := grid.find(lambda columns: not set(names).isdisjoint(columns)):
            return [name for name in names if name in sheet.columns]
    return []


def _wall_times(sheet: Sheet, column: str, zone: tzinfo | None) -> pd.Series:
    """Return times on the site's own clock. The working day is then replayed on Eastern hours."""
    written = sheet.written_times(column)
    has_offset = written["offset"].notna()
    if zone is not None:
        in_zone = (written["wall"] - written["offset"]).dt.tz_localize("UTC").dt.tz_convert(zone)
        return written["wall"].mask(has_offset, in_zone.dt.tz_localize(None))
    if (is_utc := written["offset"] == pd.Timedelta(0)).any():
        raise sheet.error(
            int(is_utc.argmax()),
            f"{column} is in UTC. Give the site's zone, as in --timezone America/New_York.",
        )
    return written["wall"]


def _energies_kwh(sheet: Sheet, column: str, unit: str | None) -> np.ndarray:
    unit = unit or next((word for word in column.split("_") if word in KWH_PER_UNIT), "kwh")
    energies_kwh = sheet.numbers(column, allow_blank=True) * KWH_PER_UNIT[unit]
    if (is_huge := energies_kwh > _LARGEST_SESSION_KWH).any():
        at = int(is_huge.argmax())
        raise sheet.error(
            at, f"{column} comes to {energies_kwh[at]:g} kWh, too much for a car. Set --energy-unit."
        )
    return energies_kwh


def _spell(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {what}" for what, count in (+counts).items())
