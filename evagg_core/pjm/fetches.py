"""Store a fetch: its values, when each became known, and the days that it covered."""

from collections.abc import Sequence
from datetime import date, datetime

import pandas as pd

from evagg_core.clock import DAY, EASTERN, HOUR
from evagg_core.market.history import SYNTHETIC_NODE
from evagg_core.pjm.feeds import Feed
from evagg_core.pjm.pace import Clock
from evagg_core.pjm.posting import INTRADAY_DELAY, posting_window
from evagg_core.pjm.queries import Node
from evagg_core.pjm.record import record_hours
from evagg_core.store import Store
from evagg_core.store.tables.market import FETCHES, SYSTEM_WIDE

_MEMORY = 366 * DAY  # after a longer silence, live refreshing counts as beginning afresh


def node_names(feed: Feed, nodes: Sequence[Node]) -> list[str]:
    return [node.name for node in nodes] if feed.has_nodes else [SYSTEM_WIDE]


def record_fetch(
    store: Store,
    feed: Feed,
    nodes: Sequence[Node],
    days: Sequence[date],
    hours: pd.DataFrame,
    clock: Clock,
    is_live: bool,
) -> None:
    """Commit values and days together, so that a killed run never counts a day that it did not store."""
    with store.lock("market"):
        now = clock.now()
        earlier = store.read(FETCHES, days[0] - _MEMORY, days[-1] + DAY, feed=feed.name)
        since = earlier.groupby("node")["live_since"].min().reindex(node_names(feed, nodes))
        since = since.fillna(now) if is_live else since
        fetches = [(feed.name, name, day, now, since[name]) for name in since.index for day in days]
        if len(hours):
            known_at = _known_at(feed, nodes, hours, earlier, since, now) if is_live else None
            hours = hours.assign(known_at=known_at, is_synthetic=any(n.name == SYNTHETIC_NODE for n in nodes))
        record_hours(store, hours, now, {FETCHES: pd.DataFrame(fetches, columns=FETCHES.schema.names)})


def _known_at(
    feed: Feed,
    nodes: Sequence[Node],
    hours: pd.DataFrame,
    earlier: pd.DataFrame,
    since: pd.Series,
    now: datetime,
) -> pd.Series:
    """Stamp rows with `now`, but for the first sight of hours that were posted before we began to watch."""
    by_id = {node.pnode_id: node.name for node in nodes}
    names = [by_id.get(i, name) for i, name in zip(hours["pnode_id"], hours["pnode_name"], strict=True)]
    days = hours["hour_utc"].dt.tz_convert(EASTERN).dt.date
    posted = hours["hour_utc"] + HOUR + INTRADAY_DELAY
    if feed.is_verified:
        posted = days.map({day: posting_window(feed, day)[1] for day in days.unique()})
    seen = set(zip(earlier["node"], earlier["day"], strict=True))
    is_first_sight = pd.Series([pair not in seen for pair in zip(names, days, strict=True)], hours.index)
    was_posted = posted <= since.reindex(names).set_axis(hours.index)
    return pd.Series(now, hours.index).mask(is_first_sight & was_posted)
