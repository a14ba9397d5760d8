"""Flags that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

if TYPE_CHECKING:
    from evagg_core.store import Store

Policy = Annotated[str | None, typer.Option(help="adaptive, paper or base.")]
Rules = Annotated[str | None, typer.Option(help="pjm or paper.")]
Node = Annotated[str | None, typer.Option(help="The pricing node, such as PJM-RTO.")]
FleetFile = Annotated[Path | None, typer.Option("--fleet", help="A fleet file.")]
Sites = Annotated[list[str] | None, typer.Option("--site", help="Only this site. Repeatable.")]
Incentive = Annotated[
    float | None,
    typer.Option("--incentive", metavar="USD", help="Activate every working day at this incentive."),
]
FirstDay = Annotated[str, typer.Option("--from", metavar="DATE", help="The first day, in Eastern time.")]
LastDay = Annotated[str, typer.Option("--to", metavar="DATE", help="The last day, included.")]
Run = Annotated[str, typer.Option(metavar="NAME", help="`live`, or a backtest's name.")]
Format = Annotated[Literal["table", "csv", "json"], typer.Option("--format", help="How to print the rows.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def store() -> "Store":
    from evagg_core.settings import load_settings
    from evagg_core.store import Store

    return Store(load_settings().store)


def overrides(fleet: Path | None = None, **flags: object) -> dict[str, object]:
    """Return the flags that were given, in a form that Prefect can store as a flow's parameters."""
    flags["fleet"] = str(fleet.absolute()) if fleet else None
    return {name: value for name, value in flags.items() if value is not None}
