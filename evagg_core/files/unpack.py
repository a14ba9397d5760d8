"""Open a file and the archives inside it, one member at a time and within the size limits."""

import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from evagg_core.errors import InputError

# A month's signal workbook unpacks to about 0.1 GiB, and a year of telemetry as text to 0.5 GiB.
FILE_LIMIT_BYTES = 8 * 2**30
TABLE_LIMIT_BYTES = 2 * 2**30
_CELL_BYTES = 8  # the least that a Parquet cell takes once read, however well it was packed
_MAX_DEPTH = 3
_SPARE_CELLS = 2**20  # the blank cells that a sheet may span, beyond one for each of its bytes
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_NOT_TABLES = {".pdf", ".md", ".doc", ".docx", ".png", ".jpg", ".ini", ".db"}
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


@dataclass(frozen=True)
class Member:
    """One unpacked file."""

    name: str
    content: bytes
    is_workbook: bool

    @property
    def is_parquet(self) -> bool:
        return self.content.startswith(b"PAR1")


class TooLargeError(InputError):
    """The error for a file that holds more than its reader takes."""


def members(path: Path, limit_bytes: int | None = None) -> Iterator[Member]:
    """Yield the file itself, or each file packed in it. Kinds are told by content, never by name."""
    try:
        with path.open("rb") as file:
            # A pipe cannot be rewound.
            stream = file if file.seekable() else io.BytesIO(file.read(TABLE_LIMIT_BYTES + 1))
            yield from _Unpacker(str(path), limit_bytes or FILE_LIMIT_BYTES).open(str(path), stream, depth=0)
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Download it again.") from None
    except NotImplementedError as error:
        raise InputError(f"{path} cannot be unpacked ({error}). Unpack it yourself first.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name the files in it, such as {path / '*.csv'}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from None


def unpacks_beyond(path: Path, limit_bytes: int) -> bool:
    """Say whether a file, or what is packed in it, is larger than this. No more is held in memory to tell."""
    try:
        deque(members(path, limit_bytes), maxlen=0)
    except InputError as error:
        return isinstance(error, TooLargeError)  # of any other fault, reading it will tell
    return False


@dataclass
class _Unpacker:
    name: str
    limit_bytes: int
    tables_bytes: int = 0  # of those unpacked so far

    def open(self, name: str, stream: IO[bytes], depth: int) -> Iterator[Member]:
        if depth > _MAX_DEPTH:
            raise InputError(f"{name} is packed inside too many archives. Unpack it yourself first.")
        magic, size_bytes = stream.read(4), stream.seek(0, io.SEEK_END)
        stream.seek(0)
        if magic == b"PK\x03\x04":
            yield from self._unzip(name, stream, depth)
        elif magic[:2] == b"\x1f\x8b":
            yield from self.open(name, self._gunzip(name, stream), depth + 1)
        else:
            if magic == b"PAR1":
                size_bytes = max(size_bytes, _parquet_bytes(stream))
            yield self._member(name, stream, size_bytes, is_workbook=magic == _OLD_WORKBOOK)

    def _member(self, name: str, stream: IO[bytes], size_bytes: int, is_workbook: bool) -> Member:
        self._check(name, size_bytes)
        self.tables_bytes += size_bytes
        stream.seek(0)
        return Member(name, stream.read(), is_workbook)

    def _unzip(self, name: str, stream: IO[bytes], depth: int) -> Iterator[Member]:
        with zipfile.ZipFile(stream) as archive:
            if _WORKBOOK_PARTS & set(archive.namelist()):
                size_bytes = sum(entry.file_size for entry in archive.infolist())
                workbook = self._member(name, stream, size_bytes, is_workbook=True)
                _refuse_stray_cells(name, archive)
                yield workbook
                return
            entries = sorted(filter(_may_be_table, archive.infolist()), key=lambda entry: entry.filename)
            if not entries:
                raise InputError(f"{name} holds no CSV, JSON, Parquet or workbook. Check the download.")
            before_bytes = 0
            for entry in entries:
                self._check(f"{name}: {entry.filename}", entry.file_size, before_bytes)
                before_bytes += entry.file_size
                if entry.flag_bits & 1:
                    raise InputError(f"{name} needs a password. Unpack it yourself first.")
            for entry in entries:
                yield from self.open(f"{name}: {entry.filename}", io.BytesIO(archive.read(entry)), depth + 1)

    def _gunzip(self, name: str, stream: IO[bytes]) -> IO[bytes]:
        # gzip records its size only modulo 4 GiB, so seek to its end, which keeps nothing, to measure it.
        with gzip.GzipFile(fileobj=stream) as unpacked:
            self._check(name, unpacked.seek(min(TABLE_LIMIT_BYTES, self.limit_bytes) + 1))
            unpacked.seek(0)
            return io.BytesIO(unpacked.read())

    def _check(self, name: str, size_bytes: int, before_bytes: int = 0) -> None:
        """Refuse a table that is too large, alone or after those that come before it."""
        if size_bytes > TABLE_LIMIT_BYTES:
            raise TooLargeError(
                f"{name} holds more than {TABLE_LIMIT_BYTES / 2**30:g} GiB unpacked, the limit for one table "
                "or workbook. Split it, by month for example."
            )
        if self.tables_bytes + before_bytes + size_bytes > self.limit_bytes:
            raise TooLargeError(
                f"{self.name} unpacks to more than {self.limit_bytes / 2**30:g} GiB, the limit for one "
                "archive. Split it into several."
            )


def _parquet_bytes(stream: IO[bytes]) -> int:
    try:
        facts = pq.read_metadata(stream)
    except (pa.ArrowException, OSError, ValueError):
        return 0  # reading it will say what is wrong
    unpacked_bytes = sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups))
    return max(unpacked_bytes, facts.num_rows * facts.num_columns * _CELL_BYTES)


def _refuse_stray_cells(name: str, workbook: zipfile.ZipFile) -> None:
    """Refuse a lone cell far from A1. A sheet is read as one block, which would then take gigabytes."""
    for entry in (each for each in workbook.infolist() if each.filename.startswith("xl/worksheets/")):
        most_cells = _SPARE_CELLS + entry.file_size
        with workbook.open(entry) as sheet:
            xml = sheet.read(2**16)
            # A large sheet is searched only if it declares a large range, which may be of blank cells.
            declared = re.findall(rb'dimension ref="\w+:([A-Z]+)(\d+)"', xml)
            if _cells_up_to(declared) > most_cells:
                xml += sheet.read()
        filled = re.findall(rb'c r="([A-Z]{1,3})(\d{1,9})"[^>/]*>(?!</c>)', xml)
        if _cells_up_to(filled) > most_cells:
            far = b"".join(max(filled, key=lambda cell: _cells_up_to([cell]))).decode()
            raise InputError(f"{name} has a stray cell at {far}, far from any table. Delete it, and save.")


def _cells_up_to(cells: list[tuple[bytes, bytes]]) -> int:
    """Return the size of the block from A1 that holds these cells, each a column's letters and a row."""
    letters = max({column for column, _ in cells}, key=lambda column: (len(column), column), default=b"")
    width = sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))
    return width * max((int(row) for _, row in cells), default=0)


def _may_be_table(entry: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(entry.filename.lower())
    is_litter = "__macosx" in path.parts or path.name.startswith((".", "~$", "readme", "license"))
    return not (entry.is_dir() or is_litter or path.suffix in _NOT_TABLES)
