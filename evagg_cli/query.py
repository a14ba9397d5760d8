"""`evagg query` and `evagg export`: rows out of the store."""

import re
import sys
from typing import Annotated

import typer

from evagg_cli import options
from evagg_cli.terminal import print_data
from evagg_core import InputError


def query(
    sql: Annotated[
        str | None,
        typer.Argument(metavar="SQL", help="One SELECT in DuckDB's SQL, or - to read it from input."),
    ] = None,
    output_format: options.Format = "table",
) -> None:
    """Ask the store a question in SQL. With no SQL, list the tables."""
    from evagg_core.store import printing
    from evagg_core.store.sql import list_tables, run_query

    store = options.store()
    if not store.exists:
        print(f"There is no store at {store.root} yet, so every table is empty.", file=sys.stderr)
    sql = None if sql is None else _text(sql)
    spell = {"table": printing.as_table, "csv": printing.as_csv, "json": printing.as_json}
    with list_tables(store) if sql is None else run_query(store, sql) as relation:
        print_data(spell[output_format](relation))


def _text(argument: str) -> str:
    if re.fullmatch(r"-\S+", argument):
        raise InputError(f"There is no option {argument}. For JSON or CSV, use --format.")
    try:
        return (sys.stdin.buffer.read() if argument == "-" else argument.encode()).decode("utf-8-sig")
    except UnicodeError:
        raise InputError("The query is not UTF-8 text. Save it as UTF-8.") from None


def export(
    destination: Annotated[str, typer.Argument(metavar="DEST", help="A folder, or s3://bucket/folder.")],
) -> None:
    """Write the current rows of every table and view as Parquet, copying only what changed."""
    from evagg_core.store.export import export as export_store

    done = export_store(options.store(), destination)
    print(
        f"Copied {done.copied_files:,} of {done.files:,} files ({done.copied_bytes:,} of {done.size_bytes:,} "
        f"bytes) to {destination}, and removed {done.removed_files:,}."
    )
