"""Print a table whose cells are plain text."""

from collections.abc import Iterable, Sequence

from evagg_core.text import text_table


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    """Print the rows, with the first `text_columns` aligned left and the rest right."""
    are_right = [position >= text_columns for position in range(len(headings))]
    print(*text_table(headings, [[list(map(str, row)) for row in rows]], are_right), end="")
