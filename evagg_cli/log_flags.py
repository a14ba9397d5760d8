"""The flags that say how to read a charging log, for every command that takes one."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

_FLAGS: dict[str, tuple[Any, str]] = {
    "arrival_column": (str, "when cars plugged in"),
    "departure_column": (str, "when they unplugged"),
    "duration_column": (str, "how long they stayed, if there is no departure"),
    "driver_column": (str, "the card, user or driver"),
    "power_column": (str, "each session's most power"),
    "power_unit": (Literal["kw", "w"], "by default from the column's name, or kW"),
    "charging_time_column": (str, "how long each car drew, if there is no power"),
    "idle_time_column": (str, "how long each car sat without drawing, if there is no power"),
    "station_column": (str, "each session's charger"),
    "station": (list[str], "only the chargers of this pattern, such as 'AG-1F*'. Repeatable"),
    "energy_column": (str, "the energy delivered"),
    "meter_start_column": (str, "the meter's reading on arrival, if there is no energy"),
    "meter_stop_column": (str, "its reading on departure"),
    "energy_unit": (
        Literal["kwh", "wh", "mwh"],
        "by default from the column's name; or kWh, and Wh for a meter",
    ),
    "date_order": (Literal["mdy", "dmy"], "for dates like 5/1/2019, if the log cannot show it"),
    "timezone": (str, "the site's zone, for times in UTC or with an offset"),
    "utc": (bool, "times that name no zone are in UTC"),
    "departure_soc_pct": (float, "the charge that cars leave with; 90"),
}
_METAVARS = {"station": "PATTERN", "timezone": "ZONE"}


def with_log_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags in place of its `**log_flags`. One that is not given is None."""
    signature = inspect.signature(command)
    parameters = list(signature.parameters.values())[:-1]
    for name, (kind, meaning) in _FLAGS.items():
        option = typer.Option(
            f"--{name.replace('_', '-')}",
            case_sensitive=False,
            metavar=_METAVARS.get(name),
            help=f"Of a log: {meaning}.",
        )
        annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )
    command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return command
