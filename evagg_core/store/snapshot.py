"""Copy tables' files as they stand between two commits, taking no lock of the store's.

DuckDB may write to any file that it may read, so it gets copies: a link would be the store's own file.
"""

import errno
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

import pyarrow.parquet as pq
from filelock import FileLock

from evagg_core.errors import EvaggError, StoreError
from evagg_core.store import journal, layout
from evagg_core.store.parquet import is_outdated, read_file
from evagg_core.store.schema import Table
from evagg_core.store.store import Store

Copies = dict[Table, dict[str, Path]]  # each copy, and the store's file that it stands for
Version = tuple[int, int, int]

_PREFIX = "evagg-query-"
_HELD = "held"
_PAUSE_S = 0.005
_TRIES = 2000
_STALLED_TRIES = 200  # a living writer finishes its moves sooner
_ABANDONED_S = 60  # a younger folder's reader may not have marked it as held yet


@contextmanager
def snapshot(
    store: Store, tables: Sequence[Table], skipped: Mapping[Path, Version] | None = None
) -> Iterator[tuple[Path, Copies, dict[Path, Version]]]:
    """Yield a private folder, its copies, and each file's version. Those in `skipped` are not copied."""
    with ExitStack() as stack:
        try:
            _sweep(Path(gettempdir()))
            folder = Path(stack.enter_context(TemporaryDirectory(prefix=_PREFIX)))
            with suppress(OSError):  # with no locks, no folder is swept either
                stack.enter_context(FileLock(folder / _HELD, fallback_to_soft=False))
            mirror = _Mirror(folder, skipped or {})
            copies = _copy_one_moment(store, tables, mirror) if store.root.exists() else {}
        except OSError as error:
            raise EvaggError(
                f"Cannot copy the tables of {store.root} to a temporary folder: {error}. "
                "Free some space, mend the permissions, or point TMPDIR at another disk."
            ) from error
        yield folder, copies, mirror.versions


def versions_now(store: Store, tables: Sequence[Table]) -> dict[Path, Version]:
    return {path: version for path in _list(store.root, tables) if (version := _version(path))}


def unreadable(path: Path, cause: object) -> StoreError:
    return StoreError(f"Cannot read {path}: {str(cause).rstrip('.')}. Run `evagg check --repair`.")


class _Mirror:
    """Copies of files, each with the version that its original had just before it was copied."""

    def __init__(self, folder: Path, skipped: Mapping[Path, Version]) -> None:
        self._folder, self.skipped = folder, skipped
        self._numbers: dict[Path, int] = {}
        self.versions = dict(skipped)

    def copy_of(self, path: Path) -> str:
        return str(self._folder / f"{self._numbers.setdefault(path, len(self._numbers))}.parquet")

    def stale(self, paths: Iterable[Path]) -> set[Path]:
        return {path for path in paths if _version(path) != self.versions.get(path)}

    def update(self, paths: Iterable[Path]) -> None:
        for path in self.stale(paths):
            self.versions.pop(path, None)
            if version := _version(path):
                try:
                    shutil.copyfile(path, self.copy_of(path))
                    self.versions[path] = version
                except FileNotFoundError:
                    continue
                except OSError as error:
                    if error.errno in (errno.EISDIR, errno.EIO):
                        raise unreadable(path, error.strerror) from error
                    raise


def _copy_one_moment(store: Store, tables: Sequence[Table], mirror: _Mirror) -> Copies:
    """Find a moment when no commit was half done, and each file was the same before it as after.

    A file that has been seen to change is checked right around that moment, and may change again while the
    rest are checked. So a writer need not pause for as long as it takes to list a large store.
    """
    owners = _list(store.root, tables)
    mirror.update({*owners, *mirror.skipped})
    busy: set[Path] = set()
    stalled = 0
    for _ in range(_TRIES):
        mirror.update(busy)
        store.recover()
        stalled = stalled + 1 if journal.is_unfinished(store.root) else 0
        if stalled >= _STALLED_TRIES:
            raise StoreError(
                f"The store {store.root} is in the middle of a write. "
                "Try again, or query it as a user who may write to it."
            )
        if stalled or mirror.stale(busy):
            time.sleep(_PAUSE_S)
        else:
            owners |= _list(store.root, tables)
            if not (changed := mirror.stale(owners.keys() - busy)):
                copies: Copies = {table: {} for table in tables}
                for path, _ in sorted(mirror.versions.items() - mirror.skipped.items()):
                    copies[owners[path]][copy := mirror.copy_of(path)] = path
                    if is_outdated(owners[path], copy):
                        pq.write_table(read_file(owners[path], Path(copy)), copy)
                return copies
            busy |= changed
    raise StoreError(f"The store {store.root} is being written without a pause. Try again later.")


def _list(root: Path, tables: Sequence[Table]) -> dict[Path, Table]:
    while True:
        with suppress(FileNotFoundError):  # a folder was dropped while it was being listed
            return {path: table for table in tables for path in layout.files(root, table, {})}


def _version(path: Path) -> Version | None:
    """Return what tells a file from its successor, since a commit replaces files and never edits one."""
    try:
        stat = path.stat()
    except FileNotFoundError:
        return None
    return stat.st_ino, stat.st_mtime_ns, stat.st_size


def _sweep(temporary: Path) -> None:
    """Remove what this user's killed readers left."""
    for folder in temporary.glob(f"{_PREFIX}*"):
        with suppress(OSError):  # a lock that is held raises Timeout, which is one
            stat = folder.lstat()
            is_ours = not hasattr(os, "getuid") or stat.st_uid == os.getuid()
            if is_ours and time.time() - stat.st_mtime > _ABANDONED_S:
                with FileLock(folder / _HELD, timeout=0, fallback_to_soft=False):
                    pass
                shutil.rmtree(folder)
