"""The rule for a file that a user tells a command to write."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from evagg_core.errors import InputError


@contextmanager
def replacing(path: Path, kind: str, is_kind: Callable[[Path], bool]) -> Iterator[None]:
    """Guard a block that writes `path`. It may replace only an empty file, or one of the `kind` it writes."""
    try:
        if path.is_file() and path.stat().st_size and not is_kind(path):
            raise InputError(f"{path} is not {kind}, and was left as it is. Name another file, or delete it.")
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name another file.") from None
