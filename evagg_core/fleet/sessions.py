"""Read a charging log's sessions. Only times and energies are taken, so nothing personal is kept."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from evagg_core.clock import DAY
from evagg_core.errors import InputError
from evagg_core.files import Sheet, read_table
from evagg_core.fleet.log_columns import LogLayout, find_columns
from evagg_core.fleet.log_times import wall_times

LARGEST_SESSION_KWH = 1000

_KWH_PER_UNIT = {"kwh": 1.0, "wh": 0.001, "mwh": 1000.0}
_LEAST_PLAUSIBLE_KWH = 0.2  # for a log's largest session


@dataclass(frozen=True)
class Log:
    sessions: pd.DataFrame  # `arrival`, `departure` and `energy_kwh` by row number; on the site's own clock
    unreadable: dict[int, str]  # why, by row number
    reading: str  # which columns were taken


def read_sessions(path: Path, layout: LogLayout) -> Log:
    columns = find_columns(path, layout)
    sheet = read_table(path, list(columns.values()), is_lenient=True)
    arrivals, arrival_day = wall_times(sheet, columns["arrival"], layout)
    departures, departure_day = wall_times(sheet, columns["departure"], layout)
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
