"""Export the current rows of every table and view as Parquet, to a folder or to S3.

A file is named after its contents, so one that is already there is not sent again, even after a kill.
"""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from evagg_core import __version__
from evagg_core.disk import write_atomically
from evagg_core.errors import EvaggError, InputError
from evagg_core.store import layout, tables
from evagg_core.store.schema import Table
from evagg_core.store.snapshot import Version, snapshot, versions_now
from evagg_core.store.sql import open_copies, select
from evagg_core.store.store import Store
from evagg_core.store.tables.market import IMPORTS
from evagg_core.store.tables.setup import CONFIGS, LIVE
from evagg_core.store.views import DERIVED, VIEWS, View
from evagg_core.text import digest

MANIFEST = "manifest.json"
_OWNER = "store-id.txt"  # apart from the manifest, which an unfinished export lacks
_VIEWS = [*(VIEWS[table.name] for table in tables.ALL), *DERIVED]
_OURS = re.compile(r"\.?evagg-[a-z0-9-]*[0-9a-f]{12}\.parquet(\.draft)?")
_LIVE = layout.safe_name(LIVE)


@dataclass
class Exported:
    """What an export holds, and what this run had to copy or remove."""

    files: int = 0
    size_bytes: int = 0
    copied_files: int = 0
    copied_bytes: int = 0
    removed_files: int = 0


@dataclass(frozen=True)
class _Part:
    """A view's rows for one run and period, with the store's files behind them."""

    view: View
    run: str
    period: str
    paths: list[Path]
    is_by_day: bool  # so that another hour changes only a day's file


def export(store: Store, destination: str) -> Exported:
    """Bring `destination` up to one moment of the store."""
    if not store.exists:
        raise InputError(f"There is no store at {store.root}. Point EVAGG_STORE at one.")
    try:
        is_writable = os.access(store.root, os.W_OK)
        with store.lock("export") if is_writable else nullcontext():
            target = _Target(*_open(destination, store.root))
            target.claim(store, store.identify() if is_writable else store.id)
            # Only what is needed is copied out of the store, unless a write has just made that guess wrong.
            versions = versions_now(store, tables.ALL)
            needed = {
                p for name, part in _parts(store, versions) if name not in target.parts for p in part.paths
            }
            if not _update(store, target, {p: each for p, each in versions.items() if p not in needed}):
                _update(store, target, {})
            return target.done
    except (OSError, pa.ArrowException) as error:
        raise EvaggError(
            f"Cannot export to {destination}: {str(error).rstrip('.')}. Check the place, its credentials and "
            "its free space. Running this again carries on."
        ) from error


def _open(destination: str, store_root: Path) -> tuple[fs.FileSystem, str]:
    if re.match(r"s3://[^/?@][^@]*$", destination):
        system, root = fs.FileSystem.from_uri(destination)
        return system, root.rstrip("/")
    if re.match(r"\w\w+:/", destination) or not destination.strip():  # not echoed, as it may hold a key
        raise InputError(
            "Export to a folder, or to an address like s3://bucket/folder. "
            "Keys go in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, never in the address."
        )
    folder = Path(destination).expanduser().resolve()
    if folder.is_relative_to(store_root.resolve()) or folder.is_file():
        raise InputError(f"{folder} is a file, or is in the store. Export to another folder.")
    return fs.LocalFileSystem(), folder.as_posix()


def _update(store: Store, target: "_Target", skipped: Mapping[Path, Version]) -> bool:
    """Export a snapshot. Return False, with nothing done, if it needs a file that was skipped."""
    with snapshot(store, tables.ALL, skipped) as (folder, copies, versions):
        copy_of = {path: copy for files in copies.values() for copy, path in files.items()}
        parts = dict(_parts(store, versions))
        stale = {name: part for name, part in parts.items() if name not in target.parts}
        if any(path not in copy_of for part in stale.values() for path in part.paths):
            return False
        with open_copies(folder, copies) as connection:
            for name, part in stale.items():
                own, period = set(part.paths), part.view.tables[0].period
                files = {t: [c for c, path in copies[t].items() if path in own] for t in part.view.tables}
                cut = f"{period[1]}::DATE::VARCHAR" if period and part.is_by_day else f"'{part.period}'"
                sql = f"SELECT {cut} AS cut, * FROM ({select(part.view, files)}) ORDER BY ALL"
                rows, target.parts[name] = connection.sql(sql).to_arrow_table(), []
                counts = [each.values() for each in rows["cut"].value_counts().to_pylist()]
                for label, count in counts if part.paths else [("", 0)]:
                    piece, rows = rows[:count].drop_columns("cut"), rows[count:]
                    target.parts[name].append(target.put(part.view, [part.run, label], piece))
    target.finish(list(parts))
    return True


def _parts(store: Store, versions: Mapping[Path, Version]) -> Iterator[tuple[str, _Part]]:
    """Yield each part, under a name that changes whenever one of its files does."""
    groups: dict[str, dict[tuple[str, str], list[Path]]] = {table.name: {} for table in tables.ALL}
    for path in sorted(versions):
        name, *folders, _ = path.relative_to(store.root).parts
        levels = dict(folder.split("=") for folder in folders)
        # All sites go together, but for a day of meters, which is large enough alone.
        run = levels.get("site_dir" if "day" in levels else "run_dir", "")
        period = levels.get("day") or levels.get("month") or levels.get("year", "")
        groups[name].setdefault((run, period), []).append(path)
    for view in _VIEWS:
        about = _about(view)
        first, *joined = (groups[table.name] for table in view.tables)
        growing = [(run, period) for run, period in sorted(first) if period and run in ("", _LIVE)][-2:]
        # A first part with no rows makes an empty file, which gives a loader the columns of an empty table.
        for (run, period), own in [(("", ""), []), *first.items()]:
            paths = own + [path for group in joined if own for path in _near(group, run, period)]
            part = _Part(view, run, period, paths, (run, period) in growing)
            stamps = (versions[path] for path in paths)
            yield (
                digest(__version__, view.name, view.sql, about, run, period, part.is_by_day, *stamps),
                part,
            )


