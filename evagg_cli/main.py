"""The `evagg` program. Command modules import heavy libraries inside their commands, to start fast."""

import atexit
import gc
import io
import os
import sys
from typing import Annotated

import typer

from evagg_cli import (
    backtest,
    bill,
    chargers,
    check,
    data,
    demo,
    deploy,
    explain,
    export,
    fleet,
    init,
    month_end,
    orders,
    pause,
    query,
    report,
    runs,
    serve,
    status,
    steps,
)
from evagg_cli.terminal import printable_streams
from evagg_core import EvaggError, InputError, __version__
from evagg_core.text import printable

_OBJECTS_BETWEEN_COLLECTIONS = 50_000

app = typer.Typer(
    help="Bid parked electric cars into PJM's energy and regulation markets.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo.demo)
app.command()(init.init)
app.command("import")(data.import_)
app.command()(data.ingest)
app.command()(fleet.fleet)
app.command()(steps.plan)
app.command()(steps.hour)
app.command()(serve.serve)
app.command()(deploy.deploy)
app.command()(pause.pause)
app.command()(pause.resume)
app.command()(status.status)
app.command()(explain.explain)
app.command()(check.check)
app.command()(month_end.close)
app.command()(month_end.reconcile)
app.command()(backtest.backtest)
app.command()(runs.runs)
app.command(context_settings={"ignore_unknown_options": True})(query.query)  # SQL may start with `--`
app.command()(export.export)
app.command()(report.report)
app.command()(bill.bill)
app.command()(orders.rank_orders)
app.add_typer(chargers.app, name="chargers")


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"evagg {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Settings come from evagg.toml (or EVAGG_CONFIG), then EVAGG_* variables, then flags."""


def main() -> None:
    # The matrices here are tiny, and BLAS threads only fight the worker processes for cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # No Python that evagg starts may take a file in the working folder, such as tasks.py, for a module.
    os.environ["PYTHONSAFEPATH"] = "1"
    # The libraries' million objects are not garbage, and searching them costs a second at each end.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may have letters that the locale lacks
    try:
        with printable_streams():
            app()
    except EvaggError as error:
        print(printable(f"evagg: {error}"), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        # A reader such as `head` has gone; Python would complain again while flushing at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
