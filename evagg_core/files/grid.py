"""Find the tables in a file, and the header row in each."""

import csv
import io
import json
import logging
import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from evagg_core.errors import InputError
from evagg_core.files.parquet import read_parquet
from evagg_core.files.sheet import Sheet, column_name
from evagg_core.files.text import FALLBACK_ENCODING, PADDING, cell_text, encoding_of
from evagg_core.files.unpack import Member, members

_HEAD_ROWS = 50  # a header is looked for this far down
_BATCH_ROWS = 20_000
_SEPARATORS = ",;\t|"
_log = logging.getLogger(__name__)

Head = tuple[list[str], Callable[[], Sheet]]


class Grid:
    """Cells whose header row is not yet known. Nothing is parsed until it is asked for."""

    name: str
    workbook = ""
    tab = ""

    def heads(self) -> Iterator[Head]:
        """Yield each row that might be the header, with a function that reads the table under it."""
        raise NotImplementedError

    def find(self, is_header: Callable[[list[str]], object], is_lenient: bool = False) -> Sheet | None:
        sheet = next((read() for cells, read in self.heads() if is_header(cells)), None)
        if sheet is not None:
            sheet = sheet.lenient() if is_lenient else sheet
            sheet.check_shape()
        return sheet

    def likely_header(self, known: Sequence[str] = ()) -> list[str]:
        """Return the column names of the row that looks most like a header; none if the grid is empty."""

        def likeness(names: list[str]) -> tuple[int, int]:
            return len(set(known) & set(names)), sum(name[:1].isalpha() for name in names)

        rows = ([column_name(cell) for cell in cells if cell] for cells, _ in self.heads())
        return max(filter(None, rows), key=likeness, default=[])


def grids(path: Path) -> Iterator[Grid]:
    """Yield every table of a file: each member of an archive, and each visible tab of a workbook."""
    for member in members(path):
        if member.is_workbook:
            yield from _tabs(member)
            continue
        if member.is_parquet:
            yield _Columns(member)
            continue
        encoding = encoding_of(member.content)
        start = member.content[:4096].decode(encoding, "replace").lstrip(PADDING)
        if start.startswith(("%PDF", "<")) or _is_binary(start.rstrip(PADDING)):
            raise InputError(
                f"{member.name} is not CSV, JSON or a workbook, nor Parquet. Export the table as one of them."
            )
        yield _Records(member, encoding) if re.match(r"\{|\[\s*[{\]]", start) else _Lines(member, encoding)


