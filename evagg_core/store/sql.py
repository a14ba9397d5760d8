"""Read-only SQL over one moment of the store."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb

from evagg_core.errors import EvaggError, InputError, StoreError
from evagg_core.store.schema import DATE, FLAG, INT, REAL, TEXT, TIME, Table
from evagg_core.store.snapshot import snapshot
from evagg_core.store.store import Store
from evagg_core.store.views import VIEWS

SQL_TYPES = {
    TEXT: "VARCHAR",
    REAL: "DOUBLE",
    INT: "BIGINT",
    FLAG: "BOOLEAN",
    TIME: "TIMESTAMPTZ",
    DATE: "DATE",
}

_PIVOT = "MULTI"  # DuckDB classes a PIVOT as several statements
_READ_ONLY = "`evagg query` only reads the store's tables. Give it one SELECT; redirect it to keep the rows."
_CATALOGUE = re.compile(r"\b(show|information_schema|duckdb_\w+|pragma_\w+|query_table)\b", re.IGNORECASE)


@contextmanager
def connect(store: Store, names: Iterable[str]) -> Iterator[duckdb.DuckDBPyConnection]:
    """Offer the named views as they stand now. The connection can reach no other file, and no network."""
    views = [VIEWS[name] for name in names]
    tables = list(dict.fromkeys(table for view in views for table in view.tables))
    with snapshot(store, tables) as pins, TemporaryDirectory(prefix="evagg-") as spill:
        originals = {pinned: path for files in pins.values() for pinned, path in files.items()}
        sources = {table.name: _source(table, pins[table]) for table in tables}
        allowed = {*originals, *map(_unglobbed, originals)}
        config: dict[str, str | bool | int | float | list[str]] = {
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,
            "temp_directory": spill,
        }
        try:
            with duckdb.connect(config=config) as connection:
                connection.execute(
                    f"SET allowed_paths = {_list(allowed)}; SET enable_external_access = false; "
                    "SET TimeZone = 'UTC'; SET enable_progress_bar = false; SET lock_configuration = true"
                )
                for view in views:
                    connection.execute(f"CREATE VIEW {view.name} AS {view.sql.format_map(sources)}")
                yield connection
        except duckdb.Error as error:
            raise _explained(error, originals) from error


@contextmanager
def run_query(store: Store, sql: str) -> Iterator[duckdb.DuckDBPyRelation]:
    """Run a person's query. Rows are computed as they are fetched."""
    # Pinning a table costs a link per file, so only those that the text mentions are offered.
    words = set(re.findall(r"\w+", sql.lower()))
    with connect(store, [name for name in VIEWS if name in words or _CATALOGUE.search(sql)]) as connection:
        yield connection.sql(_as_subquery(connection, sql))


@contextmanager
def list_tables(store: Store) -> Iterator[duckdb.DuckDBPyRelation]:
    names, meanings = _list(VIEWS), _list(view.meaning for view in VIEWS.values())
    with connect(store, ()) as connection:
        yield connection.sql(f"SELECT unnest({names}) AS name, unnest({meanings}) AS meaning")


def _as_subquery(connection: duckdb.DuckDBPyConnection, sql: str) -> str:
    """A pin is the store's own file, and DuckDB may write what it may read. A subquery cannot write."""
    kinds = [statement.type.name for statement in connection.extract_statements(sql)]
    if kinds not in (["SELECT"], [_PIVOT]):
        raise InputError(_READ_ONLY)
    text = bytearray(sql.encode())
    for offset, _ in duckdb.tokenize(sql):
        if text[offset] == ord(";"):
            text[offset] = ord(" ")
        # A PIVOT first finds its columns, in a statement that runs the WITH clause unnested.
        elif kinds == [_PIVOT] and re.match(rb"(?i)copy\b", text[offset:]):
            raise InputError(_READ_ONLY)
    nested = f"FROM ({text.decode()}\n)"
    try:
        connection.extract_statements(nested)
    except duckdb.ParserException:
        raise InputError(_READ_ONLY) from None
    return nested


def _source(table: Table, files: Iterable[str]) -> str:
    if files := list(files):
        return f"read_parquet({_list(map(_unglobbed, files))}, hive_partitioning = false)"
    nulls = ", ".join(f'NULL::{SQL_TYPES[c.type]} AS "{c.name}"' for c in table.stored_columns)
    return f"(SELECT {nulls} LIMIT 0)"


def _unglobbed(path: str) -> str:
    return re.sub(r"([*?\[])", r"[\1]", path)


def _list(texts: Iterable[str]) -> str:
    return "[" + ", ".join("'" + text.replace("'", "''") + "'" for text in texts) + "]"


def _explained(error: duckdb.Error, originals: dict[str, Path]) -> EvaggError:
    text = str(error).strip()
    if isinstance(error, duckdb.PermissionException) or "must be at the top level" in text:
        return InputError(_READ_ONLY)
    for pinned, path in originals.items():
        if pinned in text:
            cause = text.splitlines()[0].replace(pinned, path.name)
            return StoreError(f"Cannot read {path}: {cause}. Restore that file from a backup.")
    if text.startswith(("Out of Memory Error", "IO Error")):
        return EvaggError(f"{text.splitlines()[0]} Narrow the query, or free some memory or disk.")
    if missing := re.search(r'Table with name "?(.+?)"? does not exist', text):
        close = difflib.get_close_matches(missing[1].lower(), VIEWS, n=1)
        guess = f" Did you mean {close[0]}?" if close else ""
        return InputError(f"There is no table {missing[1]}.{guess} `evagg query` lists the tables.")
    return InputError(f"{text}\nMend the query. `evagg query 'DESCRIBE days'` lists a table's columns.")
