"""Read a charging log's sessions."""

from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from evagg_core.clock import DAY
from evagg_core.errors import InputError
from evagg_core.files.columns import Refusals, find_header, find_table
from evagg_core.files.grid import grids
from evagg_core.files.log_checks import LARGEST_SESSION_KWH, Log
from evagg_core.files.log_columns import METERS, LogLayout
from evagg_core.files.log_details import check_power_unit, detail_columns, with_details
from evagg_core.files.log_times import durations, wall_times
from evagg_core.files.sheet import Sheet
from evagg_core.files.text import sample
from evagg_core.files.units import amounts, spelt

_LEAST_PLAUSIBLE_KWH = 0.2  # for a log's largest session
_METERS_AGREE_KWH = 1
_RISES_TO_SHOW_A_REGISTER = 12


def read_sessions(path: Path, layout: LogLayout) -> Log:
    """Return every row of a log. A refusal names all the flags that it needs."""
    refusals, notes = Refusals(), list[str]()
    sheet, columns = _find_columns(path, layout, refusals)
    details = detail_columns(sheet, layout, refusals, notes)
    # A name may have slipped into another column.
    sheet.is_private = "driver" in details or bool(LogLayout().role("driver").candidates(sheet.columns))
    if "arrival" in columns:
        with refusals.gathering():
            arrivals = wall_times(sheet, columns["arrival"], layout)
    if "energy" in columns or columns.keys() >= set(METERS):
        with refusals.gathering():
            energies_kwh, source = _energies_kwh(sheet, columns, layout)
    if "power" in details:
        with refusals.gathering():
            check_power_unit(sheet, details["power"], layout)
    refusals.check()

    if "duration" in columns:
        departures = arrivals.walls + durations(sheet, columns["duration"])
        ending = f"that plus {columns['duration']}"
    else:
        ending = columns["departure"]
        departures, day_column, _ = wall_times(sheet, ending, layout)
        if day_column and day_column == arrivals.day_column:
            departures = departures.mask(departures < arrivals.walls, departures + DAY)
    reading = f"arrival from {columns['arrival']}, departure from {ending}, energy from {source}"
    sessions = pd.DataFrame({"arrival": arrivals.walls, "departure": departures, "energy_kwh": energies_kwh})
    sessions, more = with_details(sheet, sessions, details, layout, notes)
    if "energy" in columns:
        notes += _check_against_meters(sheet, sessions, layout)
    if (reasons := sheet.reasons) and 2 * len(reasons) >= len(sheet):
        raise InputError(
            f"{next(iter(reasons.values()))} In all, {len(reasons):,} of {len(sheet):,} rows cannot be read. "
            f"Check that it is right to take {reading}."
        )
    return Log(sessions.set_axis(sheet.row_numbers), reasons, reading + more, notes, arrivals.were_utc)


def _find_columns(path: Path, layout: LogLayout, refusals: Refusals) -> tuple[Sheet, dict[str, str]]:
    """Return the log's table, and by role those of the needed columns that it has."""

    def found(names: list[str]) -> list[list[str]]:
        return [role.candidates(names) for role in layout.needed_roles(names)]

    tables = list(grids(path))
    header = find_header(path, tables, lambda names: sum(map(bool, found(names))))
    sheet = find_table(tables, set([*chain(*found(header))] or header).issubset, is_lenient=True)
    assert sheet is not None, "the header is of one of these tables"
    # A column of plain numbers may be named like a time, as ConnectedTime is.
    worded = [name for place, name in enumerate(sheet.columns) if not _is_numeric(sheet.spellings(place))]
    columns = {}
    for role in layout.needed_roles(header):
        is_worded = role.name in ("arrival", "departure") and role.candidates(worded)
        with refusals.gathering():
            columns[role.name] = role.column(path, worded if is_worded else header)
    return sheet, columns