def _is_binary(start: str) -> bool:
    """A logger that loses power leaves a run of NULs in a file that is otherwise text."""
    return "\x00" in start and len(re.findall(r"[\x00-\x08\x0e-\x1a]+", start)) > max(1, len(start) // 100)


def read_table(
    path: Path, required: Sequence[str], cure: str = "Add or rename it.", *, is_lenient: bool = False
) -> Sheet:
    """Return the one table in `path` that has the `required` columns.

    With `is_lenient`, a row of the wrong shape is noted too, as `Sheet.lenient` notes a bad cell.
    """
    wanted = [column_name(name) for name in required]
    found: list[Sheet] = []
    nearest: list[str] = []
    for grid in grids(path):
        sheet = grid.find(lambda cells: set(wanted) <= set(map(column_name, cells)), is_lenient)
        if sheet is None:
            nearest = max(grid.likely_header(wanted), nearest, key=lambda row: (len({*row} & {*wanted}), row))
        elif found:
            raise InputError(f"Both {found[0].name} and {sheet.name} have the columns needed. Keep only one.")
        else:
            found.append(sheet)
    if found:
        return found[0]
    if not nearest:
        raise InputError(f"{path} is empty. It needs a header row with {', '.join(wanted)}.")
    missing = ", ".join(name for name in wanted if name not in nearest)
    raise InputError(f"{path} has no column {missing}. Its header has {listed(nearest)}. {cure}")


def sheet_of_records(
    name: str, records: Sequence[Mapping[str, Any]], is_encoding_assumed: bool = False
) -> Sheet:
    keys = list(dict.fromkeys(key for record in records for key in record))
    columns = [np.fromiter((record.get(key) for record in records), object, len(records)) for key in keys]
    return Sheet(
        name,
        [cell_text(key) for key in keys],
        columns,
        np.arange(1, len(records) + 1),
        row_word="item",
        is_encoding_assumed=is_encoding_assumed,
    )


def listed(names: Sequence[str], limit: int = 12) -> str:
    return ", ".join(name[:40] for name in names[:limit]) + (", ..." if len(names) > limit else "")


class _Lines(Grid):
    def __init__(self, member: Member, encoding: str) -> None:
        self.name, self._content, self._encoding = member.name, member.content, encoding

    def heads(self) -> Iterator[Head]:
        for separator in _SEPARATORS:
            for number, row in islice(self._rows(separator, {}), _HEAD_ROWS):
                cells = [cell.strip(PADDING) for cell in row]
                yield cells, lambda s=separator, n=number, c=cells: self._read(s, n, c)  # type: ignore[misc]

    def _rows(self, separator: str, misshapen: dict[int, str]) -> Iterator[tuple[int, list[str]]]:
        """Yield numbered rows. A stray quotation mark costs its own line, which is noted in `misshapen`."""
        text = io.TextIOWrapper(io.BytesIO(self._content), self._encoding, "replace", newline="")
        taken: list[str] = []
        put_back: deque[str] = deque()

        def lines() -> Iterator[str]:
            while line := put_back.popleft() if put_back else text.readline():
                taken.append(line)
                yield line

        number = 1
        while True:
            try:
                for row in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
                    if len(taken) > 1 and _runs_on(row, taken, separator):
                        raise csv.Error("a quoted cell runs on over other rows")
                    if "".join(row).strip(PADDING):
                        yield number, row
                    number += len(taken)
                    taken.clear()
                return
            except csv.Error as error:
                misshapen[number] = f"{error}. Check its quotation marks."
                yield number, taken[:1]
                put_back.extendleft(reversed(taken[1:]))
                number += 1
                taken.clear()

    def _read(self, separator: str, header_number: int, header: list[str]) -> Sheet:
        width = len(header)
        misshapen: dict[int, str] = {}
        rows = (pair for pair in self._rows(separator, misshapen) if pair[0] > header_number)
        parts: list[list[pa.Array]] = [[] for _ in header]
        numbers = [np.array([], dtype=int)]
        short: list[tuple[int, int]] = []
        while batch := list(islice(rows, _BATCH_ROWS)):
            widths = np.array([len(row) for _, row in batch])
            for index in np.flatnonzero(widths != width):
                number, row = batch[index]
                if "".join(row[width:]).strip(PADDING):
                    misshapen[number] = (
                        f"it has {len(row)} cells and the header has {width}. "
                        f"Put quotation marks around any cell that holds {separator!r}."
                    )
                if 1 < len(row) < width and header[-1] and not row[0].startswith("#"):
                    short.append((number, len(row)))
                row[:] = (row + [""] * width)[:width]
            numbers.append(np.array([number for number, _ in batch]))
            for part, cells in zip(parts, zip(*(row for _, row in batch), strict=True), strict=True):
                part.append(pc.utf8_trim(pa.array(cells, pa.large_string()), PADDING))
        columns = [pd.Series(pa.chunked_array(part, pa.large_string()), dtype="str") for part in parts]
        # Some programs leave off blank cells at the end. A stray short row has lost one, and has shifted.
        if short and len(short) <= max(1, len(columns[-1]) // 1000) and (columns[-1] != "").any():
            for number, cell_count in short:
                misshapen[number] = (
                    f"it has {cell_count} cells and the header has {width}. "
                    "Fill in the row, or if the file was cut short, download it again."
                )
        return Sheet(
            self.name,
            header,
            columns,
            np.concatenate(numbers),
            may_use_decimal_commas=separator == ";",
            is_encoding_assumed=self._encoding == FALLBACK_ENCODING,
            misshapen=misshapen,
        )


def _runs_on(row: list[str], lines: list[str], separator: str) -> bool:
    """Tell a quotation mark that swallows other rows from one around a cell of several lines."""
    are_whole_rows = len(row) > 2 and all(line.count(separator) >= len(row) - 1 for line in lines)
    return are_whole_rows or row[-1].count(separator) > 1


class _Columns(Grid):
    def __init__(self, member: Member) -> None:
        self.name = member.name
        self._headings, self._columns = read_parquet(member)

    def heads(self) -> Iterator[Head]:
        if self._columns:
            numbers = np.arange(len(self._columns[0])) + 1
            yield self._headings, lambda: Sheet(self.name, self._headings, self._columns, numbers)


class _Records(Grid):
    """A Data Miner reply, a list of objects, or one object a line."""

    def __init__(self, member: Member, encoding: str) -> None:
        self.name, self._encoding = member.name, encoding
        self._text = member.content.decode(encoding, "replace").strip(PADDING)

    def heads(self) -> Iterator[Head]:
        yield self._sheet.headings, lambda: self._sheet

    @cached_property
    def _sheet(self) -> Sheet:
        records = [record for document in self._documents() for record in self._records(document)]
        if not all(isinstance(record, dict) for record in records):
            raise InputError(f"{self.name} is JSON, but not a list of rows. Give one object for each row.")
        return sheet_of_records(self.name, records, self._encoding == FALLBACK_ENCODING)

    def _documents(self) -> Iterator[Any]:
        decoder, blank, position = json.JSONDecoder(), re.compile(r"\s*"), 0
        while position < len(self._text):
            try:
                document, position = decoder.raw_decode(self._text, position)
            except (ValueError, RecursionError) as error:
                raise InputError(f"{self.name} is not valid JSON: {error}. Download it again.") from None
            position = blank.match(self._text, position).end()  # type: ignore[union-attr]
            yield document

    def _records(self, document: Any) -> list[Any]:
        if not isinstance(document, dict):
            return document if isinstance(document, list) else [document]
        parts = {column_name(key): value for key, value in document.items()}
        if "items" not in parts and "totalrows" not in parts:
            lists = [value for value in document.values() if isinstance(value, list)]
            return lists[0] if len(lists) == 1 else [document]
        items = parts.get("items") or []
        items = items if isinstance(items, list) else [items]
        if isinstance(total := parts.get("totalrows"), int) and total > len(items):
            _log.warning("%s is one page of a reply: %d of its %d rows.", self.name, len(items), total)
        return items


class _Tab(Grid):
    def __init__(self, member: Member, book: CalamineWorkbook, tab: str) -> None:
        self.name, self.workbook, self.tab, self._book = f"{member.name}, sheet {tab}", member.name, tab, book

    @cached_property
    def _cells(self) -> np.ndarray:
        with _explained(f"{self.name} is damaged", "Check its dates, then save or download it again."):
            rows = self._book.get_sheet_by_name(self.tab).to_python(skip_empty_area=False)
        return np.array(rows, dtype=object)

    def heads(self) -> Iterator[Head]:
        for index, row in enumerate(self._cells[:_HEAD_ROWS]):
            cells = [cell_text(cell) for cell in row]
            yield cells, lambda i=index, c=cells: self._read(i + 1, c)  # type: ignore[misc]

    def _read(self, first: int, header: list[str]) -> Sheet:
        return Sheet(self.name, header, list(self._cells[first:].T), np.arange(first, len(self._cells)) + 1)


@contextmanager
def _explained(problem: str, cure: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic in calamine's Rust is no Exception, and its class cannot be imported.
        is_panic = type(error).__name__ == "PanicException"
        if is_panic or isinstance(error, CalamineError | OverflowError | ValueError):
            raise InputError(f"{problem} ({error}). {cure}") from None
        raise


def _tabs(member: Member) -> Iterator[Grid]:
    with _explained(f"{member.name} cannot be opened", "Save it as a plain xlsx."):
        book = CalamineWorkbook.from_filelike(io.BytesIO(member.content))
    for tab in book.sheets_metadata:
        if tab.typ == SheetTypeEnum.WorkSheet and tab.visible == SheetVisibleEnum.Visible:
            yield _Tab(member, book, tab.name)
