"""One run's rows, asked for in SQL."""

from dataclasses import dataclass
from typing import Any

import duckdb
import pandas as pd
import pyarrow as pa

from evagg_core.store.schema import Table

Row = dict[str, Any]


@dataclass(frozen=True)
class Source:
    """Answers queries about one run. Each names it as `$run`, so that its name is never part of the SQL."""

    connection: duckdb.DuckDBPyConnection
    run: str

    def rows(self, sql: str) -> list[Row]:
        return self._ask(sql).to_pylist()

    def table(self, table: Table, columns: list[str] | None) -> pd.DataFrame:
        names, key = ", ".join(columns or ["*"]), ", ".join(table.key)
        return self._ask(f"SELECT {names} FROM {table.name} WHERE run = $run ORDER BY {key}").to_pandas()

    def row(self, sql: str) -> Row:
        (row,) = self.rows(sql)
        return row

    def columns(self, sql: str) -> dict[str, list[Any]]:
        return self._ask(sql).to_pydict()

    def _ask(self, sql: str) -> pa.Table:
        return self.connection.sql(sql, params={"run": self.run}).to_arrow_table()


def eastern_hour(column: str) -> str:
    return f"hour({column} AT TIME ZONE 'America/New_York')"
