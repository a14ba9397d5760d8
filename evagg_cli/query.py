"""`evagg query`."""

import re
import sys
from enum import StrEnum
from typing import Annotated

import typer

from evagg_cli.terminal import print_data
from evagg_core import InputError


class Format(StrEnum):
    """How a command prints rows."""

    TABLE = "table"
    CSV = "csv"
    JSON = "json"


def query(
    sql: Annotated[
        str | None,
        typer.Argument(metavar="SQL", help="One SELECT in DuckDB's SQL, or - to read it from input."),
    ] = None,
    output_format: Annotated[Format, typer.Option("--format", help="How to print the rows.")] = Format.TABLE,
) -> None:
    """Ask the store a question in SQL. With no SQL, list the tables."""
    from evagg_core.settings import load_settings
    from evagg_core.store import Store, printing
    from evagg_core.store.sql import list_tables, run_query

    store = Store(load_settings().store)
    if not store.exists:
        print(f"There is no store at {store.root} yet, so every table is empty.", file=sys.stderr)
    sql = None if sql is None else _text(sql)
    spell = {Format.TABLE: printing.as_table, Format.CSV: printing.as_csv, Format.JSON: printing.as_json}
    with list_tables(store) if sql is None else run_query(store, sql) as relation:
        print_data(spell[output_format](relation))


def _text(argument: str) -> str:
    if re.fullmatch(r"-\S+", argument):
        raise InputError(f"There is no option {argument}. For JSON or CSV, use --format.")
    try:
        return (sys.stdin.buffer.read() if argument == "-" else argument.encode()).decode("utf-8-sig")
    except UnicodeError:
        raise InputError("The query is not UTF-8 text. Save it as UTF-8.") from None
