"""The `evagg` program. Command modules import heavy libraries inside their commands, to start fast."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from evagg_cli import (
    assess,
    backtest,
    bill,
    chargers,
    check,
    data,
    demo,
    deploy,
    explain,
    fleet,
    init,
    month_end,
    orders,
    pause,
    query,
    runs,
    serve,
    status,
    steps,
)
from evagg_cli.terminal import printable_streams
from evagg_core import EvaggError, InputError, __version__
from evagg_core.text import printable

_OBJECTS_BETWEEN_COLLECTIONS = 50_000

_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "To begin": [assess.assess, demo.demo, init.init, fleet.fleet],
    "For operators": [
        status.status,
        check.check,
        explain.explain,
        pause.pause,
        pause.resume,
        serve.serve,
        deploy.deploy,
        init.systemd,
        steps.plan,
        steps.hour,
    ],
    "For data engineers": [data.ingest, data.import_, query.query, query.export],
    "For analysts": [backtest.backtest, runs.runs, runs.report, orders.rank_orders],
    "For the lot's owner": [bill.bill, month_end.close, month_end.reconcile],
}


class _GroupedHelp(TyperGroup):
    """Lists the commands by who uses them, each with the whole first sentence of its help."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            row = f"{name:<11}", command.get_short_help_str(limit=sys.maxsize)
            groups.setdefault(command.rich_help_panel, []).append(row)  # type: ignore[attr-defined]
        for title, rows in groups.items():
            with formatter.section(title):
                formatter.write_dl(rows)


app = typer.Typer(
    cls=_GroupedHelp,
    help="Bid parked electric cars into PJM's markets, and cut their lot's retail bill.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _group, _commands in _COMMANDS.items():
    for _command in _commands:
        app.command(
            _command.__name__.rstrip("_").replace("_", "-"),
            rich_help_panel=_group,
            context_settings={"ignore_unknown_options": _command is query.query},  # SQL may start with `--`
        )(_command)
app.add_typer(chargers.app, name="chargers", rich_help_panel="For operators")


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
