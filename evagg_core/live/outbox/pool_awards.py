"""Share what a pool is to deliver among its sites, when an award or a withdrawal makes that less."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR, floor_hour, local_day
from evagg_core.day.standing import CORRECTION_DAYS
from evagg_core.market.rules import whole_steps_mw
from evagg_core.market.shares import share_offer_mw
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.operations import MESSAGES
from evagg_core.store.tables.reports import AWARDS
from evagg_core.store.tables.setup import LIVE

_HALF_HOUR = HOUR / 2
_LATE_BY = 7 * DAY  # how long evagg may be down and still share an award that it had stored


def share_pool_awards(store: Store, pool: str, sites: Sequence[str], now: datetime) -> dict[datetime, float]:
    """Store each site's part as its own award. Return the pool's MW in each half hour that has one."""
    awards = store.read(AWARDS, local_day(now) - CORRECTION_DAYS * DAY, site=pool)
    awards = awards[awards["known_at"] > now - _LATE_BY]
    first = min([local_day(now), *awards["operating_day"]])
    sent = store.read(MESSAGES, first, site=list(sites), kind="withdrawal")
    withdrawn = set(zip(sent["site"], sent["hour_utc"], strict=True))
    bids = store.read(BIDS, first, run=LIVE, site=list(sites))
    # A site may also have failed between the pool's solve and the storing of its own bid.
    stated = bids[bids["hour_utc"] + HOUR > now].groupby("hour_utc")
    is_short = stated["regulation_mw"].sum() < stated["pool_regulation_mw"].max() - 1e-9
    shrunk = {hour for _, hour in withdrawn} | set(is_short.index[is_short])
    cleared_mw = {hour + half * _HALF_HOUR: np.inf for hour in shrunk for half in (0, 1)}
    cleared_mw |= dict(zip(awards["start_utc"], awards["awarded_mw"], strict=True))
    if not cleared_mw:
        return {}
    offers_mw: dict[datetime, dict[str, float]] = {}
    for bid in bids.itertuples():
        if bid.regulation_mw and (bid.site, bid.hour_utc) not in withdrawn:
            offers_mw.setdefault(bid.hour_utc, {})[bid.site] = bid.regulation_mw
    totals_mw, rows = {}, []
    for start, awarded_mw in cleared_mw.items():
        own_mw = offers_mw.get(floor_hour(start), {})
        totals_mw[start] = min(awarded_mw, float(whole_steps_mw(sum(own_mw.values()))))
        shares_mw = share_offer_mw(totals_mw[start], list(own_mw.values()))
        for site, share_mw in zip(own_mw, shares_mw, strict=True):
            rows.append((site, local_day(start), start, start + _HALF_HOUR, share_mw, now))
    store.write({AWARDS: pd.DataFrame(rows, columns=[column.name for column in AWARDS.columns])})
    return totals_mw
