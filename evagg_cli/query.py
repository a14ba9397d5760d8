"""`evagg query`."""

import io
import sys
from enum import StrEnum
from typing import Annotated

import typer


class Format(StrEnum):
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
    from evagg_core.store import Store, export
    from evagg_core.store.sql import list_tables, run_query

    store = Store(load_settings().store)
    if not store.exists:
        print(f"There is no store at {store.root} yet, so every table is empty.", file=sys.stderr)
    if sql == "-":
        sql = sys.stdin.read().removeprefix("\ufeff")
    spell = {Format.TABLE: export.as_table, Format.CSV: export.as_csv, Format.JSON: export.as_json}
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # names may be in any script, whatever the locale
    with list_tables(store) if sql is None else run_query(store, sql) as relation:
        sys.stdout.writelines(spell[output_format](relation))
        sys.stdout.flush()
