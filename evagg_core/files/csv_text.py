"""Read the rows under a CSV's header."""

import csv
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from evagg_core.errors import InputError
from evagg_core.files.sheet import Sheet
from evagg_core.files.text import PADDING


def read_csv(name: str, utf8: bytes, separator: str, header: list[str], header_row: int) -> Sheet:
    """Return the table under a header. A line with a stray quotation mark is one of its `misshapen` rows."""
    width = len(header)
    utf8 = utf8.replace(f'{separator} "'.encode(), f'{separator}"'.encode())
    rows, misshapen = _rows(utf8, separator, header, header_row)
    if rows is None or (b'"' in utf8 and any(_has_rows_inside(rows[at], separator, width) for at in rows)):
        lines = utf8.splitlines()
        unclosed = re.compile(rf'(^|[{separator}])"([^"]|"")*$'.encode())
        odd = (row for row, line in enumerate(lines, 1) if row > header_row and line.count(b'"') % 2)
        strays = [row for row in odd if unclosed.search(lines[row - 1])]
        for row in strays:
            lines[row - 1] = lines[row - 1].replace(b'"', b"'")
        rows, misshapen = _rows(b"\n".join(lines), separator, header, header_row)
        misshapen |= dict.fromkeys(
            strays, "a quoted cell runs on over other rows. Check its quotation marks."
        )
    if rows is None:
        raise InputError(f"{name} has a row that is too long to read. Check its quotation marks.")
    numbers = rows.index.to_numpy()
    # Each column is freed as it is stripped, so that a large table is not held twice.
    columns = [rows.pop(at).str.strip(PADDING).reset_index(drop=True) for at in list(rows)]
    return Sheet(name, header, columns, numbers, may_use_decimal_commas=separator == ";", misshapen=misshapen)


def _rows(
    utf8: bytes, separator: str, header: list[str], header_row: int
) -> tuple[pd.DataFrame | None, dict[int, str]]:
    """Return the cells by row number, or None if they cannot be split; and the fault of each bad row."""
    width, uneven_texts = len(header), {}

    def put_aside(row: pyarrow.csv.InvalidRow) -> str:
        uneven_texts[row.number] = row.text
        return "skip"

    names = [*map(str, range(width))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(utf8 if utf8.endswith(b"\n") else utf8 + b"\n"),
            pyarrow.csv.ReadOptions(use_threads=False, skip_rows=header_row - 1, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=put_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
        uneven = {row: next(csv.reader([text], delimiter=separator)) for row, text in uneven_texts.items()}
    except (pa.ArrowInvalid, csv.Error):
        return None, {}
    rows = table.to_pandas()
    rows.index = np.delete(
        np.arange(len(rows) + len(uneven)) + header_row, [at - header_row for at in uneven]
    )
    if uneven:
        evened = [(cells + [""] * width)[:width] for cells in uneven.values()]
        rows = pd.concat([rows, pd.DataFrame(evened, [*uneven], names, "str")]).sort_index()
    rows = rows[1:]
    short = [row for row, cells in uneven.items() if 1 < len(cells) < width and cells[0][:1] != "#"]
    # Some programs leave off blank cells at the end. A stray short row has lost one, and has shifted.
    if len(short) > max(1, len(rows) // 1000) or not header[-1] or (rows[names[-1]] == "").all():
        short = []
    long = [row for row, cells in uneven.items() if "".join(cells[width:]).strip(PADDING)]
    cures = dict.fromkeys(short, "Fill in the row, or if the file was cut short, download it again.")
    cures |= dict.fromkeys(long, f"Put quotation marks around any cell that holds {separator!r}.")
    shape = "it has {} cells and the header has {}. {}"
    return rows, {row: shape.format(len(uneven[row]), width, cure) for row, cure in cures.items()}


def _has_rows_inside(cells: pd.Series, separator: str, width: int) -> bool:
    broken = cells[cells.str.contains(r"[\r\n].")]
    return any(cell.count(separator) >= width - 1 for cell in broken)
