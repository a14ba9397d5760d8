"""Find the store's damaged and stray files, and move them aside."""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Literal

import pandas as pd

from evagg_core.clock import DAY
from evagg_core.errors import DamagedFileError
from evagg_core.store import layout, tables
from evagg_core.store.parquet import SET_ASIDE, STAMP, aside_folder, read_file
from evagg_core.store.schema import Table
from evagg_core.store.store import Store
from evagg_core.store.tables.setup import LIVE

_LATEST_FILES = 14  # of a table with one a day; a run that needs an older one names its damage itself
_BACKUP = "Restore that file from a backup."
_CURES = {
    "observations": "`evagg ingest --force --from {first} --to {last}`, or `evagg import` its files again.",
    "signal_samples": "`evagg import` the signal from {first} to {last} again.",
    "nodes": "`evagg ingest` writes it again.",
    "fetches": "`evagg ingest --from {first} --to {last}` writes it again.",
    "configs": f"{_BACKUP} The next `evagg plan` or `evagg backtest` writes only the settings that it uses.",
    "fleets": f"{_BACKUP} Or run `evagg plan` or `evagg backtest` with the same fleet file.",
    "observed_cars": f"{_BACKUP} Or put its cars in the inbox again, and run `evagg hour`.",
    "meters": f"{_BACKUP} Or put its readings in the inbox again, and run `evagg hour`.",
    "awards": f"{_BACKUP} Or put its awards in the inbox again, and run `evagg hour`.",
    "pauses": "No site is paused without it. Run `evagg pause` again if one should be.",
    "heartbeats": "The next `evagg hour` writes it again.",
    "problems": f"{_BACKUP} Or the next `evagg hour` records those that stand, as new ones.",
    "days": f"{_BACKUP} Or `evagg hour` settles those days again, with no earlier revisions.",
}


@dataclass(frozen=True)
class BadFile:
    """One damaged or stray file."""

    path: Path  # from the store's folder
    problem: Literal["damaged", "stray"]
    reason: str
    cure: str  # what brings its rows back
    moved_to: Path | None = None


def check(store: Store, *, is_thorough: bool = True, since: date | None = None) -> list[BadFile]:
    """Unless thorough, only footers are read. With `since`, only what live runs have used from that day."""
    store.recover()
    findings: list[BadFile] = []
    for table in tables.ALL:
        paths = layout.files(store.root, table, {"run": LIVE} if since else {}, since)
        if since and table.period and table.period[0] == "day":
            latest = sorted({path.parent.name for path in paths})[-_LATEST_FILES:]
            paths = [path for path in paths if path.parent.name in latest]
        for path in paths:
            findings += _check_file(store.root, table, path, is_thorough)
        strays = sorted(_strays(store.root / table.name, layout.level_patterns(table), is_deep=not since))
        copies = (p for p in store.root.glob(f"{table.name}[!_a-z]*") if any(p.rglob(layout.FILE_NAME)))
        findings += [_stray(store.root, path, "is not part of the table") for path in (*strays, *copies)]
    return findings


def repair(store: Store, findings: Sequence[BadFile]) -> list[BadFile]:
    folder, moved = aside_folder(store.root, "repair"), []
    for finding in findings:
        target = folder / finding.path
        with store.changing([finding.path]):
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(store.root / finding.path, target)
        moved.append(replace(finding, moved_to=target))
    return moved


def lately_replaced(store: Store) -> list[BadFile]:
    """List the damaged files that a write has moved aside in the last day, with no person there to see."""
    return [
        BadFile(path, "damaged", "was moved aside to make way for new rows", _cure(path), folder / path)
        for folder in sorted((store.root / SET_ASIDE).glob("*-replaced"))
        if folder.name > f"{datetime.now(UTC) - DAY:{STAMP}}"
        for path in (file.relative_to(folder) for file in folder.rglob(layout.FILE_NAME))
    ]


def _check_file(root: Path, table: Table, path: Path, is_thorough: bool) -> Iterator[BadFile]:
    name = path.relative_to(root)
    try:
        with suppress(FileNotFoundError):
            rows = read_file(table, path, None if is_thorough else [])
            if is_thorough and any(home != name for home, _ in layout.split(table, rows)):
                yield _stray(root, path, "holds rows that belong in another file")
    except DamagedFileError as error:
        yield BadFile(name, "damaged", f"cannot be read ({error.cause})", _cure(name))


def _strays(folder: Path, patterns: Sequence[str], is_deep: bool) -> Iterator[Path]:
    """Hidden files are left alone: Parquet readers pass over them, and file managers make them."""
    _, folders, files = next(os.walk(folder), ("", [], []))
    own = set(filter(re.compile(patterns[0]).fullmatch, folders)) if patterns else {layout.FILE_NAME}
    yield from (folder / name for name in {*folders, *files} - own if not name.startswith("."))
    if len(patterns) > (0 if is_deep else 1):
        for name in own:
            yield from _strays(folder / name, patterns[1:], is_deep)


def _stray(root: Path, path: Path, reason: str) -> BadFile:
    return BadFile(path.relative_to(root), "stray", reason, "The tables are whole without it.")


def _cure(path: Path) -> str:
    if any(part.startswith("run_dir=") and part != layout.folder("run", LIVE) for part in path.parts):
        return "Run that `evagg backtest` again, with --replace."
    first = last = None
    if match := re.fullmatch(r"\w+=(\d{4}(-\d\d)*)", path.parent.name):
        period = pd.Period(match[1])
        # Files are cut at midnight UTC, which is the evening before in the East.
        first, last = period.start_time.date() - DAY, min(period.end_time.date(), datetime.now(UTC).date())
    return _CURES.get(path.parts[0], _BACKUP).format(first=first, last=last)
