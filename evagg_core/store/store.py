"""Read and write declared tables. Readers take no lock, and a writer locks only what it changes."""

import copy
import errno
import json
import logging
import shutil
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import date
from functools import cache, reduce
from pathlib import Path
from typing import Self

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from filelock import FileLock, Timeout

from evagg_core.disk import write_atomically
from evagg_core.errors import DamagedFileError, InputError, StoreError
from evagg_core.store import journal, layout, tables
from evagg_core.store.merge import amend, merge
from evagg_core.store.parquet import aside_folder, is_outdated, read_file
from evagg_core.store.schema import OnRepeat, Table

FORMAT = 4
_FORMAT_FILE = "format.json"
_ID_FILE = "id.txt"
_LOCK_WAIT_S = 600
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
# A file lock is polled. Fifty sites' threads doing that would starve the one that holds it.
_thread_locks: "dict[Path, threading.RLock]" = {}
_log = logging.getLogger(__name__)


class Store:
    """A folder of Parquet tables. Nothing is created until the first write."""

    def __init__(self, root: Path, flow_run_id: str | None = None) -> None:
        self.root = root.absolute()
        self.flow_run_id = flow_run_id  # of the run that is writing, for `imports`
        self._expendable: frozenset[Table] = frozenset()
        if self.root.exists() and not self.root.is_dir():
            raise InputError(f"The store {self.root} is a file. Point EVAGG_STORE at a folder.")
        if self.exists:
            self._format()

    @property
    def exists(self) -> bool:
        return (self.root / _FORMAT_FILE).exists()

    @property
    def id(self) -> str | None:
        """What tells this store, and its backups, from any other. It has none until `identify`."""
        with suppress(FileNotFoundError):
            return (self.root / _ID_FILE).read_text(errors="replace").strip()
        return None

    def identify(self) -> str:
        """Return its id, which is made if it has none."""
        with self.lock("id"):  # and not `changing`, so that an export upgrades no store
            try:
                if not self.id:
                    write_atomically(self.root / _ID_FILE, f"{uuid.uuid4().hex}\n")
            except OSError as error:
                raise self._write_failure(error) from error
            return str(self.id)

    def skipping_damage(self, expendable: Iterable[Table]) -> Self:
        """Return this store, but reading on past these tables' damaged files, and writing them anew."""
        lenient = copy.copy(self)
        lenient._expendable = self._expendable | set(expendable)
        return lenient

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
            (pc.is_in, name, pa.array(value, table.schema.field(name).type))
            if isinstance(value, list)
            else (pc.equal, name, value)
            for name, value in equals.items()
        ]
        if table.period and start is not None:
            tests.append((pc.greater_equal, table.period[1], start))
        if table.period and end is not None:
            tests.append((pc.less, table.period[1], end))
        if table.on_repeat is OnRepeat.REVISE and not with_superseded:
            tests.append((pc.equal, "is_current", True))
        names = list(columns or table.names)
        needed = {*names, *(name for _, name, _ in tests)}
        loaded = [name for name in table.names if name in needed]
        self.recover()
        parts, passed_over = [], [DamagedFileError] if table in self._expendable else []
        for path in layout.files(self.root, table, equals, start, end) if [] not in equals.values() else ():
            with suppress(FileNotFoundError, *passed_over):
                rows = read_file(table, path, loaded, (start, end) if start and end else None)
                passes = [test(rows[name], value) for test, name, value in tests]
                parts.append(
                    rows.select(names).filter(reduce(pc.and_, passes)) if tests else rows.select(names)
                )
        if not any(parts):
            return _no_rows(table, *names).copy(deep=False)
        return pa.concat_tables(parts).to_pandas(use_threads=False)

    def write(self, batch: Mapping[Table, pd.DataFrame]) -> None:
        """Store all of `batch` or none of it. Files appear in its order, so put details before totals."""
        self._commit({table: table.conform(rows) for table, rows in batch.items() if len(rows)}, merge)

    def amend(self, batch: Mapping[Table, pd.DataFrame]) -> None:
        """Put rows that were read, and then changed, in the place of their stored selves, as one change."""
        self._commit({table: table.as_stored(rows) for table, rows in batch.items()}, amend)

    def files_of(self, among: Iterable[Table], column: str, value: str) -> list[Path]:
        """List the files that `drop` would remove, relative to the store. None is opened."""
        self.recover()
        return [
            path.relative_to(self.root)
            for table in among
            if table.folders[:1] == (column,)
            for path in layout.files(self.root, table, {column: value})
        ]

    def drop(self, among: Iterable[Table], column: str, value: str) -> None:
        """Remove, as one change, every row with this value from tables whose first folder is `column`."""
        if paths := self.files_of(among, column, value):
            with self.changing(paths) as owner:
                journal.commit(self.root, owner, [], {Path(*path.parts[:2]) for path in paths})

    def recover(self) -> None:
        """Finish any commit that is under way, or that a killed writer left, if this user may."""
        with suppress(OSError):
            journal.recover(self.root)

    @contextmanager
    def lock(self, name: str, wait_s: float = _LOCK_WAIT_S) -> Iterator[None]:
        """Hold a named lock across processes and threads. It is re-entrant, and dies with its holder."""
        path = self.root / ".locks" / layout.safe_name(name)
        give_up_at = time.monotonic() + wait_s
        with ExitStack() as held:
            try:
                if not (queue := _thread_locks.setdefault(path, threading.RLock())).acquire(timeout=wait_s):
                    raise Timeout(str(path))
                held.callback(queue.release)
                path.parent.mkdir(parents=True, exist_ok=True)
                # The fallback is a marker file, which a killed process on another machine leaves for good.
                file = FileLock(path, is_singleton=True, fallback_to_soft=False)
                file.acquire(timeout=max(0, give_up_at - time.monotonic()), poll_interval=0.005)
                held.callback(file.release)
            except Timeout:
                raise StoreError(
                    f"Another process has held the {name} lock of {self.root} for {wait_s:.0f} s. "
                    "Wait for it or stop it, then run this again."
                ) from None
            except OSError as error:
                raise self._write_failure(error) from error
            yield

    @contextmanager
    def changing(self, paths: Iterable[Path]) -> Iterator[str]:
        """Lock these files, each with the rest of its site or table. Yield a name for one of the locks."""
        names = sorted({"/".join(p for p in path.parts if "_dir=" in p) or path.parts[0] for path in paths})
        with ExitStack() as locks:
            try:
                if not self.exists or self._format() < FORMAT:
                    self._upgrade()
                for name in names:
                    locks.enter_context(self.lock(f"files of {name}"))
                yield layout.safe_name(names[0])
            except OSError as error:
                raise self._write_failure(error) from error

    def _upgrade(self) -> None:
        """Rewrite older files one by one, then say so. Every format is read, so a kill loses nothing."""
        with self.lock("format"):
            if self.exists and self._format() == FORMAT:
                return
            journal.recover(self.root)
            for table in tables.ALL:
                for path in layout.files(self.root, table, {}):
                    with suppress(DamagedFileError):
                        if is_outdated(table, path):
                            journal.commit(
                                self.root, "format", [(path.relative_to(self.root), read_file(table, path))]
                            )
            write_atomically(self.root / _FORMAT_FILE, json.dumps({"format": FORMAT}) + "\n")

    def _commit(self, batch: Mapping[Table, pa.Table], combine: Callable[..., pa.Table | None]) -> None:
        parts = [(table, *part) for table, rows in batch.items() for part in layout.split(table, rows)]
        if parts:
            with self.changing(path for _, path, _ in parts) as owner:
                files = ((path, combine(table, self._stored(table, path), new)) for table, path, new in parts)
                journal.commit(self.root, owner, ((path, rows) for path, rows in files if rows is not None))

    def _stored(self, table: Table, path: Path) -> pa.Table | None:
        try:
            return read_file(table, self.root / path)
        except FileNotFoundError:
            return None
        except DamagedFileError:
            if table not in self._expendable:
                raise
        kept = aside_folder(self.root, "replaced") / path
        kept.parent.mkdir(parents=True)
        shutil.move(self.root / path, kept)
        _log.warning("%s was damaged, and now holds only new rows. The old file is %s.", path, kept)
        return None

    def _write_failure(self, error: OSError) -> StoreError:
        if error.errno in _NO_LOCKS:
            return StoreError(
                f"The disk that holds {self.root} has no file locks, so two writers could lose rows. It can "
                "still be read. Move the store to a local disk, or mount this one with locking."
            )
        return StoreError(
            f"Cannot write to the store {self.root}: {error.strerror or error}. Nothing already stored "
            "is lost. Free some space or mend the permissions, then run this again."
        )

    def _format(self) -> int:
        path = self.root / _FORMAT_FILE
        try:
            found = json.loads(path.read_text())["format"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is unreadable or not evagg's. Restore it from a backup.") from None
        if found not in range(1, FORMAT + 1):
            raise InputError(
                f"The store {self.root} has format {found}, and this evagg reads {FORMAT}. Upgrade evagg."
            )
        return found


@cache
def _no_rows(table: Table, *names: str) -> pd.DataFrame:
    """Most of a run's reads find nothing, and an empty frame costs as much to make as a full one."""
    return table.schema.empty_table().select(names).to_pandas()
