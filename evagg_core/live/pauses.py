"""Whether an operator has paused a site. It is in the store, so it outlasts restarts."""

import json
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import pandas as pd

from evagg_core.disk import write_atomically
from evagg_core.errors import EvaggError
from evagg_core.settings.chargers import PAUSES_NAME, read_pauses
from evagg_core.store import Store
from evagg_core.store.tables.operations import ALL_SITES, PAUSES

_BIDS_AHEAD = timedelta(hours=6)  # by when every bid that was made before a pause is over


def paused_since(store: Store, site: str) -> datetime | None:
    rows = store.read(PAUSES, site=[site, ALL_SITES]).tail(1)
    return rows["changed_at"].item() if rows["is_paused"].any() else None


def set_paused(store: Store, sites: Sequence[str], is_paused: bool, now: datetime) -> None:
    with store.lock("pauses"):
        numbers = len(store.read(PAUSES)) + 1 + pd.RangeIndex(len(sites))
        rows = pd.DataFrame({"number": numbers, "site": sites, "is_paused": is_paused, "changed_at": now})
        store.write({PAUSES: rows})


def tell_gateway(store: Store, folder: Path, sites: Sequence[str], is_paused: bool, now: datetime) -> bool:
    """Have the gateway set aside the bids that it holds, or follow them again. Say whether there is one."""
    try:
        if not folder.is_dir():
            return False
        with store.lock("pauses"):
            until = (now + _BIDS_AHEAD if is_paused else now).timestamp()
            pauses = read_pauses(folder, now.timestamp()) | dict.fromkeys(sites, until)
            write_atomically(folder / PAUSES_NAME, json.dumps(pauses))
    except OSError as error:
        raise EvaggError(
            f"Cannot write in {folder}: {error.strerror}, so the gateway has not been told. "
            "Run this again as the gateway's user."
        ) from None
    return True
