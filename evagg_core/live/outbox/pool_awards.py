"""Share what a pool is to deliver among its sites, when an award or a withdrawal makes that less."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from evagg_core.books.reports import awards_by_start
from evagg_core.clock import DAY, HOUR, floor_hour, local_day
from evagg_core.day.standing import CORRECTION_DAYS
from evagg_core.market.products import DIRECTIONS, from_columns
from evagg_core.market.shares import pool_sums_mw, share_offers_mw
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.operations import MESSAGES
from evagg_core.store.tables.reports import AWARDS
from evagg_core.store.tables.setup import LIVE

_HALF_HOUR = HOUR / 2
_LATE_BY = 7 * DAY  # how long evagg may be down and still share an award that it had stored


def share_pool_awards(
    store: Store, pool: str, sites: Sequence[str], now: datetime
) -> dict[datetime, np.ndarray]:
    """Store each site's part as its own award. Return the sites' MW, by direction, in each such half hour."""
    awards = store.read(AWARDS, local_day(now) - CORRECTION_DAYS * DAY, site=pool)
    awards = awards[awards["known_at"] > now - _LATE_BY]
    first = min([local_day(now), *awards["operating_day"]])
    sent = store.read(MESSAGES, first, site=list(sites), kind="withdrawal")
    withdrawn = set(zip(sent["site"], sent["hour_utc"], strict=True))
    bids = store.read(BIDS, first, run=LIVE, site=list(sites))
    # A site may also have failed between the pool's solve and the storing of its own bid.
    stated = bids[bids["hour_utc"] + HOUR > now].groupby("hour_utc")
    lacking_mw = [
        stated[f"pool_regulation_{d}_mw"].max() - stated[f"regulation_{d}_mw"].sum() for d in DIRECTIONS
    ]
    shrunk = {hour for _, hour in withdrawn} | {hour for mw in lacking_mw for hour in mw.index[mw > 1e-9]}
    cleared_mw = {hour + half * _HALF_HOUR: np.full(2, np.nan) for hour in shrunk for half in (0, 1)}
    cleared_mw |= awards_by_start(awards)
    if not cleared_mw:
        return {}
    offers_mw: dict[datetime, dict[str, np.ndarray]] = {}
    for bid in bids.to_dict("records"):
        mw = from_columns("regulation_{}_mw", bid)
        if mw.any() and (bid["site"], bid["hour_utc"]) not in withdrawn:
            offers_mw.setdefault(bid["hour_utc"], {})[bid["site"]] = mw
    # Once a half hour has rows by direction it keeps to them, as they would outrank a later one for both.
    apart_hours = set(bids["hour_utc"][bids["regulation_up_mw"] != bids["regulation_down_mw"]])
    apart_starts = set(awards["start_utc"][awards["direction"] != ""])
    shares_mw, rows = {}, []
    for start, awarded_mw in cleared_mw.items():
        own_mw = offers_mw.get(floor_hour(start), {})
        by_site_mw = np.reshape(list(own_mw.values()), (-1, 2))
        shares_mw[start] = share_offers_mw(np.fmin(awarded_mw, pool_sums_mw(by_site_mw)[0]), by_site_mw)
        is_apart = start in apart_starts or floor_hour(start) in apart_hours
        for site, share_mw in zip(own_mw, shares_mw[start], strict=True):
            for direction, mw in zip(DIRECTIONS if is_apart else [""], share_mw, strict=False):
                rows.append((site, local_day(start), start, start + _HALF_HOUR, mw, now, direction))
    store.write({AWARDS: pd.DataFrame(rows, columns=[column.name for column in AWARDS.columns])})
    return shares_mw
