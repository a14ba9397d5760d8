"""Sites that have bid, and have since been renamed or taken out of the settings. Their bids still stand."""

from collections.abc import Sequence
from datetime import date, datetime

from evagg_core.clock import DAY, local_day
from evagg_core.day.standing import CORRECTION_DAYS
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.operations import MESSAGES
from evagg_core.store.tables.setup import LIVE


def removed_sites(store: Store, listed: Sequence[str], now: datetime) -> dict[str, date]:
    """Return each one whose settlements can still change, with the day of its last bid."""
    since, columns = local_day(now) - CORRECTION_DAYS * DAY, ["site", "operating_day"]
    sent = store.skipping_damage([MESSAGES]).read(MESSAGES, since, columns=columns, kind="bid")
    return dict(sent[~sent["site"].isin(listed)].groupby("site")["operating_day"].max())


def last_bid_day(store: Store, site: str) -> date:
    days = store.read(MESSAGES, columns=["operating_day"], site=site, kind="bid")["operating_day"]
    return max(days, default=date.min)


def bid_under_old_name(store: Store, site: str, removed: Sequence[str], hour: datetime) -> str:
    """Return why a new site must not bid this hour, or "": it may be a removed one that already has."""
    day = local_day(hour)
    standing = store.read(BIDS, day, day + DAY, hour_utc=hour, run=LIVE, site=list(removed), status="bid")
    if standing.empty or last_bid_day(store, site) > date.min:
        return ""
    return f"{standing['site'].iloc[0]} has bid this hour, and may be this site under its old name"
