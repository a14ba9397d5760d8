"""Print tables and data, and keep users' text, such as a file's name, from steering the terminal."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from evagg_core.text import printable, text_table


class _Printable:
    """A stream that spells out control characters. It is no terminal, so libraries send it no colours."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._stream.write(printable(text))
        return len(text)

    def isatty(self) -> bool:
        return False


@contextmanager
def printable_streams() -> Iterator[None]:
    with redirect_stdout(_Printable(sys.stdout)), redirect_stderr(_Printable(sys.stderr)):
        yield


def print_data(blocks: Iterable[str]) -> None:
    """Print CSV or JSON as UTF-8. A file or a program gets every character as it is."""
    sys.stdout.flush()
    output = sys.stdout.buffer
    output.writelines((printable(block) if output.isatty() else block).encode() for block in blocks)
    output.flush()


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    """Print the rows, with the first `text_columns` aligned left and the rest right."""
    are_right = [position >= text_columns for position in range(len(headings))]
    print(*text_table(headings, [[list(map(str, row)) for row in rows]], are_right), end="")
