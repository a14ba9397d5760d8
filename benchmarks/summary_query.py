"""A summary over 50 site-years through `evagg query`, against DuckDB alone on the same files."""

import statistics
import tempfile
from datetime import date
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

from benchmarks.harness import Result, seconds
from evagg_core.clock import local_time, working_days
from evagg_core.store import Store
from evagg_core.store.printing import as_csv
from evagg_core.store.schema import DATE, FLAG, INT, REAL, TEXT, Table
from evagg_core.store.sql import run_query
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.views import counted_rows

_SITES, _ROUNDS = 50, 41
_SUMMARY = """
    SELECT site, month(operating_day) AS month, round(sum(energy_credit_usd), 2) AS energy_usd,
        round(avg(throughput_mwh), 4) AS throughput_mwh
    FROM {} GROUP BY ALL ORDER BY ALL
"""


def run() -> list[Result]:
    with tempfile.TemporaryDirectory() as folder:
        store, random = Store(Path(folder)), np.random.default_rng(0)
        for site in range(_SITES):
            store.write({table: _year(table, f"site {site}", random) for table in (SETTLEMENTS, DAYS)})
        return [_compare(store, table) for table in (SETTLEMENTS, DAYS)]


def _compare(store: Store, table: Table) -> Result:
    """Each side opens a new connection and fetches every row. Ours also copies the files and spells CSV."""

    def ours() -> str:
        with run_query(store, _SUMMARY.format(table.name)) as relation:
            return "".join(as_csv(relation))

    def theirs() -> list[tuple[object, ...]]:
        files = f"read_parquet('{store.root / table.name}/**/*.parquet') WHERE {counted_rows(table)}"
        with duckdb.connect() as connection:
            return connection.sql(_SUMMARY.format(files)).fetchall()

    if (
        ours().splitlines()[1:] != [",".join(map(str, row)) for row in theirs()]
        or len(theirs()) != _SITES * 12
    ):
        raise AssertionError("the two summaries differ")
    ours_s, theirs_s = zip(*((seconds(ours), seconds(theirs)) for _ in range(_ROUNDS)), strict=True)
    what = f"a summary of `{table.name}` over {_SITES} site-years / DuckDB on the same files"
    return Result(what, statistics.median(ours_s), statistics.median(theirs_s), "s", at_most=2)


def _year(table: Table, site: str, random: np.random.Generator) -> pd.DataFrame:
    """Return a site's year of rows, with made-up values."""
    hours = range(7, 20) if "hour_utc" in table.key else [0]
    days = working_days(date(2018, 1, 1), date(2018, 12, 31))
    rows = pd.DataFrame(
        [(day, local_time(day, hour)) for day in days for hour in hours],
        columns=["operating_day", "hour_utc"],
    )
    fillers = {TEXT: "made up", FLAG: False, INT: 13, DATE: days[0]}
    for column in table.columns:
        if column.name not in rows:
            rows[column.name] = random.random(len(rows)) if column.type == REAL else fillers.get(column.type)
    return rows.assign(site=site)[[column.name for column in table.columns]]
