"""Read-only SQL over one moment of the store."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import duckdb
import pandas as pd

from evagg_core.errors import DamagedFileError, EvaggError, InputError, StoreError
from evagg_core.settings import load_settings
from evagg_core.store.parquet import read_file
from evagg_core.store.schema import DATE, FLAG, INT, REAL, TEXT, TIME, Table
from evagg_core.store.snapshot import Copies, snapshot, unreadable
from evagg_core.store.store import Store
from evagg_core.store.views import VIEWS, View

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
_CATALOGUE = re.compile(r"\b(show|information_schema|duckdb_\w+|pragma_\w+)\b", re.IGNORECASE)
_COMPUTED_NAME = re.compile(r"\b(query|query_table|json_execute_serialized_sql)\W*\(", re.IGNORECASE)
_COLUMNS_ONLY = re.compile(r"\s*(describe|show)\s+\w+[\s;]*", re.IGNORECASE)


@contextmanager
def connect(
    store: Store, names: Iterable[str], empty_names: Iterable[str] = ()
) -> Iterator[duckdb.DuckDBPyConnection]:
    """Offer the named views as they stand now, and those of `empty_names` for their columns alone.

    The connection can reach only a private folder of copies: no file of the store, and no network.
    """
    names = list(names)
    views = [VIEWS[name] for name in dict.fromkeys([*names, *empty_names])]
    tables = list(dict.fromkeys(table for name in names for table in VIEWS[name].tables))
    with snapshot(store, tables) as (folder, copies, _), open_copies(folder, copies) as connection:
        for view in views:
            connection.execute(f"CREATE VIEW {view.name} AS {select(view, copies)}")
        yield connection


@contextmanager
def open_copies(folder: Path, copies: Copies) -> Iterator[duckdb.DuckDBPyConnection]:
    """Yield a connection that can read a snapshot's copies, and nothing else."""
    allowed = {name for files in copies.values() for copy in files for name in (copy, _unglobbed(copy))}
    config: dict[str, str | bool | int | float | list[str]] = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "python_enable_replacements": False,
        "temp_directory": str(folder / "spill"),
    }
    try:
        with duckdb.connect(config=config) as connection:
            connection.execute(
                f"SET allowed_paths = {_list(allowed)}; SET enable_external_access = false; "
                "SET TimeZone = 'UTC'; SET enable_progress_bar = false; SET lock_configuration = true"
            )
            yield connection
    except duckdb.Error as error:
        raise _explained(error, copies) from error


def select(view: View, files: Mapping[Table, Iterable[str]]) -> str:
    """Return a view's query over these files of its tables."""
    return view.sql.format_map({table.name: _source(table, files.get(table, ())) for table in view.tables})


@contextmanager
def run_query(store: Store, sql: str) -> Iterator[duckdb.DuckDBPyRelation]:
    """Run a person's query. Rows are computed as they are fetched."""
    # A table costs a copy of its files, so only those whose rows the text can ask for are filled.
    words = set(re.findall(r"\w+", sql.lower()))
    named = list(VIEWS) if _COMPUTED_NAME.search(sql) else [name for name in VIEWS if name in words]
    filled = [] if _COLUMNS_ONLY.fullmatch(sql) else named
    with connect(store, filled, VIEWS if _CATALOGUE.search(sql) else named) as connection:
        yield connection.sql(_as_subquery(connection, sql))


def query(sql: str, store: str | Path | None = None) -> pd.DataFrame:
    """Answer one SELECT, as `evagg query` does. `store` is its folder; by default, the settings'."""
    opened = Store(Path(store).expanduser() if store is not None else load_settings().store)
    if not opened.exists:
        raise InputError(f"There is no store at {opened.root}. Pass its folder as `store`.")
    with run_query(opened, sql) as relation:
        return relation.df()


@contextmanager
def list_tables(store: Store) -> Iterator[duckdb.DuckDBPyRelation]:
    names, meanings = _list(VIEWS), _list(view.meaning for view in VIEWS.values())
    with connect(store, ()) as connection:
        yield connection.sql(f"SELECT unnest({names}) AS name, unnest({meanings}) AS meaning")


def _as_subquery(connection: duckdb.DuckDBPyConnection, sql: str) -> str:
    """Return `sql` as a subquery, or refuse a write, which would be lost. The store is safe either way."""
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


def _damage(error: duckdb.Error, copies: Copies) -> StoreError | None:
    """Look for a damaged file behind an error, since DuckDB names one only for some kinds of damage."""
    if isinstance(error, duckdb.ParserException | duckdb.CatalogException | duckdb.OutOfMemoryException):
        return None
    columns: list[str] | None = [] if isinstance(error, duckdb.BinderException) else None  # it read no row
    for table, files in copies.items():
        for copy, path in files.items():
            try:
                read_file(table, Path(copy), columns)
            except DamagedFileError as damage:
                return unreadable(path, damage.cause.replace(copy, path.name))
    return None


def _explained(error: duckdb.Error, copies: Copies) -> EvaggError:
    text = str(error).strip()
    if isinstance(error, duckdb.PermissionException) or "must be at the top level" in text:
        return InputError(_READ_ONLY)
    if damage := _damage(error, copies):
        return damage
    if text.startswith(("Out of Memory Error", "IO Error")):
        return EvaggError(f"{text.splitlines()[0]} Narrow the query, or free some memory or disk.")
    if missing := re.search(r'Table with name "?(.+?)"? does not exist', text):
        close = difflib.get_close_matches(missing[1].lower(), VIEWS, n=1)
        guess = f" Did you mean {close[0]}?" if close else ""
        return InputError(f"There is no table {missing[1]}.{guess} `evagg query` lists the tables.")
    return InputError(f"{text}\nMend the query. `evagg query 'DESCRIBE days'` lists a table's columns.")
