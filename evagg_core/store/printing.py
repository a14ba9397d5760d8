"""Spell a query's rows as a table, CSV or JSON, a block at a time."""

import json
import re
from collections.abc import Callable, Iterator

import duckdb

from evagg_core.text import text_table

_BLOCK_ROWS = 2048
_FLOATS = ("float", "double")
_NUMBERS = re.compile(r"u?(tiny|small|big|huge)?int(eger)?|float|double|decimal|bignum")
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^$')  # many countries' spreadsheets split at semicolons

_Rows = list[tuple[str | None, ...]]


def as_table(relation: duckdb.DuckDBPyRelation) -> Iterator[str]:
    def spell(column: str, kind: str) -> str:
        return f"printf('%.10g', {column}::DOUBLE)" if kind in _FLOATS else _text(column, kind)

    blocks = ([[cell or "" for cell in row] for row in block] for block in _blocks(relation, spell))
    return text_table(relation.columns, blocks, _are_numbers(relation))


def as_csv(relation: duckdb.DuckDBPyRelation) -> Iterator[str]:
    spellings = [str if is_number else _csv_text for is_number in _are_numbers(relation)]
    for number, block in enumerate(_blocks(relation, _text)):
        lines = [] if number else [",".join(map(_csv_text, relation.columns))]
        lines += [
            ",".join(
                ["" if cell is None else spell(cell) for spell, cell in zip(spellings, row, strict=True)]
            )
            or '""'  # readers skip a blank line
            for row in block
        ]
        yield "\n".join(lines) + "\n"


def as_json(relation: duckdb.DuckDBPyRelation) -> Iterator[str]:
    """Yield one array, with an object on each line."""

    def spell(column: str, kind: str) -> str:
        if kind in _FLOATS:
            return f"CASE WHEN isfinite({column}) THEN to_json({column})::VARCHAR END"
        return f"to_json({_text(column, kind) if kind.startswith('timestamp') else column})::VARCHAR"

    keys = [json.dumps(name) for name in relation.columns]
    for number, block in enumerate(_blocks(relation, spell)):
        objects = (
            "\n{" + ", ".join([f"{key}: {cell or 'null'}" for key, cell in zip(keys, row, strict=True)]) + "}"
            for row in block
        )
        yield ("," if number else "[") + ",".join(objects)
    yield "\n]\n"


def _blocks(relation: duckdb.DuckDBPyRelation, spell: Callable[[str, str], str]) -> Iterator[_Rows]:
    """Yield at least one block of rows, with each cell made text by DuckDB."""
    texts = relation.project(", ".join(spell(f"#{at}", kind.id) for at, kind in enumerate(relation.types, 1)))
    is_empty = True
    try:
        with texts.to_arrow_reader(_BLOCK_ROWS) as batches:
            for batch in filter(len, batches):
                is_empty = False
                yield list(zip(*(column.to_pylist() for column in batch.columns), strict=True))
    except OSError as error:  # how Arrow passes on a query that fails midway
        raise duckdb.Error(str(error)) from error
    if is_empty:
        yield []


def _text(column: str, kind: str) -> str:
    if kind == "timestamp with time zone":
        return f"replace({column}::TIMESTAMP::VARCHAR, ' ', 'T') || 'Z'"
    return f"replace({column}::VARCHAR, ' ', 'T')" if kind.startswith("timestamp") else f"{column}::VARCHAR"


def _are_numbers(relation: duckdb.DuckDBPyRelation) -> list[bool]:
    return [bool(_NUMBERS.fullmatch(kind.id)) for kind in relation.types]


def _csv_text(text: str) -> str:
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
