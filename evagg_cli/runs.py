"""`evagg runs` and `evagg report`: what the stored runs show."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from evagg_cli import options


def runs(
    delete: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Delete this backtest first. Repeatable.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """List the stored runs: which are stale or unfinished, and the settings in which they differ."""
    from evagg_cli.terminal import print_table
    from evagg_core.backtest.stale import STALE
    from evagg_core.backtest.stored import delete_runs, list_runs, settings_texts
    from evagg_core.files.grid import listed
    from evagg_core.store.tables.setup import LIVE

    store = options.store()
    if delete:
        delete_runs(store, delete)
        print(f"Deleted {', '.join(delete)}.", file=sys.stderr)
    stored = list_runs(store)
    if as_json:
        print(json.dumps({"runs": stored}, indent=2))
        return
    if not stored:
        print(f"The store {store.root} has no run. `evagg backtest` makes one.")
        return
    rows = []
    for run in stored:
        state = "live" if run["run"] == LIVE else "finished" if run["is_finished"] else "unfinished"
        about = [listed(run["sites"], 3), run["first_day"], run["last_day"]]
        differs = "; ".join(settings_texts(run["differs_in"]))
        rows.append([run["run"], *about, f"{state}, stale" if run["is_stale"] else state, differs])
    print_table(["Run", "Sites", "From", "To", "State", "Settings that differ"], rows, text_columns=6)
    if any(run["is_stale"] for run in stored):
        print(STALE)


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
