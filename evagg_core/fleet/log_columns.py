"""Find which of a charging log's columns hold its times and its energy."""

import re
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

from evagg_core.errors import InputError
from evagg_core.files import column_name, grids
from evagg_core.files.grid import listed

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

    arrival: str | None = None
    departure: str | None = None
    energy: str | None = None
    energy_unit: str | None = None
    zone: tzinfo | None = None
    is_utc: bool = False
    is_day_first: bool | None = None
    meter_start: str | None = None
    meter_stop: str | None = None


def find_columns(path: Path, layout: LogLayout) -> dict[str, str]:
    """Return the columns for `arrival`, `departure`, and either `energy` or the two meter readings."""
    given = {role: column_name(name) for role in _USUAL_NAMES if (name := getattr(layout, role)) is not None}
    is_meter_named = any(role in given for role in _METERS)
    if is_meter_named and "energy" in given:
        raise InputError("Energy comes from --energy-column or from two meter columns. Leave one out.")

    def candidates(header: list[str], role: str) -> list[str]:
        if role in given:
            return [name for name in header if name == given[role]]
        found = [name for name in header if re.fullmatch(_USUAL_NAMES[role], name.replace("_", ""))]
        # A date beside its time of day is one moment, not two candidates.
        return [name for name in found if not any(name == day_name(other) for other in found)]

    def roles(header: list[str]) -> tuple[str, ...]:
        has_energy = "energy" in given or candidates(header, "energy")
        has_meters = all(candidates(header, role) for role in _METERS)
        is_metered = is_meter_named or (has_meters and not has_energy)
        return ("arrival", "departure", *(_METERS if is_metered else ["energy"]))

    def likeness(header: list[str]) -> tuple[int, int]:
        found = sum(bool(candidates(header, role)) for role in roles(header))
        return found, sum(name[:1].isalpha() for name in header)

    rows = (
        [column_name(cell) for cell in cells if cell] for grid in grids(path) for cells, _ in grid.heads()
    )
    if not (header := max(rows, key=likeness, default=[])):
        raise InputError(f"{path} is empty. A log needs a header row, and arrival, departure and energy.")
    columns = {}
    for role in roles(header):
        found = list(dict.fromkeys(candidates(header, role)))
        if len(found) != 1:
            problem = f"could be {' or '.join(found)}" if found else f"is not among {listed(header, 40)}"
            sought = f" {given[role]!r}" if role in given else ""
            flag = f"--{role.replace('_', '-')}-column"
            if role == "energy" and not found:
                flag += ", or name two readings with --meter-start-column and --meter-stop-column"
            raise InputError(
                f"{path}: the {role.replace('_', ' ')} column{sought} {problem}. Name it with {flag}."
            )
        columns[role] = found[0]
    return columns


def day_name(column: str) -> str | None:
    """Return the name of the date column that would go with a time of day: start_date for start_time."""
    return column.replace("time", "date") if "time" in column and "date" not in column else None
