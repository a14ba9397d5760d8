"""Change several files as one: stage them, record the intent, then move them into place.

A crash before the intent is recorded changes nothing. After it, whoever next takes the store's
lock finishes the moves. All functions here need that lock.
"""

import json
import os
import shutil
from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

_STAGE = ".stage"
_INTENT = "intent.json"


def commit(root: Path, contents: Iterable[tuple[Path, pa.Table]], removals: Iterable[Path] = ()) -> None:
    """Remove folders, then replace files in the order given. Paths are relative to `root`."""
    stage = root / _STAGE
    stage.mkdir()
    try:
        moves: list[str] = []
        for target, rows in contents:
            with (stage / str(len(moves))).open("wb") as file:
                pq.write_table(rows, file, compression="zstd")
                file.flush()
                os.fsync(file.fileno())
            moves.append(target.as_posix())
        intent = {"remove": [path.as_posix() for path in removals], "move": moves}
        if intent["remove"] or moves:
            write_atomically(stage / _INTENT, json.dumps(intent))
    finally:
        recover(root)


def recover(root: Path) -> None:
    """Finish a recorded commit, or discard an unrecorded one."""
    stage = root / _STAGE
    if not stage.exists():
        return
    if (stage / _INTENT).exists():
        intent = json.loads((stage / _INTENT).read_text())
        for number, name in enumerate(intent["remove"]):
            if (root / name).exists() and not (stage / f"removed-{number}").exists():
                (root / name).rename(stage / f"removed-{number}")
        for number, name in enumerate(intent["move"]):
            if (stage / str(number)).exists():
                (root / name).parent.mkdir(parents=True, exist_ok=True)
                (stage / str(number)).replace(root / name)
                _sync_folder((root / name).parent)
        (stage / _INTENT).unlink()
    shutil.rmtree(stage)


def is_unfinished(root: Path) -> bool:
    """Say whether a recorded commit still has files to move. This alone needs no lock."""
    return (root / _STAGE / _INTENT).exists()


def write_atomically(path: Path, text: str) -> None:
    """Write a small file so that it is either whole or absent, even after a power cut."""
    draft = path.with_name(f".{path.name}.draft")
    with draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    _sync_folder(path.parent)


def _sync_folder(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
