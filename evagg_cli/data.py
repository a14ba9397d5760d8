"""`evagg import` and `evagg ingest`: market data into the store."""

import sys
from collections.abc import Sequence
from datetime import tzinfo
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import typer

from evagg_core import InputError


def import_(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="CSV, JSON or xlsx; plain, gz or zip.")
    ],
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The zone of signal times that name none, such as UTC.")
    ] = None,
) -> None:
    """Store downloaded price, mileage and signal files. If any is bad, nothing is stored."""
    from evagg_core.clock import local_day
    from evagg_core.files.grid import listed
    from evagg_core.settings import load_settings
    from evagg_core.store import Store
    from tasks.importing import import_files

    zone = _zone(timezone) if timezone else None
    imported = import_files(Store(load_settings().store), files, zone=zone, progress=_say)
    rows = [
        (
            table.name,
            table.source,
            listed(table.nodes, 3),
            *(local_day(hour) if hour else "" for hour in (table.first_hour, table.last_hour)),
            table.hours,
            table.incomplete_hours,
        )
        for table in imported
    ]
    _print_columns(("file", "read as", "nodes", "from", "to", "hours", "incomplete"), rows)


def _zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"--timezone {name!r} is not a zone. Write it like UTC or America/Chicago."
        ) from None


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _print_columns(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print plain columns that are never wrapped or cut, with counts to the right."""
    widths = [max(len(str(cell)) for cell in column) for column in zip(header, *rows, strict=True)]
    sides = [">" if isinstance(cell, int) else "<" for cell in (rows or [header])[0]]
    for row in (header, *rows):
        cells = (f"{cell!s:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True))
        print("  ".join(cells).rstrip())
