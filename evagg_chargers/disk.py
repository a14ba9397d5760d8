"""Notice that a file has changed."""

from pathlib import Path


def stamp(path: Path | None) -> tuple[int, int, int] | None:
    """Return a value that changes when the file does."""
    try:
        facts = path.stat() if path else None
    except OSError:
        return None
    return (facts.st_ino, facts.st_mtime_ns, facts.st_size) if facts else None
