"""What a user says of a charging log, under the names of the flags of `evagg fleet`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, ValidationError

from evagg_core.errors import InputError
from evagg_core.files.log_columns import METERS, LogLayout
from evagg_core.files.moments import zone_flag
from evagg_core.settings import SiteSettings
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.logs import Assumptions, fleet_from_log

_TIMES = ("arrival", "departure", "duration", "charging_time", "idle_time")
_ROLES = {f"{role}_column": role for role in (*_TIMES, *METERS, "energy", "power", "driver", "station")}


class _Flags(Assumptions):
    """All but those that name columns."""

    energy_unit: Literal["kwh", "wh", "mwh"] | None = None
    power_unit: Literal["kw", "w"] | None = None
    date_order: Literal["mdy", "dmy"] | None = None
    timezone: str | None = None
    utc: bool = False
    station: list[str] | str = Field(default_factory=list)


def fleet_by_flags(
    path: Path, flags: Mapping[str, Any], settings: SiteSettings, hashed: Callable[[str], str] | None = None
) -> tuple[Fleet, str]:
    """Return a log's fleet, and an account of how it was made. A flag that is None was not given."""
    given = {name: value for name, value in flags.items() if value is not None}
    columns = {role: str(given.pop(name)) for name, role in _ROLES.items() if name in given}
    try:
        own = _Flags(**given)
    except ValidationError as error:
        faults = "; ".join(f"{each['loc'][0]}: {each['msg']}" for each in error.errors())
        raise InputError(f"Bad option for the log. {faults}. `evagg fleet --help` lists them.") from None
    is_day_first = None if own.date_order is None else own.date_order == "dmy"
    stations = [own.station] if isinstance(own.station, str) else own.station
    layout = LogLayout(
        columns, own.energy_unit, zone_flag(own.timezone), own.utc, is_day_first, own.power_unit, stations
    )
    return fleet_from_log(path, layout, own, settings, hashed)