def _near(group: Mapping[tuple[str, str], list[Path]], run: str, month: str) -> list[Path]:
    """Return the files that a view can join a month's rows to: its run's, up to a month away."""
    months = [str(np.datetime64(month) + shift) for shift in (-1, 0, 1)]
    periods = sorted({*months, *(each[:4] for each in months)})
    return [path for period in periods for owner in {"", run} for path in group.get((owner, period), ())]


def _about(view: View) -> dict[str, dict[str, str]]:
    return {column.name: {"description": column.meaning, "unit": column.unit} for column in view.columns}


def _described(view: View, rows: pa.Table) -> pa.Table:
    """Put each column's meaning and unit on its Arrow field, and in the footer for other readers."""
    about = _about(view)
    fields = [field.with_metadata(about[field.name]) for field in rows.schema]
    footer = {"description": view.meaning, "columns": json.dumps(about)}
    return pa.table(rows.combine_chunks().columns, schema=pa.schema(fields, footer))


class _Target:
    """The place exported to. Its manifest is there only while it is whole."""

    def __init__(self, system: fs.FileSystem, root: str) -> None:
        self._system, self._root, self.done = system, root, Exported()
        self._sizes = {
            f"{view.name}/{info.base_name}": info.size
            for view in _VIEWS
            for info in system.get_file_info(fs.FileSelector(f"{root}/{view.name}", allow_not_found=True))
            if info.is_file and _OURS.fullmatch(info.base_name)
        }
        self.parts: dict[str, list[dict[str, Any]]] = {}  # the files of each part that is there in full
        self._has_manifest = system.get_file_info(f"{root}/{MANIFEST}").is_file
        if self._has_manifest:
            self._read_manifest()

    def claim(self, store: Store, store_id: str | None) -> None:
        """Mark the place as this store's. Raise if it holds another's export, which would be deleted."""
        is_marked = self._system.get_file_info(f"{self._root}/{_OWNER}").is_file
        if is_marked:
            is_ours = self._read(_OWNER).decode(errors="replace").strip() == store_id
        else:
            is_ours = all(self._shares_rows(store, table) for table in (IMPORTS, CONFIGS))
        if not is_ours:
            raise InputError(
                f"{self._root} holds another store's export, which that of {store.root} would delete. "
                "Export to a place of its own, or empty this one first."
            )
        if store_id and not is_marked:
            self._write(_OWNER, f"{store_id}\n".encode())

    def put(self, view: View, labels: list[str], rows: pa.Table) -> dict[str, Any]:
        pq.write_table(_described(view, rows), sink := pa.BufferOutputStream(), compression="zstd")
        content = sink.getvalue().to_pybytes()
        path = f"{view.name}/{'-'.join(['evagg', *filter(None, labels), digest(content)])}.parquet"
        if self._sizes.get(path) != len(content):
            self._drop_manifest()
            self._write(path, content)
            self._sizes[path] = len(content)
            self.done.copied_files += 1
            self.done.copied_bytes += len(content)
        return {"path": path, "rows": len(rows), "size_bytes": len(content)}

    def finish(self, names: list[str]) -> None:
        parts = {name: self.parts[name] for name in names}
        wanted = {file["path"]: file["size_bytes"] for files in parts.values() for file in files}
        for path in self._sizes.keys() - wanted:
            self._drop_manifest()
            self._system.delete_file(f"{self._root}/{path}")
            self.done.removed_files += 1
        self.done.files, self.done.size_bytes = len(wanted), sum(wanted.values())
        manifest: dict[str, Any] = {
            "evagg_version": __version__,
            "exported_at": datetime.now(UTC).isoformat(),
            "parts": names,
        }
        manifest["files"] = [file | {"part": name} for name, files in parts.items() for file in files]
        self._write(MANIFEST, json.dumps(manifest).encode())

    def _shares_rows(self, store: Store, table: Table) -> bool:
        """Say whether the store has any of a table's exported rows, if there are any."""
        key = table.key[0]
        paths = [f"{self._root}/{path}" for path in self._sizes if path.startswith(f"{table.name}/evagg-")]
        there = pq.read_table(paths, columns=[key], filesystem=self._system)[key].to_pylist() if paths else []
        return not there or store.read(table, columns=[key])[key].isin(there).any()

    def _read(self, path: str) -> bytes:
        with self._system.open_input_stream(f"{self._root}/{path}") as stream:
            return stream.read()

    def _read_manifest(self) -> None:
        try:
            manifest = json.loads(self._read(MANIFEST))
            lost = {f["part"] for f in manifest["files"] if self._sizes.get(f["path"]) != f["size_bytes"]}
            self.parts = {name: [] for name in manifest["parts"] if name not in lost}
            for file in manifest["files"]:
                self.parts.get(file["part"], []).append(file)
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self._root}/{MANIFEST} is not evagg's. Move it, or export elsewhere."
            ) from None

    def _drop_manifest(self) -> None:
        if self._has_manifest:
            self._system.delete_file(f"{self._root}/{MANIFEST}")
            self._has_manifest = False

    def _write(self, path: str, content: bytes) -> None:
        target = f"{self._root}/{path}"
        if isinstance(self._system, fs.LocalFileSystem):
            Path(target).parent.mkdir(parents=True, exist_ok=True)
            write_atomically(Path(target), content)
        else:
            with self._system.open_output_stream(target) as stream:  # an object in S3 appears whole
                stream.write(content)
