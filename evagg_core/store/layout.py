"""Where a table's rows live: table/run_dir=…/site_dir=…/month=…/data.parquet."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa

from evagg_core.store.keys import codes
from evagg_core.store.schema import Table

FILE_NAME = "data.parquet"
_PERIOD_UNITS = {"year": "datetime64[Y]", "month": "datetime64[M]", "day": "datetime64[D]"}
_PERIOD_NAMES = {"year": r"\d{4}", "month": r"\d{4}-\d\d", "day": r"\d{4}-\d\d-\d\d"}


def safe_name(text: str) -> str:
    """Return a file name that is readable, safe on any system, and this text's alone.

    The text itself stays in a column, because readers would turn a folder `site=007` into the number 7.
    """
    slug = re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:48]
    return f"{slug or 'x'}-{hashlib.sha256(text.encode()).hexdigest()[:10]}"


def folder(column: str, value: str) -> str:
    return f"{column}_dir={safe_name(value)}"


def split(table: Table, rows: pa.Table) -> Iterator[tuple[Path, pa.Table]]:
    """Yield each file that `rows` belong in, relative to the store, with its rows."""
    places = rows.select(table.folders)
    if table.period:
        unit, column = table.period
        periods = rows[column].to_numpy().astype(_PERIOD_UNITS[unit])
        places = places.append_column(unit, pa.array(periods.astype(np.int64)))
    homes = codes(places.column_names, places)
    order, ends = np.argsort(homes, kind="stable"), np.bincount(homes).cumsum()
    for own in np.split(order, ends[:-1]) if rows else ():
        levels = [folder(name, rows[name][own[0]].as_py()) for name in table.folders]
        if table.period:
            levels.append(f"{unit}={periods[own[0]]}")
        yield Path(table.name, *levels, FILE_NAME), rows if len(ends) == 1 else rows.take(own)


def files(
    root: Path, table: Table, equals: Mapping[str, object], start: date | None = None, end: date | None = None
) -> list[Path]:
    """List the files that can hold rows with these column values, from `start` to `end`."""
    folders, patterns = [root / table.name], level_patterns(table)
    for column, pattern in zip(table.folders, patterns, strict=False):
        if isinstance(value := equals.get(column), str):
            folders = [parent / folder(column, value) for parent in folders]
        else:
            folders = [parent / name for parent in folders for name in _names(parent, pattern)]
    if table.period:
        # Days pile up without end, so they are sifted as names, which cost far less than paths.
        first, last = (_period(table.period[0], bound) for bound in (start or date.min, end or date.max))
        folders = [
            parent / name
            for parent in folders
            for name in _names(parent, patterns[-1])
            if first <= name <= last
        ]
    return [path / FILE_NAME for path in folders if (path / FILE_NAME).exists()]


def level_patterns(table: Table) -> list[str]:
    """Return what the folders at each level are called. Any other, such as a copy, is no part of it."""
    patterns = [f"{column}_dir=[a-z0-9-]+-[0-9a-f]{{10}}" for column in table.folders]
    return patterns + ([f"{table.period[0]}={_PERIOD_NAMES[table.period[0]]}"] if table.period else [])


def _names(parent: Path, pattern: str) -> list[str]:
    try:
        return sorted(filter(re.compile(pattern).fullmatch, os.listdir(parent)))  # noqa: PTH208
    except (FileNotFoundError, NotADirectoryError):
        return []


def _period(unit: str, moment: date) -> str:
    day = moment.astimezone(UTC).date() if isinstance(moment, datetime) else moment
    return f"{unit}={np.datetime64(day).astype(_PERIOD_UNITS[unit])}"
