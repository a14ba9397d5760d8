"""Withdraw an import, and reopen the live hours that were settled on it. Rows are marked, never deleted."""

from datetime import datetime

import pandas as pd

from evagg_core.errors import InputError
from evagg_core.settings.ingest import SPLIT_PRICES
from evagg_core.store.store import Store
from evagg_core.store.tables.market import IMPORTS, OBSERVATIONS, SIGNAL_SAMPLES
from evagg_core.store.tables.operations import HEARTBEATS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.setup import LIVE

_SETTLED_AS = {"rt_lmp": "rt_lmp_usd_mwh"} | {
    name: f"{name}_usd_mw" for name in ("rmccp", "rmpcp", *SPLIT_PRICES)
}


def withdraw(store: Store, import_id: str, now: datetime) -> pd.DataFrame:
    """Return the import's observations, each with its hour's `value_now`. Repeating this changes nothing."""
    if (entry := store.read(IMPORTS, import_id=import_id)).empty:
        raise InputError(f"There is no import {import_id!r}. `evagg query 'FROM imports'` lists them.")
    with store.lock("market"):
        rows = store.read(OBSERVATIONS, with_superseded=True, import_id=import_id)
        if (rows["source"] == SIGNAL_SAMPLES.name).any():
            raise InputError(
                f"Import {import_id} cannot be undone: it held samples of the signal, whose earlier values "
                "are not kept. Import the right samples for the same times, and they will replace them."
            )
        if not rows["is_withdrawn"].all():
            marked = {OBSERVATIONS: rows.assign(is_withdrawn=True), IMPORTS: entry.assign(withdrawn_at=now)}
            store.amend(marked)
    key = list(OBSERVATIONS.rivals)
    current = store.read(OBSERVATIONS, columns=[*key, "value"], node=list(rows["node"].unique()))
    return rows.merge(current, "left", key, suffixes=("", "_now"))


def reopen(store: Store, withdrawn: pd.DataFrame) -> dict[str, datetime]:
    """Retire live results that rest on withdrawn values. Return when each site was last settled.

    A settled day would otherwise stand as it is once it is old, or if it is left with fewer inputs.
    """
    gone = withdrawn[withdrawn["value"] != withdrawn["value_now"]]
    gone = gone[["hour_utc", "value"]].assign(variable=gone["series"].replace(_SETTLED_AS))
    used = [name for name in SETTLEMENTS.names if name in set(gone["variable"])]
    settled_at = {}
    for site in store.read(SETTLEMENTS, columns=["site"], with_superseded=True, run=LIVE)["site"].unique():
        with store.lock(f"site {site}"):
            hours, days = (
                store.read(t, with_superseded=True, run=LIVE, site=site) for t in (SETTLEMENTS, DAYS)
            )
            ran_at = store.read(HEARTBEATS, site=site, step="settle")["last_at"]
            settled_at[site] = max([*hours["settled_at"], *days["settled_at"], *ran_at]).to_pydatetime()
            hours = hours[hours["is_current"]]
            hours = hours[hours["hour_utc"].isin(hours.melt("hour_utc", used).merge(gone)["hour_utc"])]
            days = days[days["is_current"] & days["operating_day"].isin(hours["operating_day"])]
            store.amend({DAYS: days.assign(is_current=False), SETTLEMENTS: hours.assign(is_current=False)})
    return settled_at
