"""Whether an operator has paused a site. It is in the store, so it outlasts restarts."""

from collections.abc import Sequence
from datetime import datetime

import pandas as pd

from evagg_core.store import Store
from evagg_core.store.tables.operations import ALL_SITES, PAUSES

PAUSED = "paused"  # a bid's `reason`, and a plan's note


def paused_since(store: Store, site: str) -> datetime | None:
    rows = store.read(PAUSES, site=[site, ALL_SITES]).tail(1)
    return rows["changed_at"].item() if rows["is_paused"].any() else None


def set_paused(store: Store, sites: Sequence[str], is_paused: bool, now: datetime) -> None:
    with store.lock("pauses"):
        numbers = len(store.read(PAUSES)) + 1 + pd.RangeIndex(len(sites))
        rows = pd.DataFrame({"number": numbers, "site": sites, "is_paused": is_paused, "changed_at": now})
        store.write({PAUSES: rows})
