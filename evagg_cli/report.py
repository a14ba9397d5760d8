"""`evagg report`."""

from pathlib import Path
from typing import Annotated

import typer

from evagg_cli import options


def report(
    run: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A backtest's name, or live. Repeatable. By default, every run."),
    ] = None,
    site: options.Sites = None,
    first: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="The first day, in Eastern time.")
    ] = None,
    last: Annotated[str | None, typer.Option("--to", metavar="DATE", help="The last day, included.")] = None,
    output: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("report.html"),
) -> None:
    """Write one HTML file about one run, or several side by side. It opens offline."""
    from evagg_core import write_report

    print(write_report(output, runs=run or (), sites=site or (), first_day=first, last_day=last))
