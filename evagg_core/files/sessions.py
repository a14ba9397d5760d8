"""Read a charging log's sessions. Only times and energies are taken, so nothing personal is kept."""

import re
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from evagg_core.clock import DAY
from evagg_core.errors import InputError
from evagg_core.files.columns import Role, find_header, read_table
from evagg_core.files.grid import grids
from evagg_core.files.log_times import wall_times
from evagg_core.files.sheet import Sheet

LARGEST_SESSION_KWH = 1000

_KWH_PER_UNIT = {"kwh": 1.0, "wh": 0.001, "mwh": 1000.0}
_LEAST_PLAUSIBLE_KWH = 0.2  # for a log's largest session
_WHEN = r"(at|date|time|datetime|timestamp)?(utc|gmt|local)?"
_READING = r"(meter(value|reading)?|value|reading)"
# Matched against a column's name less its spaces and marks.
_USUAL_NAMES = {
    "arrival": rf"(utc)?(session|transaction)?(arrival|arrived|start|started|connect(ion|ed)?|plugin){_WHEN}",
    "departure": rf"(utc)?(session|transaction)?(departure|departed|end|ended|stop|disconnect(ion|ed)?|"
    rf"plugout|unplug(ged)?){_WHEN}",
    "energy": r"(total|delivered)?(energy|[km]?wh)(total|delivered|consumed)?([km]?wh)?",
    "meter_start": rf"(start{_READING}|{_READING}start)([km]?wh)?",
    "meter_stop": rf"((stop|end){_READING}|{_READING}(stop|end))([km]?wh)?",
}
_METERS = ("meter_start", "meter_stop")


@dataclass(frozen=True)
class LogLayout:
    """What the user says of a log. A column left unnamed is sought by its usual names."""

    columns: dict[str, str] = field(default_factory=dict)  # by role, such as "meter_start"
    energy_unit: str | None = None
    zone: tzinfo | None = None
    is_utc: bool = False
    is_day_first: bool | None = None

    def role(self, name: str) -> Role:
        flag = f"--{name.replace('_', '-')}-column"
        if name == "energy":
            flag += ", or name two readings with --meter-start-column and --meter-stop-column"
        usual = re.compile(_USUAL_NAMES[name])
        return Role(
            name, lambda column: usual.fullmatch(column.replace("_", "")), self.columns.get(name), flag
        )


@dataclass(frozen=True)
class Log:
    """A charging log as it was read, before any session is judged."""

    sessions: pd.DataFrame  # `arrival`, `departure` and `energy_kwh` by row number; on the site's own clock
    unreadable: dict[int, str]  # why, by row number
    reading: str  # which columns were taken


def read_sessions(path: Path, layout: LogLayout) -> Log:
    header = find_header(
        path, grids(path), lambda names: sum(bool(role.candidates(names)) for role in _roles(names, layout))
    )
    columns = {role.name: role.column(path, header) for role in _roles(header, layout)}
    sheet = read_table(path, list(columns.values()), is_lenient=True)
    clock = layout.zone, layout.is_utc, layout.is_day_first
    arrivals, arrival_day = wall_times(sheet, columns["arrival"], *clock)
    departures, departure_day = wall_times(sheet, columns["departure"], *clock)
    if arrival_day and arrival_day == departure_day:
        departures = departures.mask(departures < arrivals, departures + DAY)
    if "energy" in columns:
        source = columns["energy"]
        energies_kwh, unit = _in_kwh(sheet, source, layout.energy_unit, "kwh")
    else:
        source = f"{columns['meter_stop']} less {columns['meter_start']}"
        # OCPP, which chargers report in, counts Wh.
        stop_kwh, unit = _in_kwh(sheet, columns["meter_stop"], layout.energy_unit, "wh")
        start_kwh, _ = _in_kwh(sheet, columns["meter_start"], layout.energy_unit, unit)
        energies_kwh = (stop_kwh - start_kwh).round(6)
    reading = (
        f"arrival from {columns['arrival']}, departure from {columns['departure']}, "
        f"energy from {source} in {_spelt(unit)}"
    )
    if (reasons := sheet.reasons) and 2 * len(reasons) >= len(sheet):
        raise InputError(
            f"{next(iter(reasons.values()))} In all, {len(reasons):,} of {len(sheet):,} rows cannot be read. "
            f"Check that it is right to take {reading}."
        )
    _check_unit(sheet, energies_kwh[sheet.is_usable], source, unit)
    sessions = pd.DataFrame({"arrival": arrivals, "departure": departures, "energy_kwh": energies_kwh})
    return Log(sessions.set_axis(sheet.row_numbers), reasons, reading)


def _roles(header: list[str], layout: LogLayout) -> list[Role]:
    """Return the roles to fill: arrival, departure, and either energy or the two meter readings."""
    energy, meters = layout.role("energy"), [*map(layout.role, _METERS)]
    is_metered = any(role.named is not None for role in meters)
    if is_metered and energy.named is not None:
        raise InputError("Energy comes from --energy-column or from two meter columns. Leave one out.")
    if energy.named is None and not energy.candidates(header):
        is_metered |= all(role.candidates(header) for role in meters)
    return [layout.role("arrival"), layout.role("departure"), *(meters if is_metered else [energy])]


def _in_kwh(sheet: Sheet, column: str, given_unit: str | None, usual_unit: str) -> tuple[np.ndarray, str]:
    """Return the column in kWh, and its unit: the user's, or else the cells', its name's or the usual one."""
    texts = sheet.spellings(column)
    units = texts.str.lower().str.extract(r"\d\s*([km]?wh)$")[0]
    if units.notna().any():
        unit = units.mode()[0]
        sheet = sheet.rewritten(column, texts.str.replace(r"(?i)(\d)\s*[km]?wh$", r"\1", regex=True))
    else:
        named = re.search(r"(?:^|_)([km]_wh)|([km]?wh)(?:_|$)|^([km]?wh)", column)
        unit = "".join(named.groups("")).replace("_", "") if named else usual_unit
    # Some programs change unit with the size: 950 Wh, then 1.2 kWh.
    units = units.mask(units.isna() | (units == unit), given_unit or unit)
    values = sheet.numbers(column, allow_blank=True)
    return values * units.map(_KWH_PER_UNIT).to_numpy(float), given_unit or unit


def _check_unit(sheet: Sheet, energies_kwh: np.ndarray, source: str, unit: str) -> None:
    if len(drawn_kwh := energies_kwh[energies_kwh > 0]):
        typical_kwh = np.median(drawn_kwh)
        if typical_kwh > LARGEST_SESSION_KWH / 2 or drawn_kwh.max() < _LEAST_PLAUSIBLE_KWH:
            raise InputError(
                f"{sheet.name}: read in {_spelt(unit)}, {source} makes a typical session {typical_kwh:g} "
                "kWh, which is not a car's. Set --energy-unit to wh, kwh or mwh."
            )


def _spelt(unit: str) -> str:
    return unit.replace("w", "W").replace("m", "M")
