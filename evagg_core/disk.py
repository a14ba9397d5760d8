"""Write files that others may read at any moment, and that must outlast a power cut."""

import os
from pathlib import Path


def write_atomically(path: Path, content: str | bytes, mode: int = 0o666) -> None:
    """Replace a file, which is then either whole or as it was. One writer at a time may do so."""
    draft = path.with_name(f".{path.name}.draft")
    draft.touch(mode)
    write_durably(draft, content)
    draft.replace(path)
    sync_folder(path.parent)


def write_durably(path: Path, content: str | bytes) -> None:
    with path.open("wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Make the names of a folder's files durable."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
