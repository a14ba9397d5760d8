"""Small files that others read while we write them."""

import os
from pathlib import Path


def write_durably(path: Path, text: str) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    _sync_folder(path.parent)


def replace_durably(path: Path, text: str) -> None:
    draft = path.with_name(f"{path.name}.tmp")
    write_durably(draft, text)
    draft.replace(path)
    _sync_folder(path.parent)


def stamp(path: Path | None) -> tuple[int, int, int] | None:
    """Return a value that changes when the file does."""
    try:
        facts = path.stat() if path else None
    except OSError:
        return None
    return (facts.st_ino, facts.st_mtime_ns, facts.st_size) if facts else None


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
