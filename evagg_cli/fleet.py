"""`evagg fleet`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from evagg_cli.log_flags import with_log_flags
from evagg_core import InputError

_NOT_CSV = (".xlsx", ".xls", ".json", ".gz", ".zip", ".parquet", ".toml")


@with_log_flags
def fleet(
    log: Annotated[
        Path | None, typer.Argument(help="A charging log. Without one, cars are generated.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The CSV to write. By default, standard output.")
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Let generated cars replace a site's own fleet file.")
    ] = False,
    cars: Annotated[
        int | None, typer.Option(min=0, max=100_000, help="How many to generate; 200 by default.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="For the generator; 0 by default.")] = None,
    capacity_kwh: Annotated[
        float | None, typer.Option(min=1, max=10_000, help="Each battery; 50, or 60 with a log.")
    ] = None,
    power_kw: Annotated[
        float | None,
        typer.Option(min=0.1, max=5000, help="The most a car draws; 50, or 7 where a log does not say."),
    ] = None,
    discharge_kw: Annotated[
        float | None,
        typer.Option(min=0, max=5000, help="The most it feeds back; its power, or 0 (one-way) with a log."),
    ] = None,
    **log_flags: Any,
) -> None:
    """Generate the paper's fleet, or build one from a charging log."""
    from evagg_core.output import replacing
    from evagg_core.settings import load_settings
    from evagg_core.settings.chargers import ROSTER_NAME
    from evagg_core.stays.fleet_file import fleet_csv, is_fleet_file
    from evagg_core.stays.logs import fleet_by_flags

    sizes = _given(capacity_kwh=capacity_kwh, power_kw=power_kw, discharge_kw=discharge_kw)
    for_generator = _given(cars=cars, seed=seed)
    for_log = _given(**log_flags)
    loaded = load_settings()
    if output is not None:
        own_fleets = [site.fleet for site in loaded.sites if site.fleet]
        _check_output(output, log, [] if log or replace else own_fleets)
    settings = loaded.sites[0]
    if log is None:
        from evagg_core.stays.generate import generate_fleet

        _refuse(for_log, "needs a charging log. Name one, or leave the flag out.")
        made = generate_fleet(max_incentive_usd=settings.max_incentive_usd, **for_generator, **sizes)
    else:
        _refuse(for_generator, "is for generated cars, and a log has its own. Leave the flag out.")
        # Where there is a gateway, a card gets the name that it will have there, and so keeps its history.
        hashed = None
        if (loaded.chargers / ROSTER_NAME).exists():
            from evagg_chargers.journal_tools import card_hasher

            hashed = card_hasher(loaded.chargers)
        made, account = fleet_by_flags(log, sizes | for_log, settings, hashed)
        print(account, file=sys.stderr)
    if output is None:
        sys.stdout.write(fleet_csv(made))
        return
    with replacing(output, "a fleet file", is_fleet_file):
        output.write_text(fleet_csv(made), encoding="utf-8")


def _given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _refuse(flags: dict[str, Any], problem: str) -> None:
    if flags:
        raise InputError(f"--{next(iter(flags)).replace('_', '-')} {problem}")


def _check_output(output: Path, log: Path | None, protected: list[Path]) -> None:
    if log is not None and _is_same(output, log):
        raise InputError(f"--output would overwrite the log {log}. Choose another file.")
    if any(_is_same(output, own) for own in protected):
        raise InputError(
            f"{output} is a site's own fleet. To make it from a charging log, name the log. "
            "To put generated cars in its place, add --replace."
        )
    if output.suffix.lower() in _NOT_CSV:
        raise InputError(f"A fleet is written as CSV, not {output.suffix}. End --output in .csv.")


def _is_same(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)
