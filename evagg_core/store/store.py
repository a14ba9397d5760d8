"""Read and write declared tables, under one lock for all processes."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from evagg_core.errors import InputError, StoreError
from evagg_core.store import journal, layout
from evagg_core.store.merge import merge
from evagg_core.store.schema import OnRepeat, Table

FORMAT = 1
_FORMAT_FILE = "format.json"
_LOCK_WAIT_S = 600


class Store:
    """A folder of Parquet tables. Nothing is created until the first write."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        if self.root.exists() and not self.root.is_dir():
            raise InputError(f"The store {self.root} is a file. Point EVAGG_STORE at a folder.")
        if self.exists:
            self._check_format()

    @property
    def exists(self) -> bool:
        return (self.root / _FORMAT_FILE).exists()

    def read(
        self,
        table: Table,
        start: date | None = None,
        end: date | None = None,
        *,
        columns: Sequence[str] | None = None,
        with_superseded: bool = False,
        **equals: object,
    ) -> pd.DataFrame:
        """Return rows whose period column is in [start, end) and whose other columns equal `equals`.

        A list in `equals` allows any of its values. Bounds are dates or times, as the column is.
        """
        tests = [
            pc.field(name).isin(value) if isinstance(value, list) else pc.field(name) == value
            for name, value in equals.items()
        ]
        if table.period and start is not None:
            tests.append(pc.field(table.period[1]) >= start)
        if table.period and end is not None:
            tests.append(pc.field(table.period[1]) < end)
        if table.on_repeat is OnRepeat.REVISE and not with_superseded:
            tests.append(pc.field("is_current"))
        wanted = pc.scalar(True)
        for test in tests:
            wanted &= test
        names = list(columns or table.schema.names)
        needed = {*names, *equals, "is_current", *(table.period or ())}
        loaded = [name for name in table.schema.names if name in needed]
        with self.frozen():
            paths = layout.files(self.root, table, equals, start, end)
            parts = [_read_file(path, loaded).filter(wanted).select(names) for path in paths]
        return pa.concat_tables(parts or [table.schema.empty_table().select(names)]).to_pandas()

    def write(self, batch: Mapping[Table, pd.DataFrame]) -> None:
        """Store all of `batch` or none of it. Files appear in its order, so put details before totals."""
        conformed = [(table, table.conform(rows)) for table, rows in batch.items() if len(rows)]
        if conformed:
            with self._changing():
                journal.commit(self.root, self._next_contents(conformed))

    def drop(self, tables: Iterable[Table], column: str, value: str) -> None:
        """Remove, as one change, every row with this value from tables whose first folder is `column`."""
        folders = [Path(t.name, layout.folder(column, value)) for t in tables if t.folders[:1] == (column,)]
        with self._changing():
            journal.commit(self.root, [], folders)

    @contextmanager
    def lock(self, name: str, wait_s: float = _LOCK_WAIT_S) -> Iterator[None]:
        """Hold a named lock across processes. It is re-entrant, and dies with its holder."""
        path = self.root / ".locks" / layout.safe_name(name)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            held = FileLock(path, is_singleton=True)
            held.acquire(timeout=wait_s, poll_interval=0.005)
        except Timeout:
            raise StoreError(
                f"Another process has held the {name} lock of {self.root} for {wait_s:.0f} s. "
                "Wait for it or stop it, then run this again."
            ) from None
        except OSError as error:
            raise self._write_failure(error) from error
        try:
            yield
        finally:
            held.release()

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Keep writers out, so that reads inside see whole commits only."""
        if not self.exists or not os.access(self.root, os.W_OK):
            yield
            return
        with self.lock("store"):
            journal.recover(self.root)
            yield

    @contextmanager
    def _changing(self) -> Iterator[None]:
        with self.lock("store"):
            try:
                if not self.exists:
                    journal.write_atomically(self.root / _FORMAT_FILE, json.dumps({"format": FORMAT}) + "\n")
                journal.recover(self.root)
                yield
            except OSError as error:
                raise self._write_failure(error) from error

    def _next_contents(self, parts: list[tuple[Table, pd.DataFrame]]) -> Iterator[tuple[Path, pa.Table]]:
        for table, rows in parts:
            for path, new in layout.split(table, rows):
                stored = _read_file(self.root / path).to_pandas() if (self.root / path).exists() else None
                if (merged := merge(table, stored, new)) is not None:
                    contents = pa.Table.from_pandas(merged, table.schema, preserve_index=False, nthreads=1)
                    yield path, contents.replace_schema_metadata()

    def _write_failure(self, error: OSError) -> StoreError:
        return StoreError(
            f"Cannot write to the store {self.root}: {error.strerror or error}. Nothing already stored "
            "is lost. Free some space or mend the permissions, then run this again."
        )

    def _check_format(self) -> None:
        path = self.root / _FORMAT_FILE
        try:
            found = json.loads(path.read_text())["format"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is unreadable or not evagg's. Restore it from a backup.") from None
        if found != FORMAT:
            raise InputError(
                f"The store {self.root} has format {found}, and this evagg reads {FORMAT}. Upgrade evagg."
            )


def _read_file(path: Path, columns: list[str] | None = None) -> pa.Table:
    try:
        with pq.ParquetFile(path) as file:
            return file.read(columns, use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise StoreError(f"Cannot read {path}: {error}. Restore that file from a backup.") from error
