"""Thin the old days of the two tables that grow by the second: meters and the signal."""

from collections.abc import Callable
from contextlib import suppress
from datetime import datetime

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from evagg_core.clock import DAY
from evagg_core.errors import DamagedFileError
from evagg_core.store import journal, layout
from evagg_core.store.parquet import read_file
from evagg_core.store.schema import Table
from evagg_core.store.store import Store
from evagg_core.store.tables.market import SIGNAL_SAMPLES
from evagg_core.store.tables.reports import METERS

_MARK = {b"evagg": b"thinned"}  # in the file's footer, until a later write to that day


def thin(store: Store, before: datetime) -> None:
    """Thin each file whose whole day is earlier than `before`. A damaged one is left for `evagg check`."""
    ways: dict[Table, Callable[[pd.DataFrame], pd.DataFrame]] = {METERS: _meters, SIGNAL_SAMPLES: _signal}
    for table, thinned in ways.items():
        for path in layout.files(store.root, table, {}, end=before - DAY):
            with suppress(DamagedFileError, pa.ArrowException):
                if pq.read_schema(path).metadata == _MARK:
                    continue
                with store.changing([name := path.relative_to(store.root)]) as owner:
                    contents = table.as_stored(thinned(read_file(table, path).to_pandas()))
                    journal.commit(store.root, owner, [(name, contents.replace_schema_metadata(_MARK))])


def _meters(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep each meter's first and last row in each five minutes, with those minutes' mean power."""
    windows = rows.groupby(["vehicle_id", rows["time_utc"].dt.floor("5min")])
    is_first, is_last = windows.cumcount() == 0, windows.cumcount(ascending=False) == 0
    powers = ["power_kw", "building_kw"]
    rows = rows.assign(**windows[powers].transform("mean"))
    for name in ("energy_kwh", "soc_pct"):  # which may have come in rows of their own
        rows[name] = rows[name].fillna(windows[name].transform("last").where(is_last))
    return rows[is_first | is_last]


def _signal(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep a sample for every ten seconds, on which PJM scores. Imported history is kept whole."""
    return rows[rows["known_at"].isna() | ~rows["time_utc"].dt.floor("10s").duplicated()]
