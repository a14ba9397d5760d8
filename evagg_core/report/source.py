"""One run's rows, asked for in SQL."""

from dataclasses import dataclass
from typing import Any

import duckdb
import pandas as pd

from evagg_core.store.schema import Table

Row = dict[str, Any]


@dataclass(frozen=True)
class Source:
    """Answers queries about one run. Each names it as `$run`, so that its name is never part of the SQL."""

    connection: duckdb.DuckDBPyConnection
    run: str

    def rows(self, sql: str) -> list[Row]:
        return self.connection.sql(sql, params={"run": self.run}).to_arrow_table().to_pylist()

    def table(self, table: Table) -> pd.DataFrame:
        mine = "run = $run" if "run" in table.key else "$run IS NOT NULL"
        sql = f"FROM {table.name} WHERE {mine} ORDER BY {', '.join(table.key)}"
        return self.connection.sql(sql, params={"run": self.run}).to_arrow_table().to_pandas()

    def row(self, sql: str) -> Row:
        (row,) = self.rows(sql)
        return row

    def columns(self, sql: str) -> dict[str, list[Any]]:
        return self.connection.sql(sql, params={"run": self.run}).to_arrow_table().to_pydict()


def eastern_hour(column: str) -> str:
    return f"hour({column} AT TIME ZONE 'America/New_York')"
