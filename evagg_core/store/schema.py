"""How a table is declared, and the check that every write passes."""

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from operator import itemgetter
from typing import Literal

import pandas as pd
import pyarrow as pa

from evagg_core.errors import StoreError
from evagg_core.store.keys import lasts

TEXT = pa.string()
REAL = pa.float64()
INT = pa.int64()
FLAG = pa.bool_()
TIME = pa.timestamp("us", tz="UTC")
DATE = pa.date32()
_UNITS = {
    "usd_mwh": "USD/MWh",
    "usd_mw": "USD/MW",
    "usd_per_hour": "USD/h",
    "usd": "USD",
    "kw": "kW",
    "kwh": "kWh",
    "mw": "MW",
    "mwh": "MWh",
    "pct": "%",
    "hours": "h",
}


class OnRepeat(Enum):
    """What a write does with a key that is already stored."""

    KEEP = "The first row written for a key stands."
    REPLACE = "A later row for a key takes the earlier one's place."
    REVISE = "A changed row is added as a new `revision`; `is_current` marks the one in force."


@dataclass(frozen=True)
class Column:
    """One column of a table: its type, and its entry in the data dictionary."""

    name: str
    type: pa.DataType
    meaning: str
    is_optional: bool = False
    is_stamp: bool = False  # says when or by what a row was written, so it alone makes no revision
    since: int = 1  # the first format that has it
    before: object = None  # its value in earlier formats, or a function of such a file's rows

    @property
    def unit(self) -> str:
        """The unit that its name ends with; empty for a count, a ratio, or a unit that varies by row."""
        if self.type not in (REAL, INT):
            return ""
        return next((unit for end, unit in _UNITS.items() if self.name.endswith(f"_{end}")), "")


def added(name: str, kind: pa.DataType, meaning: str, before: object = None, since: int = 2) -> Column:
    """Declare a column that the formats before `since` lack."""
    return Column(name, kind, meaning, is_optional=before is None, since=since, before=before)


def each_way(name: str, meaning: str, two_way: Column | None = None) -> tuple[Column, ...]:
    """Declare an up and a down column, with `{}` for the direction. Before format 4 both were `two_way`."""
    columns = [added(name.format(way), REAL, meaning.format(way), since=4) for way in ("up", "down")]
    if two_way is None:
        return tuple(columns)
    return tuple(
        replace(each, before=itemgetter(two_way.name), is_optional=two_way.is_optional) for each in columns
    )


_REVISION_COLUMNS = (
    Column("revision", INT, "Counts a key's rows from 1."),
    Column("is_current", FLAG, "False once another row has superseded this one."),
)


@dataclass(frozen=True, eq=False)
class Table:
    """A table of the store: its columns, its key, and how its files are laid out."""

    name: str
    meaning: str
    key: tuple[str, ...]
    columns: tuple[Column, ...]
    on_repeat: OnRepeat = OnRepeat.KEEP
    folders: tuple[str, ...] = ()  # text columns that each make a folder level
    period: tuple[Literal["year", "month", "day"], str] | None = None  # the last level, and its column
    rivals: tuple[str, ...] = ()  # REVISE: rows that share these compete to be current; default, the key
    precedence: tuple[str, ...] = ()  # REVISE: the largest of these wins among rivals
    scope: tuple[str, ...] = ()  # REVISE: a write restates all rows that share these, retiring the rest

    @cached_property
    def stored_columns(self) -> tuple[Column, ...]:
        return self.columns + (_REVISION_COLUMNS if self.on_repeat is OnRepeat.REVISE else ())

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema(pa.field(c.name, c.type, c.is_optional) for c in self.stored_columns)

    @cached_property
    def names(self) -> list[str]:
        return self.schema.names

    @cached_property
    def earlier_fields(self) -> list[list[tuple[str, pa.DataType]]]:
        """The names and types of its columns in each earlier format that had fewer."""
        formats = sorted({column.since for column in self.stored_columns})[:-1]
        return [[(c.name, c.type) for c in self.stored_columns if c.since <= each] for each in formats]

    def upgrade(self, rows: pa.Table) -> pa.Table:
        """Return the rows of an earlier format's file in today's columns."""
        values = {name: rows[name] for name in rows.column_names}
        for column in (each for each in self.stored_columns if each.name not in values):
            before = column.before
            values[column.name] = (
                before(pa.table(values)) if callable(before) else pa.repeat(before, len(rows))
            )
        return pa.table(values).select(self.schema.names).cast(self.schema)

    def as_stored(self, rows: pd.DataFrame) -> pa.Table:
        """Return rows that were read from the store in its own types again."""
        return pa.Table.from_pandas(rows, self.schema, preserve_index=False)

    def conform(self, rows: pd.DataFrame) -> pa.Table:
        """Return `rows` in the declared types, or say how they break the declaration."""
        declared = {column.name for column in self.columns}
        if extra := set(rows.columns) - declared:
            raise StoreError(f"Table {self.name} has no column {', '.join(sorted(extra))}.")
        arrays = [self._conform_column(column, rows) for column in self.columns]
        conformed = pa.table(arrays, schema=pa.schema(list(self.schema)[: len(arrays)]))
        if len(lasts(conformed, self.key)) < len(conformed):
            raise StoreError(f"A write to {self.name} repeats a key ({', '.join(self.key)}).")
        return conformed

    def _conform_column(self, column: Column, rows: pd.DataFrame) -> pa.Array:
        values = rows.get(column.name)
        if values is None or values.array.isna().all():
            array = pa.nulls(len(rows), column.type)
        elif column.type == TIME and values.dtype.kind == "M" and values.dt.tz is None:
            raise StoreError(f"{self.name}.{column.name} needs times with a zone.")
        else:
            try:
                array = pa.array(values, type=column.type, from_pandas=True)
            except (pa.ArrowException, TypeError) as error:
                raise StoreError(f"{self.name}.{column.name} must be {column.type}: {error}") from error
        if array.null_count and not column.is_optional:
            raise StoreError(f"{self.name}.{column.name} may not be empty.")
        return array
