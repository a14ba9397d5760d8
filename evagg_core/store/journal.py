"""Change several files as one: stage them, record the intent, then move them into place.

A crash before the intent is recorded changes nothing. After it, anyone may finish the moves, and several
may at once, since a staged file can be moved only once. So no reader waits, and none needs a lock.
"""

import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from evagg_core.disk import sync_folder, write_atomically

_STAGE = ".stage"
_INTENT = "intent.json"
_GROUP_ROWS = 65_536  # so that an hour of a day's meters can be read without the rest


def commit(
    root: Path, owner: str, contents: Iterable[tuple[Path, pa.Table]], removals: Iterable[Path] = ()
) -> None:
    """Remove folders, then replace files in the order given. Paths are relative to `root`.

    The caller holds the locks on all of them, and `owner` names one of those.
    """
    recover(root)
    for left_behind in (root / _STAGE, *root.glob(f"{_STAGE}-{owner}.*")):
        _discard(left_behind)
    stage = root / f"{_STAGE}-{owner}.{uuid.uuid4().hex}"
    stage.mkdir()
    try:
        moves: list[str] = []
        for target, rows in contents:
            with (stage / str(len(moves))).open("wb") as file:
                pq.write_table(rows, file, _GROUP_ROWS, compression="zstd", write_page_checksum=True)
                file.flush()
                os.fsync(file.fileno())
            moves.append(target.as_posix())
        intent = {"remove": [path.as_posix() for path in removals], "move": moves}
        if intent["remove"] or moves:
            write_atomically(stage / _INTENT, json.dumps(intent))
    finally:
        _finish(root, stage)
        _discard(stage)


def recover(root: Path) -> None:
    """Finish every recorded commit."""
    for stage in _stages(root):
        _finish(root, stage)


def is_unfinished(root: Path) -> bool:
    """Say whether a recorded commit still has files to move."""
    return any(source.exists() for stage in _stages(root) for source, _ in _renames(root, stage))


def _stages(root: Path) -> list[Path]:
    return list(root.glob(f"{_STAGE}*"))


def _renames(root: Path, stage: Path) -> Iterator[tuple[Path, Path]]:
    try:
        intent = json.loads((stage / _INTENT).read_text())
    except FileNotFoundError:
        return
    for number, name in enumerate(intent["remove"]):
        if not (stage / f"removed-{number}").exists():
            yield root / name, stage / f"removed-{number}"
    for number, name in enumerate(intent["move"]):
        yield stage / str(number), root / name


def _finish(root: Path, stage: Path) -> None:
    for source, target in _renames(root, stage):
        if source.exists():
            if source.parent == stage:
                target.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError):  # someone else has just moved it
                source.replace(target)
                sync_folder(target.parent)


def _discard(stage: Path) -> None:
    (stage / _INTENT).unlink(missing_ok=True)
    shutil.rmtree(stage, ignore_errors=True)
