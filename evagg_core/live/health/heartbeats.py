"""The record of how each step of the flows last went."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, Literal

import pandas as pd

from evagg_core.store import Store
from evagg_core.store.tables.operations import HEARTBEATS

Step = Literal["fetch", "inbox", "plan", "bid", "send", "settle", "thin", "export"]


def record_steps(store: Store, errors: Mapping[tuple[str, Step], str], now: datetime) -> None:
    """Record these sites' steps, each with its error or "". The rows of other steps stay."""
    store = store.skipping_damage([HEARTBEATS])
    with store.lock("heartbeats"):
        stored = store.read(HEARTBEATS)
        first_at: dict[Any, datetime] = {(b.site, b.step): b.first_at for b in stored.itertuples()}
        rows = [(*key, first_at.get(key, now), now, error) for key, error in errors.items()]
        store.write({HEARTBEATS: pd.DataFrame(rows, columns=HEARTBEATS.schema.names)})


def live_since(beats: pd.DataFrame) -> datetime | None:
    """Return when the first live run among these heartbeats ended. An export is not live use."""
    return min(beats["first_at"][beats["step"] != "export"], default=None)


def has_run_live(store: Store) -> bool:
    return live_since(store.skipping_damage([HEARTBEATS]).read(HEARTBEATS)) is not None


def last_hourly_run(store: Store, sites: Sequence[str]) -> datetime | None:
    beats = store.skipping_damage([HEARTBEATS]).read(HEARTBEATS, site=list(sites), step="settle")
    return max(beats["last_at"], default=None)
