"""Read a charging log's sessions."""

from pathlib import Path

import numpy as np
import pandas as pd

from evagg_core.clock import DAY
from evagg_core.errors import InputError
from evagg_core.files.columns import find_header, read_table
from evagg_core.files.grid import grids
from evagg_core.files.log_checks import LARGEST_SESSION_KWH, Log
from evagg_core.files.log_columns import METERS, LogLayout
from evagg_core.files.log_details import detail_columns, with_details
from evagg_core.files.log_times import durations, wall_times
from evagg_core.files.sheet import Sheet
from evagg_core.files.units import amounts, spelt

_LEAST_PLAUSIBLE_KWH = 0.2  # for a log's largest session
_METERS_AGREE_KWH = 1


def read_sessions(path: Path, layout: LogLayout) -> Log:
    def found(names: list[str]) -> int:
        return sum(bool(role.candidates(names)) for role in layout.needed_roles(names))

    header = find_header(path, grids(path), found)
    columns = {role.name: role.column(path, header) for role in layout.needed_roles(header)}
    sheet = read_table(path, list(columns.values()), is_lenient=True)
    notes: list[str] = []
    details = detail_columns(sheet, layout, notes)
    # A name may have slipped into another column.
    sheet.is_private = "driver" in details or bool(LogLayout().role("driver").candidates(sheet.columns))
    arrivals, arrival_day = wall_times(sheet, columns["arrival"], layout)
    if "duration" in columns:
        departures = arrivals + durations(sheet, columns["duration"])
        ending = f"that plus {columns['duration']}"
    else:
        departures, departure_day = wall_times(sheet, ending := columns["departure"], layout)
        if arrival_day and arrival_day == departure_day:
            departures = departures.mask(departures < arrivals, departures + DAY)
    if "energy" in columns:
        energies_kwh, unit = amounts(sheet, source := columns["energy"], layout.energy_unit, "kwh")
    else:
        source = f"{columns['meter_stop']} less {columns['meter_start']}"
        energies_kwh, unit = _metered_kwh(
            sheet, columns["meter_start"], columns["meter_stop"], layout.energy_unit
        )
    reading = (
        f"arrival from {columns['arrival']}, departure from {ending}, energy from {source} in {spelt(unit)}"
    )
    if (reasons := sheet.reasons) and 2 * len(reasons) >= len(sheet):
        raise InputError(
            f"{next(iter(reasons.values()))} In all, {len(reasons):,} of {len(sheet):,} rows cannot be read. "
            f"Check that it is right to take {reading}."
        )
    _check_unit(sheet, energies_kwh[sheet.is_usable], source, unit)
    if "energy" in columns:
        notes += _meter_notes(sheet, energies_kwh, layout)
    sessions = pd.DataFrame({"arrival": arrivals, "departure": departures, "energy_kwh": energies_kwh})
    sessions, more = with_details(sheet, sessions, details, layout, notes)
    return Log(sessions.set_axis(sheet.row_numbers), reasons, reading + more, notes)


def _metered_kwh(sheet: Sheet, start: str, stop: str, given_unit: str | None) -> tuple[np.ndarray, str]:
    stop_kwh, unit = amounts(sheet, stop, given_unit, "wh")  # OCPP, which chargers report in, counts Wh
    return (stop_kwh - amounts(sheet, start, given_unit, unit)[0]).round(6), unit


def _meter_notes(sheet: Sheet, energies_kwh: np.ndarray, layout: LogLayout) -> list[str]:
    """Return a note if the log also has meter readings, and they give other energies."""
    starts, stops = (layout.role(name).candidates(sheet.columns) for name in METERS)
    if len(starts) != 1 or len(stops) != 1:
        return []
    metered_kwh, _ = _metered_kwh(sheet.lenient(), starts[0], stops[0], None)
    if not len(rows := np.flatnonzero(np.abs(metered_kwh - energies_kwh) > _METERS_AGREE_KWH)):
        return []
    at = rows[0]
    return [
        f"Warning: the meter readings disagree with the energy in {len(rows):,} row(s). In row "
        f"{sheet.row_numbers[at]} they give {metered_kwh[at]:g} kWh, not {energies_kwh[at]:g}. "
        f"To go by them, give --meter-start-column {starts[0]} --meter-stop-column {stops[0]}."
    ]


def _check_unit(sheet: Sheet, energies_kwh: np.ndarray, source: str, unit: str) -> None:
    if len(drawn_kwh := energies_kwh[energies_kwh > 0]):
        typical_kwh = np.median(drawn_kwh)
        if typical_kwh > LARGEST_SESSION_KWH / 2 or drawn_kwh.max() < _LEAST_PLAUSIBLE_KWH:
            raise InputError(
                f"{sheet.name}: read in {spelt(unit)}, {source} makes a typical session {typical_kwh:g} "
                "kWh, which is not a car's. Set --energy-unit to wh, kwh or mwh."
            )
