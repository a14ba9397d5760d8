"""`evagg fleet`."""

import sys
from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import typer

from evagg_core import InputError

_LOG = "With a log"


def fleet(
    log: Annotated[
        Path | None, typer.Argument(help="A charging log. Without one, cars are generated.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="By default, standard output.")
    ] = None,
    cars: Annotated[int | None, typer.Option(min=0, help="How many to generate; 200 by default.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="For the generator.")] = 0,
    capacity_kwh: Annotated[float | None, typer.Option(min=1, max=1e4, help="50, or 60 with a log.")] = None,
    power_kw: Annotated[float | None, typer.Option(min=0.1, max=5e3, help="50, or 7 with a log.")] = None,
    discharge_kw: Annotated[
        float | None,
        typer.Option(min=0, max=5e3, help="0 is one-way. By default the power, or 0 with a log."),
    ] = None,
    departure_soc_pct: Annotated[
        float, typer.Option(min=2, max=100, help=f"{_LOG}: what cars leave with.")
    ] = 90,
    arrival_column: Annotated[str | None, typer.Option(help=f"{_LOG}: when cars plugged in.")] = None,
    departure_column: Annotated[str | None, typer.Option(help=f"{_LOG}: when they unplugged.")] = None,
    energy_column: Annotated[str | None, typer.Option(help=f"{_LOG}: the energy delivered.")] = None,
    energy_unit: Annotated[
        Literal["kwh", "wh", "mwh"] | None,
        typer.Option(case_sensitive=False, help=f"{_LOG}: by default from the column's name, or else kWh."),
    ] = None,
    timezone: Annotated[str | None, typer.Option(help=f"{_LOG}: the site's zone, for times in UTC.")] = None,
) -> None:
    """Generate the paper's fleet, or build one from a charging log."""
    from evagg_core.fleet.files import fleet_csv
    from evagg_core.fleet.generate import generate_fleet
    from evagg_core.fleet.logs import Assumptions, LogLayout, fleet_from_log
    from evagg_core.settings import load_settings

    terms = load_settings().sites[0]
    sizes = {"capacity_kwh": capacity_kwh, "power_kw": power_kw, "discharge_kw": discharge_kw}
    given = {name: value for name, value in sizes.items() if value is not None}
    if log is None:
        made = generate_fleet(
            200 if cars is None else cars, seed, max_incentive_usd=terms.max_incentive_usd, **given
        )
    else:
        if cars is not None:
            raise InputError("A log says how many cars came. Leave out --cars.")
        if output and output.resolve() == log.resolve():
            raise InputError(f"--output would overwrite the log {log}. Choose another file.")
        layout = LogLayout(arrival_column, departure_column, energy_column, energy_unit, _zone(timezone))
        assumed = Assumptions(departure_soc_pct=departure_soc_pct, efficiency=terms.efficiency, **given)
        made, counts = fleet_from_log(log, layout, assumed)
        lines = [f"{count:>7,} {what}" for what, count in counts.items()]
        lines.append(
            f"Assumed, as a log does not say: {assumed.capacity_kwh:g} kWh batteries that leave at "
            f"{assumed.departure_soc_pct:g}%, chargers that draw {assumed.power_kw:g} kW and feed back "
            f"{assumed.discharge_kw:g} kW, departures declared on arrival, and no response to an incentive."
        )
        print("\n".join(lines), file=sys.stderr)
    if output is None:
        sys.stdout.write(fleet_csv(made))
        return
    try:
        output.write_text(fleet_csv(made), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error.strerror}. Choose another --output.") from None


def _zone(name: str | None) -> ZoneInfo | None:
    try:
        return ZoneInfo(name) if name else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"Unknown --timezone {name!r}. Use a name such as America/New_York.") from None
