"""Find the tables in a file, and the header row in each."""

import csv
import io
import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from evagg_core.errors import InputError
from evagg_core.files.csv_text import read_csv
from evagg_core.files.green_button import interval_readings
from evagg_core.files.sheet import Sheet, column_name
from evagg_core.files.text import PADDING, UTF_8, WINDOWS, as_texts, cell_text, encoding_of
from evagg_core.files.unpack import Member, members

_HEAD_ROWS = 50  # a header is looked for this far down
_SEPARATORS = ",;\t|"
_log = logging.getLogger(__name__)

# A row that might be the header, and how to read what is under it.
Head = tuple[list[str], Callable[[], Sheet]]


@dataclass(frozen=True)
class Grid:
    """One table of a file, whose header row is not yet known. Nothing is parsed until it is asked for."""

    name: str
    heads: Callable[[], Iterable[Head]]
    workbook: str = ""
    tab: str = ""

    def find(self, is_header: Callable[[list[str]], object], is_lenient: bool = False) -> Sheet | None:
        sheet = next((read() for cells, read in self.heads() if is_header(cells)), None)
        if sheet is not None:
            sheet = sheet.lenient() if is_lenient else sheet
            sheet.check_shape()
        return sheet

    def headers(self) -> Iterator[list[str]]:
        """Yield each row that might be the header, as column names."""
        return ([column_name(cell) for cell in cells if cell] for cells, _ in self.heads() if any(cells))

    def likely_header(self, known: Sequence[str] = ()) -> list[str]:
        """Return the column names of the row that looks most like a header; none if the grid is empty."""
        return likeliest(self.headers(), lambda names: len({*known} & {*names}))


def likeliest(headers: Iterable[list[str]], found: Callable[[list[str]], int]) -> list[str]:
    """Return the header in which most is `found`, and of those the one with the most words."""
    return max(headers, key=lambda row: (found(row), sum(name[:1].isalpha() for name in row)), default=[])


def grids(path: Path) -> Iterator[Grid]:
    """Yield every table of a file: each member of an archive, and each visible tab of a workbook."""
    for member in members(path):
        if member.is_workbook:
            yield from _tabs(member)
        elif member.is_parquet:
            yield _headed(member.name, partial(_read_parquet, member))
        else:
            yield _text_grid(member.name, member.content)


def _text_grid(name: str, content: bytes) -> Grid:
    encoding = encoding_of(content)
    utf8 = content if encoding == UTF_8 else content.decode(encoding, "replace").encode()
    start = utf8[:4096].decode(errors="replace").strip(PADDING)
    if start.startswith("<") and b"IntervalReading" in utf8:
        return _headed(
            name, lambda: sheet_of_records(name, interval_readings(name, utf8.decode().strip(PADDING)))
        )
    # A logger that loses power leaves one run of NULs, and a file that is not text has many.
    if (
        start.startswith(("%PDF", "<"))
        or len(re.findall(r"[\x00-\x08\x0e-\x1a]+", start)) > 1 + len(start) / 100
    ):
        raise InputError(
            f"{name} is not CSV, JSON or a workbook, nor Parquet; or it is in a rare encoding. "
            "Save the table as one of them, in UTF-8."
        )
    if encoding == WINDOWS:
        _log.warning("%s was read as Windows-1252. If its names look wrong, save the file as UTF-8.", name)
    if re.match(r"\{|\[\s*[{\]]", start):
        return _headed(name, partial(_read_json, name, utf8))
    return Grid(name, partial(_csv_heads, name, utf8))


def _headed(name: str, read: Callable[[], Sheet]) -> Grid:
    """Return the grid of a format that names its own columns."""
    read = cache(read)
    return Grid(name, lambda: [(read().headings, read)])


def sheet_of_records(name: str, records: Sequence[Mapping[str, Any]]) -> Sheet:
    keys = list(dict.fromkeys(chain.from_iterable(records)))
    columns = [as_texts([record.get(key) for record in records]) for key in keys]
    return Sheet(name, [*map(cell_text, keys)], columns, np.arange(len(records)) + 1, row_word="item")


