"""A table under its header, whose columns are read as text, numbers or times."""

import copy
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from evagg_core.errors import InputError
from evagg_core.files import moments, numerals
from evagg_core.files.text import Reject, as_texts

_SAMPLE_ROWS = 100_000  # of the other columns, when one column cannot settle its own spelling
_log = logging.getLogger(__name__)


def column_name(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.lower()).strip("_")


@dataclass(eq=False, repr=False)
class Sheet:
    """A table under its header, less blank rows, `#` comments and repeats of the header.

    A column is a name or a position. The first unusable row raises an InputError, unless the sheet is
    `lenient()`.
    """

    name: str
    headings: list[str]
    _cells: list[pd.Series]  # stripped text, or a workbook's numbers
    row_numbers: np.ndarray
    row_word: str = "row"
    may_use_decimal_commas: bool = False
    misshapen: Mapping[int, str] = field(default_factory=dict)  # what is wrong, by row number
    is_private: bool = False  # messages then quote no cell

    def __post_init__(self) -> None:
        self.columns = [column_name(heading) for heading in self.headings]
        self._reasons: dict[int, str] | None = None
        self._keep(self._find_data())

    def __len__(self) -> int:
        return len(self.row_numbers)

    def error(self, index: int, message: str) -> InputError:
        return InputError(f"{self.name}, {self.row_word} {self.row_numbers[index]}: {message}")

    def cell_error(self, column: str | int, index: int, problem: str) -> InputError:
        return self.error(index, self._about(column, index, problem))

    def lenient(self) -> "Sheet":
        """Return the sheet reading unusable cells as blank, and noting why in `reasons`.

        What spoils a whole column still raises. Sheets made from the result share its notes.
        """
        sheet = copy.copy(self)
        sheet._reasons = dict(self._reasons or {})
        sheet.check_shape()
        return sheet

    @property
    def is_lenient(self) -> bool:
        return self._reasons is not None

    @property
    def reasons(self) -> dict[int, str]:
        """The first fault found so far in each unusable row, by row number, as its error would word it."""
        return dict(sorted((self._reasons or {}).items()))

    @property
    def is_usable(self) -> np.ndarray:
        return ~np.isin(self.row_numbers, list(self._reasons or ()))

    def reject(self, is_bad: np.ndarray | pd.Series, problem: str | Callable[[int], str]) -> None:
        """Declare rows unusable. `problem` may be a function of the row's index."""
        for index in map(int, np.flatnonzero(is_bad)):
            error = self.error(index, problem if isinstance(problem, str) else problem(index))
            if self._reasons is None:
                raise error
            self._reasons.setdefault(int(self.row_numbers[index]), str(error))

    def check_shape(self) -> None:
        """Reject the rows whose cells do not line up with the header."""
        is_misshapen = np.isin(self.row_numbers, list(self.misshapen))
        self.reject(is_misshapen, lambda index: self.misshapen[self.row_numbers[index]])

    def where(self, is_kept: np.ndarray) -> "Sheet":
        """Return some of the rows, still under their own numbers."""
        part = copy.copy(self)
        part._keep(is_kept)
        return part

    def joined(self, day_column: str, clock_column: str) -> "Sheet":
        """Return the sheet with each row's day in front of its time of day; blank if either is."""
        days = self.spellings(day_column).str.replace(r"[T ]0?0:00(:00)?$", "", regex=True)
        clocks = self.spellings(clock_column)
        is_whole = (days != "") & (clocks != "")
        return self.rewritten(clock_column, (days + " " + clocks).where(is_whole, ""))

    def rewritten(self, column: str, texts: pd.Series) -> "Sheet":
        sheet = copy.copy(self)
        sheet._cells = list(self._cells)
        sheet._cells[self._position(column)] = texts
        return sheet

    def renamed(self, names: Mapping[str, str]) -> "Sheet":
        """Return the sheet with other names for some columns. Messages keep to the file's own headings."""
        sheet = copy.copy(self)
        sheet.columns = [names.get(name, name) for name in self.columns]
        return sheet

    def spellings(self, column: str | int) -> pd.Series:
        """Return a column's cells as they are written."""
        cells = self._cells[self._position(column)]
        return as_texts(pa.chunked_array([cells.to_numpy()])) if cells.dtype == float else cells

    def texts(self, column: str | int) -> np.ndarray:
        """Return a column of names. An accented letter is one character, whichever way it was typed."""
        texts = self.spellings(column)
        return (texts if texts.str.isascii().all() else texts.str.normalize("NFC")).to_numpy(dtype=object)

    def numbers(self, column: str | int, allow_blank: bool = False) -> np.ndarray:
        cells = self._cells[self._position(column)]
        if cells.dtype == float and (cells.abs() < numerals.AS_GOOD_AS_INFINITE).all():
            return cells.to_numpy(copy=True)
        texts, others = self.spellings(column), self._others(column)
        values = numerals.parse(texts, others, self.may_use_decimal_commas, self._rejecter(column))
        if not allow_blank:
            self._refuse_blank(column, np.isnan(values))
        return values

    def times(
        self,
        column: str | int,
        zone: tzinfo | None,
        allow_blank: bool = False,
        *,
        is_day_first: bool | None = None,
        groups: np.ndarray | None = None,
    ) -> pd.Series:
        """Return times in UTC. Those written without an offset are in `zone`.

        The hour that repeats in autumn is told by the order of the rows, within each of `groups`.
        """
        written = self.written_times(column, is_day_first=is_day_first)
        if not allow_blank:
            self._refuse_blank(column, written["wall"].isna().to_numpy())
        return moments.in_utc(written, zone, groups, self._rejecter(column))

    def written_times(self, column: str | int, *, is_day_first: bool | None = None) -> pd.DataFrame:
        """Return each row's `wall` clock and its `offset` from UTC, NaT where it has none."""
        texts, error = self.spellings(column), partial(self.cell_error, column)
        written = moments.parse(texts, self._others(column), is_day_first, self._rejecter(column), error)
        if (lacks_century := written.pop("lacks_century")).any():
            year = written["wall"][lacks_century].iloc[0].year
            _log.warning(
                "%s: %s has years like %04d, read as %d.", self.name, self.label(column), year % 100, year
            )
        return written

    def seconds_of_day(self, column: str | int) -> np.ndarray:
        """Read times of day, to the second. NaN is blank."""
        return moments.seconds_of_day(self.spellings(column), self._rejecter(column))

    def _position(self, column: str | int) -> int:
        if isinstance(column, int):
            return column
        name = column_name(column)
        if self.columns.count(name) != 1:
            problem = "more than one column" if name in self.columns else "no column"
            raise InputError(f"{self.name} has {problem} named {name}. It needs exactly one.")
        return self.columns.index(name)

    def _others(self, column: str | int) -> Iterator[pd.Series]:
        own = self._position(column)
        return (
            cells[:_SAMPLE_ROWS]
            for other, cells in enumerate(self._cells)
            if other != own and cells.dtype != float
        )

    def label(self, column: str | int) -> str:
        """Return a column's heading as the file has it."""
        position = self._position(column)
        return self.headings[position] or f"column {position + 1}"

    def _about(self, column: str | int, index: int, problem: str) -> str:
        shown = "(not shown)" if self.is_private else repr(self.spellings(column).iloc[index][:60])
        return f"{self.label(column)} is {shown}, {problem}"

    def _rejecter(self, column: str | int) -> Reject:
        return lambda is_bad, problem: self.reject(is_bad, lambda index: self._about(column, index, problem))

    def _refuse_blank(self, column: str | int, is_blank: np.ndarray) -> None:
        def problem(index: int) -> str:
            if self.spellings(column).iloc[index]:
                return self._about(column, index, "which stands for a blank. Fill it in or remove the row.")
            return f"{self.label(column)} is blank. Fill it in or remove the row."

        self.reject(is_blank, problem)

    def _keep(self, is_kept: np.ndarray) -> None:
        if not is_kept.all():
            self.row_numbers = self.row_numbers[is_kept]
            self._cells = [cells[is_kept].reset_index(drop=True) for cells in self._cells]

    def _find_data(self) -> np.ndarray:
        if not self._cells:
            return np.zeros(len(self), dtype=bool)
        first = self.spellings(0)
        is_note, is_header = (first == "") | first.str.startswith("#"), first == self.headings[0]
        if (is_note | is_header).any():
            for cells, heading in zip(self._cells[1:], self.headings[1:], strict=True):
                is_note, is_header = is_note & (cells == ""), is_header & (cells == heading)
        return ~(is_note | is_header).to_numpy()
