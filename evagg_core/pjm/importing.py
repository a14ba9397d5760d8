"""Import downloaded files."""

import hashlib
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from pathlib import Path

import pandas as pd

from evagg_core.errors import InputError, StoreError
from evagg_core.pjm.downloads import read_download
from evagg_core.pjm.feeds import SIGNAL_SAMPLED
from evagg_core.pjm.record import Import, record_hours, record_samples
from evagg_core.settings.ingest import RegulationNames
from evagg_core.store import Store


@dataclass(frozen=True)
class Imported:
    """What one table held. Its hours are counted once, whatever its series and nodes."""

    name: str
    source: str
    origin: Import  # which the tables of one file share
    nodes: tuple[str, ...] = ()
    first_hour: datetime | None = None
    last_hour: datetime | None = None
    hours: int = 0
    incomplete_hours: int = 0


def import_files(
    store: Store,
    paths: Sequence[Path],
    *,
    known_at: datetime | None = None,
    is_synthetic: bool = False,
    zone: tzinfo | None = None,
    names: RegulationNames | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> list[Imported]:
    """Store every file, or if any is bad, none. `zone` is for times that name no zone."""
    imported = []
    # Checked tables wait on disk, so that memory does not grow with the batch.
    with tempfile.TemporaryDirectory(prefix="evagg-import-") as folder:
        for name, source, origin, waiting in _check(paths, Path(folder), zone, names, progress):
            rows, now = pd.read_feather(waiting), datetime.now(UTC)
            if source == SIGNAL_SAMPLED.name:
                hours = record_samples(store, rows, now, known_at, is_synthetic, origin)
            else:
                rows = rows.assign(known_at=known_at, is_synthetic=is_synthetic)
                hours = record_hours(store, rows, now, origin)
            imported.append(_summary(name, source, origin, hours))
    return imported


def _check(
    paths: Sequence[Path],
    folder: Path,
    zone: tzinfo | None,
    names: RegulationNames | None,
    progress: Callable[[str], None],
) -> list[tuple[str, str, Import, Path]]:
    checked: list[tuple[str, str, Import, Path]] = []
    problems = []
    for path in paths:
        try:
            origin = Import(str(path).encode(errors="replace").decode(), _sha256(path))
            for download in read_download(path, zone, names):
                waiting = folder / str(len(checked))
                download.rows.reset_index(drop=True).to_feather(waiting, compression="uncompressed")
                checked.append((download.name, download.source, origin, waiting))
                progress(f"Checked {download.name}")
        except InputError as error:
            problems.append(str(error))
        except OSError as error:
            raise StoreError(f"Cannot write to {folder}: {error}. Free some space, or set TMPDIR.") from error
    if problems:
        raise InputError("\n".join([*problems, "Nothing was imported."]))
    return checked


def _sha256(path: Path) -> str | None:
    with suppress(OSError):  # reading it will say what is wrong
        if path.is_file():  # a pipe can be read only once
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _summary(name: str, source: str, origin: Import, hours: pd.DataFrame) -> Imported:
    if hours.empty:
        return Imported(name, source, origin)
    starts = hours["hour_utc"]
    nodes = tuple(sorted(filter(None, hours["node"].unique())))
    incomplete = starts[~hours["is_complete"]].nunique()
    return Imported(name, source, origin, nodes, starts.min(), starts.max(), starts.nunique(), incomplete)
