"""The columns of a charging log: their usual names, and those that the user gives."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo

from evagg_core.errors import InputError
from evagg_core.files.columns import Role

METERS = ("meter_start", "meter_stop")

_WHEN = r"(at|date|time|hour|datetime|timestamp)?(utc|gmt|local)?"
_SESSION = r"(utc)?(session|transaction)?"
_READING = r"(meter(value|reading)?|value|reading)"
_ID = r"(id|uid|number|no)?"
_DECLARED = r"(declared|estimated|requested|expected|planned)"
_SPAN = r"(hhmm(ss)?|s|secs?|seconds|mins?|minutes|h|hrs?|hours)"
# Matched against a column's name less its spaces and marks. A role's later patterns are for rarer names.
_NAMES = {
    "arrival": [
        rf"{_SESSION}(arrival|arrived|start|started|begin|connect(ion|ed)?|plugin){_WHEN}",
        rf"(created|charg(e|ing)start(ed)?){_WHEN}",
    ],
    "departure": [
        rf"{_SESSION}(departure|departed|end|ended|stop|disconnect(ion|ed)?|plugout|unplug(ged)?){_WHEN}",
        rf"(finished|charg(e|ing)(end|ended|stop)){_WHEN}",
    ],
    "duration": [rf"(total|session|connection|connected|parking|stay)?duration{_SPAN}?"],
    "energy": [
        r"(total|delivered)?(energy|[km]?wh)(total|delivered|consumed)?([km]?wh)?",
        r"(energy(added|charged|session)|(charged|session)energy)([km]?wh)?|session[km]?wh",
    ],
    "meter_start": [rf"(start{_READING}|{_READING}start)([km]?wh)?"],
    "meter_stop": [rf"((stop|end){_READING}|{_READING}(stop|end))([km]?wh)?"],
    "driver": [
        rf"(card|chargecard|startcard|rfid(card|tag)?|(ocpp)?idtag|(id)?token){_ID}",
        rf"(user|driver|customer)({_ID}|name|email)",
        r"(ev|vehicle|car)id.?",
    ],
    "declared_departure": [rf"{_DECLARED}departure{_WHEN}"],
    "declared_energy": [rf"{_DECLARED}(energy|k?wh|energyk?wh)|(energy|k?wh){_DECLARED}(k?wh)?"],
    "power": [
        r"(session)?(max|maximum|peak|rated)(charge|charging|charger)?((power|demand)(k?w)?|k?w)|powermax(k?w)?",
        r"(charge|charging|charger)?power(k?w)?",
    ],
    "charging_time": [rf"(session|total|active)?charg(e|ing)((time|duration){_SPAN}?|{_SPAN})"],
    "idle_time": [rf"(session|total)?idle((time|duration){_SPAN}?|{_SPAN})"],
    "station": [
        rf"(charger|(charging)?station|chargebox|charg(e|ing)point){_ID}",
        r"(charger|(charging)?station|charg(e|ing)point)name",
        rf"evse{_ID}",
    ],
}
_OTHER_WAYS = {
    "departure": ", or name the length of the stay with --duration-column",
    "energy": ", or name two readings with --meter-start-column and --meter-stop-column",
}
_LENGTH = r"(?i)duration|length|charg(e|ing).?time"


@dataclass(frozen=True)
class LogLayout:
    """What the user says of a log. A column left unnamed is sought by its usual names."""

    columns: dict[str, str] = field(default_factory=dict)  # by role, such as "meter_start"
    energy_unit: str | None = None
    zone: tzinfo | None = None
    is_utc: bool = False
    is_day_first: bool | None = None
    power_unit: str | None = None
    stations: Sequence[str] = ()  # shell patterns; with none, every station is kept

    def __post_init__(self) -> None:
        if "energy" in self.columns and self.columns.keys() & METERS:
            raise InputError("Energy comes from --energy-column or from two meter columns. Leave one out.")
        if {"departure", "duration"} <= self.columns.keys():
            raise InputError("A stay ends by --departure-column or by --duration-column. Leave one out.")
        name = self.columns.get("departure", "")
        if re.search(_LENGTH, name) and "end" not in name.lower():
            raise InputError(f"{name} is a length of time, not a departure. Name it with --duration-column.")

    def role(self, name: str) -> Role:
        flag = f"--{name.replace('_', '-')}-column{_OTHER_WAYS.get(name, '')}"
        return Role(name, [*map(_spelt_like, _NAMES[name])], self.columns.get(name), flag)

    def needed_roles(self, header: list[str]) -> list[Role]:
        """Return the roles of arrival, departure or duration, and energy or two meter readings."""
        arrival, departure, duration, energy = map(self.role, ("arrival", "departure", "duration", "energy"))
        meters = [*map(self.role, METERS)]
        lacks_departure = departure.named is None and not departure.candidates(header)
        is_timed = duration.named is not None or (lacks_departure and duration.candidates(header))
        lacks_energy = energy.named is None and not any(map(energy.is_usual, header))
        is_metered = self.columns.keys() & METERS or (
            lacks_energy and all(m.candidates(header) for m in meters)
        )
        return [arrival, duration if is_timed else departure, *(meters if is_metered else [energy])]


def _spelt_like(pattern: str) -> Callable[[str], object]:
    return lambda name: re.fullmatch(pattern, name.replace("_", ""))
