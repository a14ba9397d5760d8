"""`evagg report`."""

from datetime import date
from pathlib import Path
from typing import Annotated

import typer


def report(
    run: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A backtest's name, or live. Repeatable. By default, every run."),
    ] = None,
    site: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this site. Repeatable.")
    ] = None,
    first: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="The first day, in Eastern time.")
    ] = None,
    last: Annotated[str | None, typer.Option("--to", metavar="DATE", help="The last day, included.")] = None,
    output: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("report.html"),
) -> None:
    """Write one HTML file about one run, or several side by side. It opens offline."""
    from evagg_core.clock import parse_day
    from evagg_core.report import Selection, write_report
    from evagg_core.settings import load_settings
    from evagg_core.store import Store

    first_day = date.min if first is None else parse_day(first, "--from")
    last_day = date.max if last is None else parse_day(last, "--to")
    write_report(Store(load_settings().store), run or (), output, Selection(site or (), first_day, last_day))
    print(output.absolute())
