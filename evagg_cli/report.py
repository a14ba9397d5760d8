"""`evagg report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    run: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A backtest's name, or live. Repeatable. By default, every run."),
    ] = None,
    output: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("report.html"),
) -> None:
    """Write one HTML file about one run, or several side by side. It opens offline."""
    from evagg_core.report import write_report
    from evagg_core.settings import load_settings
    from evagg_core.store import Store

    write_report(Store(load_settings().store), run or (), output)
    print(output.absolute())
