"""Find the table that a reader wants, and the column for each of its roles."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from evagg_core.errors import InputError
from evagg_core.files.grid import Grid, grids, likeliest, listed
from evagg_core.files.sheet import Sheet, column_name


@dataclass(frozen=True)
class Role:
    """What one column is wanted for. It is the column that the user `named`, or else has a usual name."""

    name: str
    tests: Sequence[Callable[[str], object]]  # of a column's name; each counts if those before it find none
    named: str | None = None
    flag: str = ""  # with which the user can name it

    def is_usual(self, name: str) -> object:
        return self.tests[0](name)

    def candidates(self, header: Sequence[str]) -> list[str]:
        if self.named is not None:
            return [name for name in header if name == column_name(self.named)]
        for test in self.tests:
            if found := list(filter(test, header)):
                # A date beside its time of day is one moment, not two candidates.
                return [name for name in found if name not in map(day_name, found)]
        return []

    def column(self, source: object, header: Sequence[str]) -> str:
        """Return the only candidate. The error for none or several says how to name one."""
        found = list(dict.fromkeys(self.candidates(header)))
        if len(found) == 1:
            return found[0]
        # A row with a date is data, which may name a person.
        is_data = any(re.search(r"\d+_\d+_\d\d|\d{9}", name) for name in header)
        absent = "is in no header row" if is_data else f"is not among {listed(header, 40)}"
        problem = f"could be {' or '.join(found)}" if found else absent
        sought = "" if self.named is None else f" {column_name(self.named)!r}"
        role = self.name.replace("_", " ")
        raise InputError(f"{source}: the {role} column{sought} {problem}. Name it with {self.flag}.")


def day_name(column: str) -> str | None:
    """Return the name of the date column that would go with a time of day: start_date for start_time."""
    name = re.sub("time|hour", "date", column)
    return None if name == column or "date" in column else name


class Refusals:
    """Gathers what several steps refuse, so that one message can name every flag that is needed."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    @contextmanager
    def gathering(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.messages.append(str(error))

    def check(self) -> None:
        if self.messages:
            raise InputError("\n".join(self.messages))


def find_header(path: Path, tables: Iterable[Grid], found: Callable[[list[str]], int]) -> list[str]:
    """Return the column names of the row, in any table, in which the most wanted columns are `found`."""
    if header := likeliest((names for grid in tables for names in grid.headers()), found):
        return header
    raise InputError(f"{path} is empty: it has no table. It needs a header row, with rows under it.")


def find_table(
    tables: Iterable[Grid], is_header: Callable[[list[str]], object], is_lenient: bool = False
) -> Sheet | None:
    """Return the table whose column names pass `is_header`. Two such tables are refused."""
    found = (grid.find(lambda cells: is_header([*map(column_name, cells)]), is_lenient) for grid in tables)
    sheets = [sheet for sheet in found if sheet is not None]
    if len(sheets) > 1:
        raise InputError(
            f"Both {sheets[0].name} and {sheets[1].name} have the columns needed. Keep only one."
        )
    return sheets[0] if sheets else None


def read_table(
    path: Path, required: Sequence[str], cure: str = "Add or rename it.", *, is_lenient: bool = False
) -> Sheet:
    """Return the one table in `path` that has the `required` columns.

    With `is_lenient`, a row of the wrong shape is noted too, as `Sheet.lenient` notes a bad cell.
    """
    wanted, tables = [column_name(name) for name in required], list(grids(path))
    if (sheet := find_table(tables, set(wanted).issubset, is_lenient)) is not None:
        return sheet
    header = find_header(path, tables, lambda names: len({*names} & {*wanted}))
    missing = ", ".join(name for name in wanted if name not in header)
    raise InputError(f"{path} has no column {missing}. Its header has {listed(header)}. {cure}")