def _is_numeric(texts: pd.Series) -> bool:
    return bool(sample(texts).str.fullmatch(r"[\d.,]+").all())


def _energies_kwh(sheet: Sheet, columns: dict[str, str], layout: LogLayout) -> tuple[np.ndarray, str]:
    """Return each session's energy, and words for where it came from."""
    if "energy" in columns:
        source = columns["energy"]
        energies_kwh, unit = amounts(sheet, source, layout.energy_unit, "kwh")
    else:
        start, stop = (columns[name] for name in METERS)
        source = f"{stop} less {start}"
        energies_kwh, unit = _metered_kwh(sheet, start, stop, layout.energy_unit)
    drawn_kwh = energies_kwh[sheet.is_usable & (energies_kwh > 0)]
    if len(drawn_kwh):
        typical_kwh = np.median(drawn_kwh)
        if typical_kwh > LARGEST_SESSION_KWH / 2 or drawn_kwh.max() < _LEAST_PLAUSIBLE_KWH:
            raise InputError(
                f"{sheet.name}: read in {spelt(unit)}, {source} makes a typical session {typical_kwh:g} "
                "kWh, which is not a car's. Set --energy-unit to wh, kwh or mwh."
            )
    return energies_kwh, f"{source} in {spelt(unit)}"


def _metered_kwh(sheet: Sheet, start: str, stop: str, given_unit: str | None) -> tuple[np.ndarray, str]:
    stop_kwh, unit = amounts(sheet, stop, given_unit, "wh")  # OCPP, which chargers report in, counts Wh
    return (stop_kwh - amounts(sheet, start, given_unit, unit)[0]).round(6), unit


def _check_against_meters(sheet: Sheet, sessions: pd.DataFrame, layout: LogLayout) -> list[str]:
    """Reject energies that are a meter's running total, and return a note if its readings give others."""
    energies_kwh = sessions["energy_kwh"].to_numpy()
    cure = "Give each session's own energy, or if this is it, name its column with --energy-column."
    is_doubted = "energy" not in layout.columns
    if is_doubted and _only_rises(sessions, _RISES_TO_SHOW_A_REGISTER):
        raise InputError(f"{sheet.name}: the energy only rises, as a meter's running total does. {cure}")
    starts, stops = (layout.role(name).candidates(sheet.columns) for name in METERS)
    if len(starts) != 1 or len(stops) != 1:
        return []
    metered_kwh, _ = _metered_kwh(sheet.lenient(), starts[0], stops[0], None)
    # A program that misses the first reading takes it as 0.
    stop_kwh, _ = amounts(sheet.lenient(), stops[0], None, "wh")
    if is_doubted and _only_rises(sessions.assign(energy_kwh=stop_kwh), 2):
        is_total = np.isnan(metered_kwh) & np.isclose(stop_kwh, energies_kwh)
        sheet.reject(is_total, f"its energy is the meter's running total, {stops[0]}. {cure}")
    if not len(rows := np.flatnonzero(np.abs(metered_kwh - energies_kwh) > _METERS_AGREE_KWH)):
        return []
    at = rows[0]
    return [
        f"Warning: the meter readings disagree with the energy in {len(rows):,} row(s). In row "
        f"{sheet.row_numbers[at]} they give {metered_kwh[at]:g} kWh, not {energies_kwh[at]:g}. "
        f"To go by them, give --meter-start-column {starts[0]} --meter-stop-column {stops[0]}."
    ]


def _only_rises(sessions: pd.DataFrame, least_count: int) -> bool:
    """Say whether the energy at each charger keeps rising from one session to the next."""
    in_order = sessions[["arrival", "station", "energy_kwh"]].sort_values("arrival", kind="stable")
    rises_kwh = in_order.groupby("station")["energy_kwh"].diff().dropna()
    return (rises_kwh > 0).sum() >= max(least_count, 0.8 * len(rises_kwh)) and (rises_kwh < 0).mean() < 0.05
