"""Read what comes from PJM: a downloaded file, recognised by its contents, or a reply of Data Miner's."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

from evagg_core.errors import InputError
from evagg_core.files import Grid, Sheet, column_name, grids, sheet_of_records
from evagg_core.files.grid import listed
from evagg_core.pjm import feeds
from evagg_core.pjm.gridstatus import as_feeds, is_gridstatus
from evagg_core.pjm.hours import to_hours
from evagg_core.pjm.intervals import read_intervals
from evagg_core.pjm.regulation import named_prices
from evagg_core.pjm.signal_files import is_slow_tab, read_samples
from evagg_core.settings.ingest import RegulationNames

_ROWS_NAMED = 3
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Download:
    """One table of a downloaded file, and the feed that it was read as."""

    name: str
    source: str
    rows: pd.DataFrame  # samples if the source is `signal_samples`, otherwise hours


def read_download(
    path: Path, zone: tzinfo | None = None, names: RegulationNames | None = None
) -> Iterator[Download]:
    """Yield each table of the file in turn, so that an archive of any length takes the memory of one."""
    for _, tables in groupby(grids(path), key=lambda grid: grid.workbook or grid.name):
        yield from _read_tabs(list(tables), zone, names or {})


def read_reply(rows: Sequence[Mapping[str, Any]], feed: feeds.Feed, names: RegulationNames) -> pd.DataFrame:
    """Return a reply's hours. Nobody can mend it, so an odd row costs only that row, unless all are odd."""
    sheet = sheet_of_records("PJM's reply", rows).lenient()
    intervals = read_intervals(sheet, feed, names)
    if odd := list(sheet.reasons.values()):
        if intervals.empty:
            raise InputError(odd[0])
        _log.warning("%s: left out %d odd row(s). %s", feed.name, len(odd), " ".join(odd[:_ROWS_NAMED]))
    return to_hours(intervals, feed, sheet)


def _read_tabs(tabs: list[Grid], zone: tzinfo | None, names: RegulationNames) -> Iterator[Download]:
    """Read a workbook's tabs, or a plain file's only table. RegA is parsed only if there is nothing else."""
    name = tabs[0].workbook or tabs[0].name
    unknown: dict[str, list[str]] = {}
    has_rows = False
    tabs.sort(key=is_slow_tab)
    while tabs and not (has_rows and is_slow_tab(tabs[0])):
        grid = tabs.pop(0)
        found = _read_grid(grid, zone, names)
        if found is None and (header := grid.likely_header()):
            unknown[grid.name] = header
        for download in found or ():
            has_rows = True
            yield download
    if not has_rows and unknown:
        name, header = max(unknown.items(), key=lambda pair: len(pair[1]))
        raise InputError(
            f"{name} is not a feed that evagg uses: its columns are {listed(header)}. Import PJM's LMPs, "
            "regulation prices, mileage or load as Data Miner or gridstatus names them, or the signal as "
            "timestamp and value. Separate up and down prices need their names in pjm_regulation_names."
        )
    if not has_rows:
        raise InputError(f"{name} has no rows of data. Download it again, and check its dates.")
    for name in unknown:
        _log.warning("Passed over %s, which is not a feed that evagg uses.", name)


def _read_grid(grid: Grid, zone: tzinfo | None, names: RegulationNames) -> list[Download] | None:
    """Return the feeds that a table holds, or None if its header is not one that we know."""
    split_names = named_prices(names)
    sheet = grid.find(lambda cells: _is_feed_header(cells, split_names))
    if sheet is None:
        if (samples := read_samples(grid, zone)) is None:
            return None
        return [Download(grid.name, feeds.SIGNAL_SAMPLED.name, samples)] if len(samples) else []
    if not len(sheet):
        return []
    if is_gridstatus(sheet.columns):
        return [_read_feed(part, family, names) for part, family in as_feeds(sheet, zone)]
    return [_read_feed(sheet, family, names) for family in feeds.families(sheet.columns, split_names)]


def _is_feed_header(cells: list[str], split_names: Collection[str]) -> bool:
    names = [column_name(cell) for cell in cells if cell]
    if is_gridstatus(names):
        return True
    # A title may name one column, but beside no other.
    return bool(feeds.families(names, split_names)) and (
        len(names) > 2 or any("time" in name for name in names)
    )


def _read_feed(sheet: Sheet, family: feeds.Feed, names: RegulationNames) -> Download:
    intervals = read_intervals(sheet, family, names)
    if intervals.empty and (area := feeds.WHOLE_SYSTEM.get(family)):
        raise InputError(f"{sheet.name} has no load for the whole system. Download it with the area {area}.")
    if intervals.empty and family is not feeds.MILEAGE:
        raise InputError(
            f"{sheet.name} is {family.name}, but has none of the prices or mileage that evagg uses. "
            "Download it again without filters."
        )
    feed = feeds.member(family, sheet.columns, set(intervals["start"].dt.minute.unique()))
    return Download(sheet.name, feed.name, to_hours(intervals, feed, sheet))
