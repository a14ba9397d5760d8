"""Print a table whose cells are plain text."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """Print the rows, with the first `text_columns` aligned left and the rest right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for position, heading in enumerate(headings):
        table.add_column(Text(heading), justify="left" if position < text_columns else "right", no_wrap=True)
    for row in rows:
        table.add_row(*map(Text, row))
    # A narrow terminal may wrap the lines, but no figure is cut short.
    Console(width=10_000).print(table)
