"""`evagg assess`."""

import json
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import typer

from evagg_cli import options
from evagg_cli.log_flags import with_log_flags


@with_log_flags
def assess(
    log: Annotated[Path, typer.Argument(help="Your chargers' log of sessions, as it was exported.")],
    tariff: Annotated[
        list[str], typer.Option(metavar="FILE", help="A retail rate. Repeat it to rank several.")
    ],
    growth: Annotated[
        float, typer.Option(min=0.1, max=10, help="Answer for this many times the drivers.")
    ] = 1,
    assignments: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A site's setting. Repeatable.")
    ] = None,
    first: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="Leave out earlier days.")
    ] = None,
    last: Annotated[str | None, typer.Option("--to", metavar="DATE", help="Leave out later days.")] = None,
    output: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path(
        "assessment.html"
    ),
    as_json: options.AsJson = False,
    power_kw: Annotated[
        float | None, typer.Option(help="The most a car draws, where the log does not say; 7.")
    ] = None,
    capacity_kwh: Annotated[float | None, typer.Option(help="Each battery; 60.")] = None,
    **log_flags: Any,
) -> None:
    """Say what evagg would save a lot, from its charging log and its rate."""
    from evagg_core.assess.answers import answers
    from evagg_core.assess.assessment import Assessor, assessed_days, run_name, sites_by_rate
    from evagg_core.backtest.sweep import parse_sweep
    from evagg_core.clock import parse_day
    from evagg_core.errors import InputError
    from evagg_core.report.page import check_output, write_report
    from evagg_core.stays.growth import grown
    from evagg_core.stays.logs import fleet_by_flags
    from evagg_core.store import Store

    if not growth > 0:
        raise InputError("--growth must be a number, such as 2.")
    within = parse_day(first, "--from") if first else date.min, parse_day(last, "--to") if last else date.max
    sweep = parse_sweep([*(f"tariff={file}" for file in tariff), *(assignments or ())])
    check_output(output)
    with TemporaryDirectory(prefix="evagg-assess-") as folder:
        store = Store(Path(folder) / "store")
        sites = sites_by_rate("lot", Path(folder) / "fleet.csv", sweep, log_flags["timezone"])
        site, sizes = next(iter(sites.values())), {"power_kw": power_kw, "capacity_kwh": capacity_kwh}
        fleet, account = fleet_by_flags(log, log_flags | sizes, site.settings)
        print(account, end="\n\n", file=sys.stderr)
        fleet = fleet if growth == 1 else grown(fleet, growth, site.seed)
        with _progress() as progress:
            found = Assessor(store, *assessed_days(fleet, *within), progress).assess(fleet, sites)
        found |= {"growth": growth, "has_building": bool(site.building_load), "page": str(output.absolute())}
        said = answers(found)
        if as_json:
            print(json.dumps(found, indent=2))
        else:
            _print(said, found)
        said["How was the log read?"] = account.splitlines()
        write_report(store, [run_name(rate["tariff"]) for rate in found["rates"]], output, answers=said)
    print(f"\nThe page: {found['page']}", file=sys.stderr if as_json else sys.stdout)


def _print(said: dict[str, list[str]], found: dict[str, Any]) -> None:
    from evagg_cli.summary import print_months

    for question, sentences in said.items():
        lines = (
            textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="    ") for text in sentences
        )
        print(question, *lines, sep="\n", end="\n\n")
    print_months({"sites": [rate | {"site": rate["tariff"]} for rate in found["rates"]]}, "Rate")


@contextmanager
def _progress() -> Iterator[Callable[[str, int], Callable[[], object]]]:
    """Show a bar for each step on a terminal, and a line for it elsewhere."""
    from rich.markup import escape

    from evagg_core.backtest.workers import progress_bars
    from evagg_core.text import one_line

    with progress_bars("days") as bars:

        def begin(step: str, days: int) -> Callable[[], object]:
            if bars.disable:
                print(f"{step}: {days} days", file=sys.stderr, flush=True)
            return partial(bars.advance, bars.add_task(escape(one_line(step)), total=days))

        yield begin
