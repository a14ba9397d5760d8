"""Find the tables in a file, and the header row in each."""

import csv
import io
import json
import logging
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from evagg_core.errors import InputError
from evagg_core.files.green_button import interval_readings
from evagg_core.files.parquet import read_parquet
from evagg_core.files.sheet import Sheet, column_name
from evagg_core.files.text import FALLBACK_ENCODING, PADDING, cell_text, encoding_of
from evagg_core.files.unpack import Member, members

_HEAD_ROWS = 50  # a header is looked for this far down
_BATCH_ROWS = 20_000
_SEPARATORS = ",;\t|"
_log = logging.getLogger(__name__)

Head = tuple[
    list[str], Callable[[], Sheet]
]  # a row that might be the header, and how to read what is under it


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
            continue
        if member.is_parquet:
            yield _headed(member.name, partial(read_parquet, member))
            continue
        encoding = encoding_of(member.content)
        start = member.content[:4096].decode(encoding, "replace").lstrip(PADDING)
        if start.startswith("<") and "IntervalReading" in (
            text := member.content.decode(encoding, "replace")
        ):
            rows = interval_readings(member.name, text.strip(PADDING))
            yield _headed(member.name, partial(sheet_of_records, member.name, rows))
            continue
        if start.startswith(("%PDF", "<")) or _is_binary(start.rstrip(PADDING)):
            raise InputError(
                f"{member.name} is not CSV, JSON or a workbook, nor Parquet. Export the table as one of them."
            )
        if re.match(r"\{|\[\s*[{\]]", start):
            yield _headed(member.name, partial(_read_json, member, encoding))
        else:
            yield Grid(member.name, partial(_csv_heads, member, encoding))


def _headed(name: str, read: Callable[[], Sheet]) -> Grid:
    """Return the grid of a format that names its own columns."""
    read = cache(read)
    return Grid(name, lambda: [(read().headings, read)])


def _is_binary(start: str) -> bool:
    """Tell a binary file from text with a run of NULs, which a logger leaves when it loses power."""
    return "\x00" in start and len(re.findall(r"[\x00-\x08\x0e-\x1a]+", start)) > max(1, len(start) // 100)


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


def _csv_heads(member: Member, encoding: str) -> Iterator[Head]:
    for separator in _SEPARATORS:
        for number, row in islice(_csv_rows(member, encoding, separator, {}), _HEAD_ROWS):
            cells = [cell.strip(PADDING) for cell in row]
            yield cells, partial(_read_csv, member, encoding, separator, number, cells)


def _csv_rows(
    member: Member, encoding: str, separator: str, misshapen: dict[int, str]
) -> Iterator[tuple[int, list[str]]]:
    """Yield numbered rows. A stray quotation mark costs its own line, which is noted in `misshapen`."""
    text = io.TextIOWrapper(io.BytesIO(member.content), encoding, "replace", newline="")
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


def _read_csv(member: Member, encoding: str, separator: str, header_number: int, header: list[str]) -> Sheet:
    width = len(header)
    misshapen: dict[int, str] = {}
    rows = (pair for pair in _csv_rows(member, encoding, separator, misshapen) if pair[0] > header_number)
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
        member.name,
        header,
        columns,
        np.concatenate(numbers),
        may_use_decimal_commas=separator == ";",
        is_encoding_assumed=encoding == FALLBACK_ENCODING,
        misshapen=misshapen,
    )


def _runs_on(row: list[str], lines: list[str], separator: str) -> bool:
    """Tell a quotation mark that swallows other rows from one around a cell of several lines."""
    are_whole_rows = len(row) > 2 and all(line.count(separator) >= len(row) - 1 for line in lines)
    return are_whole_rows or row[-1].count(separator) > 1


def _read_json(member: Member, encoding: str) -> Sheet:
    """Read a Data Miner reply, a list of objects, or one object a line."""
    text = member.content.decode(encoding, "replace").strip(PADDING)
    decoder, blank, position, records = json.JSONDecoder(), re.compile(r"\s*"), 0, []
    while position < len(text):
        try:
            document, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{member.name} is not valid JSON: {error}. Download it again.") from None
        position = blank.match(text, position).end()  # type: ignore[union-attr]
        records += _records(member.name, document)
    if not all(isinstance(record, dict) for record in records):
        raise InputError(f"{member.name} is JSON, but not a list of rows. Give one object for each row.")
    return sheet_of_records(member.name, records, encoding == FALLBACK_ENCODING)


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
        if is_panic or isinstance(error, CalamineError | OverflowError | ValueError):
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
        cells = np.array(book.get_sheet_by_name(tab).to_python(skip_empty_area=False), dtype=object)
    numbers = np.arange(len(cells)) + 1
    return [
        (header, partial(Sheet, name, header, list(cells[number:].T), numbers[number:]))
        for number, header in enumerate(([*map(cell_text, row)] for row in cells[:_HEAD_ROWS]), 1)
    ]
