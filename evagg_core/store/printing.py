"""Spell a query's rows as a table, CSV or JSON, a block at a time."""

import json
import re
from collections.abc import Callable, Iterator

import duckdb

_BLOCK_ROWS = 2048
_FLOATS = ("float", "double")
_NUMBERS = re.compile(r"u?(tiny|small|big|huge)?int(eger)?|float|double|decimal|bignum")
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^$')  # many countries' spreadsheets split at semicolons
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")

_Rows = list[tuple[str | None, ...]]


def as_table(relation: duckdb.DuckDBPyRelation) -> Iterator[str]:
    """Yield aligned columns, as wide as the first block needs. A later, longer cell widens them."""

    def spell(column: str, kind: str) -> str:
        return f"printf('%.10g', {column}::DOUBLE)" if kind in _FLOATS else _text(column, kind)

    pads = [str.rjust if is_number else str.ljust for is_number in _are_numbers(relation)]
    widths = [0] * len(pads)
    for number, block in enumerate(_blocks(relation, spell)):
        rows = [relation.columns, *block] if number == 0 else block
        cells = [[_CONTROL.sub(lambda found: ascii(found[0])[1:-1], c or "") for c in row] for row in rows]
        widths = [max(width, *(len(row[at]) for row in cells)) for at, width in enumerate(widths)]
        if number == 0:
            cells.insert(1, ["-" * width for width in widths])
        yield "".join(
            "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)).rstrip()
            + "\n"
            for row in cells
        )


def as_csv(relation: duckdb.DuckDBPyRelation) -> Iterator[str]:
    spellings = [str if is_number else _csv_text for is_number in _are_numbers(relation)]
    for number, block in enumerate(_blocks(relation, _text)):
        lines = [",".join(map(_csv_text, relation.columns))] * (number == 0)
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