def listed(names: Sequence[str], limit: int = 12) -> str:
    return ", ".join(name[:40] for name in names[:limit]) + (", ..." if len(names) > limit else "")


def _csv_heads(name: str, utf8: bytes) -> Iterator[Head]:
    """Yield the first rows as each separator splits them. A sniffer would be misled by titles."""
    for separator in _SEPARATORS:
        lines = io.TextIOWrapper(io.BytesIO(utf8), UTF_8, newline="")
        reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
        with suppress(csv.Error):
            for row in islice(reader, _HEAD_ROWS):
                if any(cells := [cell.strip(PADDING) for cell in row]):
                    yield cells, partial(read_csv, name, utf8, separator, cells, number)
                number = reader.line_num + 1


def _read_parquet(member: Member) -> Sheet:
    with _explained(f"{member.name} is a Parquet file that is damaged or cut short", "Download it again."):
        table = pq.ParquetFile(pa.BufferReader(member.content)).read()
        table.validate(full=True)
        headings = [*map(cell_text, table.column_names)]
        return Sheet(member.name, headings, [*map(as_texts, table.columns)], np.arange(len(table)) + 1)


def _read_json(name: str, utf8: bytes) -> Sheet:
    """Read a Data Miner reply, a list of objects, or one object a line."""
    text = utf8.decode().strip(PADDING)
    decoder, blank, position, records = json.JSONDecoder(), re.compile(r"\s*"), 0, []
    while position < len(text):
        try:
            document, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{name} is not valid JSON: {error}. Download it again.") from None
        position = blank.match(text, position).end()  # type: ignore[union-attr]
        records += _records(name, document)
    if not all(isinstance(record, dict) for record in records):
        raise InputError(f"{name} is JSON, but not a list of rows. Give one object for each row.")
    return sheet_of_records(name, records)


def _records(name: str, document: Any) -> list[Any]:
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    parts = {column_name(key): value for key, value in document.items()}
    if "items" not in parts and "totalrows" not in parts:
        lists = [value for value in document.values() if isinstance(value, list)]
        return lists[0] if len(lists) == 1 else [document]
    items = parts.get("items") or []
    items = items if isinstance(items, list) else [items]
    if isinstance(total := parts.get("totalrows"), int) and total > len(items):
        _log.warning("%s is one page of a reply: %d of its %d rows.", name, len(items), total)
    return items


@contextmanager
def _explained(problem: str, cure: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic in calamine's Rust is no Exception, and its class cannot be imported.
        is_panic = type(error).__name__ == "PanicException"
        if is_panic or isinstance(
            error, CalamineError | pa.ArrowException | OSError | OverflowError | ValueError
        ):
            raise InputError(f"{problem} ({error}). {cure}") from None
        raise


def _tabs(member: Member) -> Iterator[Grid]:
    with _explained(f"{member.name} cannot be opened", "Save it as a plain xlsx."):
        book = CalamineWorkbook.from_filelike(io.BytesIO(member.content))
    for tab in book.sheets_metadata:
        if tab.typ == SheetTypeEnum.WorkSheet and tab.visible == SheetVisibleEnum.Visible:
            name = f"{member.name}, sheet {tab.name}"
            yield Grid(name, cache(partial(_tab_heads, name, book, tab.name)), member.name, tab.name)


def _tab_heads(name: str, book: CalamineWorkbook, tab: str) -> list[Head]:
    with _explained(f"{name} is damaged", "Check its dates, then save or download it again."):
        rows = book.get_sheet_by_name(tab).to_python(skip_empty_area=False)

    def under(header: list[str], number: int) -> Sheet:
        columns = [*zip(*rows[number:], strict=True)] or [()] * len(header)
        # A signal's million numbers are not spelt only to be parsed again.
        cells = [
            pd.Series(np.fromiter(c, float)) if {*map(type, c)} == {float} else as_texts(c) for c in columns
        ]
        return Sheet(name, header, cells, np.arange(number, len(rows)) + 1)

    headers = ([*map(cell_text, row)] for row in rows[:_HEAD_ROWS])
    return [(header, partial(under, header, number)) for number, header in enumerate(headers, 1)]
