"""Store market values under the right node name, with their import and their time of first knowledge."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR
from evagg_core.pjm.hours import signal_hours
from evagg_core.pjm.intervals import NO_ID
from evagg_core.pjm.nodes import name_nodes
from evagg_core.pjm.plausible import doubt
from evagg_core.store import Store
from evagg_core.store.merge import are_new
from evagg_core.store.schema import Table
from evagg_core.store.tables import market
from evagg_core.store.tables.market import IMPORTS, NODES, OBSERVATIONS, SIGNAL_SAMPLES
from evagg_core.text import digest

_HOUR_KEY = ["series", "node", "hour_utc"]
_SOURCE_KEY = [*_HOUR_KEY, "source"]
_log = logging.getLogger(__name__)


@dataclass
class Import:
    """One file or fetch, as its row of `imports`. It has no id until it has changed something."""

    source: str = "inbox"
    sha256: str | None = None
    import_id: str | None = None
    loaded_at: datetime | None = None
    rows_added: int = 0
    rows_changed: int = 0
    first_hour_utc: datetime | None = None
    last_hour_utc: datetime | None = None


def record_hours(
    store: Store,
    hours: pd.DataFrame,
    now: datetime,
    origin: Import | None = None,
    alongside: Mapping[Table, pd.DataFrame] | None = None,
) -> pd.DataFrame:
    """Store hours that have `known_at` and `is_synthetic`, in one commit with `alongside`. Return them."""
    store = store.skipping_damage(market.TABLES)  # so that fetching or importing again is the cure
    with store.lock("market"):
        batch = {}
        if len(hours):
            batch[NODES], hours = _named(store, hours)
            batch |= _news(store, *_reconciled(store, hours, now), origin or Import(), now)
        store.write({**batch, **(alongside or {})})
    return hours


def record_samples(
    store: Store,
    samples: pd.DataFrame,
    now: datetime,
    known_at: datetime | None,
    is_synthetic: bool,
    origin: Import | None = None,
) -> pd.DataFrame:
    """Store samples that are in time order, with their hours worked out afresh, and return those hours."""
    times = samples["time_utc"]
    start, end = times.iloc[0].floor("h"), times.iloc[-1].floor("h") + HOUR
    store = store.skipping_damage(market.TABLES)  # so that fetching or importing again is the cure
    with store.lock("market"):
        stored = store.read(SIGNAL_SAMPLES, start, end, columns=["time_utc", "value"])
        whole = samples
        if len(stored):
            stored = stored[stored["time_utc"].dt.floor("h").isin(times.dt.floor("h").unique())]
            whole = (
                pd.concat([stored, samples]).drop_duplicates("time_utc", keep="last").sort_values("time_utc")
            )
        hours = signal_hours(whole).assign(known_at=known_at, is_synthetic=is_synthetic)
        kept, earlier = _reconciled(store, hours, now)
        if known_at is not None:
            samples = samples.assign(known_at=known_at)
        elif len(live := kept["hour_utc"][kept["known_at"].notna()]):
            samples = samples.assign(
                known_at=pd.Series(now, times.index).where(times.dt.floor("h").isin(live))
            )
        store.write({SIGNAL_SAMPLES: samples, **_news(store, kept, earlier, origin or Import(), now)})
    return hours


def _named(store: Store, hours: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    columns = ["pnode_id", "pnode_name", "pnode_type"]
    has_id = hours["pnode_id"] != NO_ID
    nodes = name_nodes(store, hours.loc[has_id, columns].drop_duplicates("pnode_id"))
    by_id = nodes.set_index("pnode_id")["node"].astype("str")
    names = hours["pnode_name"].mask(has_id, by_id.reindex(hours["pnode_id"]).array)
    return nodes, hours.drop(columns=columns).assign(node=names)


def _reconciled(store: Store, hours: pd.DataFrame, now: datetime) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the hours to store, and the stored rows of their period."""
    hours = hours.sort_values("is_complete", kind="stable").drop_duplicates(
        [*_SOURCE_KEY, "version"], keep="last"
    )
    stored = store.read(
        OBSERVATIONS,
        hours["hour_utc"].min(),
        hours["hour_utc"].max() + HOUR,
        with_superseded=True,
        series=list(hours["series"].unique()),
        node=list(hours["node"].unique()),
    )
    standing = stored[~stored["is_withdrawn"]]
    # A history row is taken as known after the usual delay. Where we watched the hour live, we know better.
    known_at = pd.to_datetime(hours["known_at"], utc=True).dt.as_unit("us")
    was_live = _is_among(hours, standing[standing["known_at"].notna()], _HOUR_KEY)
    hours = hours.assign(known_at=known_at.mask(known_at.isna() & was_live, now), is_withdrawn=False)
    # An export that ends on the hour holds a sliver of it, which must not replace the whole.
    is_kept = hours["is_complete"] | ~_is_among(hours, standing[standing["is_complete"]], _SOURCE_KEY)
    return hours[is_kept], stored


def _news(
    store: Store, hours: pd.DataFrame, stored: pd.DataFrame, origin: Import, now: datetime
) -> dict[Table, pd.DataFrame]:
    """Return the hours that add or change something, with their import, which is brought up to date."""
    if len(hours):
        first, last = hours["hour_utc"].min(), hours["hour_utc"].max()
        origin.first_hour_utc = min(first, origin.first_hour_utc or first)
        origin.last_hour_utc = max(last, origin.last_hour_utc or last)
    earlier = OBSERVATIONS.as_stored(stored)
    hours = hours[are_new(OBSERVATIONS, earlier, OBSERVATIONS.conform(hours))]
    if hours.empty:
        return {}
    # No row is ever removed, so the count of a value's rows tells a file's second import from its first.
    count = _is_among(stored, hours[:1], _SOURCE_KEY).sum()
    origin.import_id = origin.import_id or digest(origin, *hours.iloc[0][_SOURCE_KEY], count)
    origin.loaded_at = origin.loaded_at or now
    changed = int(_is_among(hours, stored[~stored["is_withdrawn"]], _SOURCE_KEY).sum())
    origin.rows_added += len(hours) - changed
    origin.rows_changed += changed
    verified = stored[stored["is_current"] & stored["is_verified"] & stored["is_complete"]]
    if text := doubt(hours, hours[_HOUR_KEY].merge(verified, "left", _HOUR_KEY)["value"].to_numpy()):
        _log.warning(
            "%s: %s. If that is wrong, run `evagg import --undo %s`.", origin.source, text, origin.import_id
        )
    entry = pd.DataFrame([asdict(origin) | {"flow_run_id": store.flow_run_id}])
    return {OBSERVATIONS: hours.assign(import_id=origin.import_id), IMPORTS: entry}


def _is_among(rows: pd.DataFrame, others: pd.DataFrame, key: list[str]) -> np.ndarray:
    if others.empty:
        return np.zeros(len(rows), dtype=bool)
    return pd.MultiIndex.from_frame(rows[key]).isin(pd.MultiIndex.from_frame(others[key]))
