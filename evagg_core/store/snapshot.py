"""Pin tables' files as they stand between two commits, so that a long read keeps no writer waiting.

A commit replaces files and never edits one, so a hard link keeps the old contents.
"""

import os
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock

from evagg_core.errors import StoreError
from evagg_core.store import journal, layout
from evagg_core.store.schema import Table
from evagg_core.store.store import Store

Pins = dict[Table, dict[str, Path]]  # each pinned file, and the store's file that it stands for

_PREFIX = ".read-"
_HELD = "held"
_TRIES, _PAUSE_S = 50, 0.1


@contextmanager
def snapshot(store: Store, tables: Sequence[Table]) -> Iterator[Pins]:
    with ExitStack() as stack:
        try:
            if store.exists and os.access(store.root, os.W_OK):
                with store.frozen():
                    _sweep(store.root)
                    folder = stack.enter_context(TemporaryDirectory(prefix=_PREFIX, dir=store.root))
                    stack.enter_context(FileLock(Path(folder, _HELD)))
                    pins = _pin(_files(store.root, tables), folder)
            else:
                pins = _pin_unlocked(store.root, tables, stack)
        except OSError as error:
            raise StoreError(
                f"Cannot read the store {store.root}: {error}. Free some space or mend the permissions."
            ) from error
        yield pins


def _pin_unlocked(root: Path, tables: Sequence[Table], stack: ExitStack) -> Pins:
    """A reader who may not write cannot take the lock, and so checks that no commit came between."""

    def versions(files: dict[Table, list[Path]]) -> list[tuple[Path, int, int]]:
        stats = ((path, path.stat()) for paths in files.values() for path in paths)
        return [(path, stat.st_ino, stat.st_mtime_ns) for path, stat in stats]

    for _ in range(_TRIES):
        with ExitStack() as attempt, suppress(FileNotFoundError):
            before = versions(files := _files(root, tables))
            pins = _pin(files, attempt.enter_context(TemporaryDirectory(prefix="evagg-")))
            if not journal.is_unfinished(root) and versions(_files(root, tables)) == before:
                stack.push(attempt.pop_all())
                return pins
        time.sleep(_PAUSE_S)
    raise StoreError(
        f"The store {root} is in the middle of a write. Try again, or query it as a user who may write to it."
    )


def _files(root: Path, tables: Sequence[Table]) -> dict[Table, list[Path]]:
    return {table: layout.files(root, table, {}) for table in tables}


def _pin(files: dict[Table, list[Path]], folder: str) -> Pins:
    pins: Pins = {table: {} for table in files}
    for table, paths in files.items():
        for number, path in enumerate(paths):
            pinned = f"{folder}{os.sep}{table.name}.{number}.pin"
            try:
                os.link(path, pinned)
            except OSError:  # another disk, another user's file, or a file system with no links
                shutil.copyfile(path, pinned)
            pins[table][pinned] = path
    return pins


def _sweep(root: Path) -> None:
    """Remove what killed readers left."""
    for folder in root.glob(f"{_PREFIX}*"):
        with suppress(OSError):  # a lock that is held raises Timeout, which is one
            with FileLock(folder / _HELD, timeout=0):
                pass
            shutil.rmtree(folder)
