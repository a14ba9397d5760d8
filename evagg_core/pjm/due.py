"""Decide what to ask PJM for: what can have been posted, and is missing or may have changed."""

from collections.abc import Sequence
from datetime import UTC, date, datetime
from typing import Any

import pandas as pd

from evagg_core.clock import DAY, EASTERN, hours_in, local_day, local_time
from evagg_core.errors import InputError
from evagg_core.pjm.feeds import Feed
from evagg_core.pjm.posting import posting_window
from evagg_core.store import Store
from evagg_core.store.tables.market import FETCHES, OBSERVATIONS, UNREAD_FEEDS

_PATIENCE = 3 * DAY  # a late day is asked for on every run for this long, then daily
_RECHECK_HOUR = 12  # one time for all days, so that their rechecks share a request
_STANDS_FOR = {"rmccp_up": "rmccp", "rmccp_down": "rmpcp"}  # either pair of prices makes an hour whole


def check_days(first: date | None, last: date | None, is_forced: bool) -> tuple[date, date] | None:
    """Return a backfill's days, or None for a live refresh. With no last day it runs to the latest posted."""
    if first is None:
        if last is not None or is_forced:
            raise InputError("A backfill needs its first day. Add --from, such as --from 2018-01-01.")
        return None
    tomorrow = local_day(datetime.now(UTC)) + DAY
    if last is not None and last < first:
        raise InputError(f"--from {first} is after --to {last}. Swap them.")
    if first > tomorrow:
        raise InputError(f"PJM has posted nothing for {first} yet. Give a day up to {tomorrow}.")
    return first, min(last or tomorrow, tomorrow)


def unread_feeds(store: Store, now: datetime) -> list[str]:
    """Return the regulation feeds that have shown names that we do not know, in the last day."""
    rows = store.skipping_damage([UNREAD_FEEDS]).read(UNREAD_FEEDS)
    return list(rows["feed"][(rows["seen_at"] - now).abs() < DAY])


def due_days(
    store: Store,
    feed: Feed,
    nodes: Sequence[str],
    days: Sequence[date],
    now: datetime,
    recheck_days: int,
    is_live: bool,
) -> list[date]:
    """Return those of `days`, in order, that a verified feed should be asked for, for any of `nodes`."""
    days = [day for day in days if posting_window(feed, day)[0] <= now]
    if not days:
        return []
    span = local_time(days[0]), local_time(days[-1] + DAY)
    whole = _whole_hours(store, feed, nodes, *span, source=feed.name, with_superseded=True)
    held = dict(whole.groupby(["node", whole["hour_utc"].dt.tz_convert(EASTERN).dt.date]).size())
    fetches = store.read(FETCHES, days[0], days[-1] + DAY, feed=feed.name)
    fetched = dict(zip(zip(fetches["node"], fetches["day"], strict=True), fetches["fetched_at"], strict=True))
    today = local_day(now)
    recheck = local_time(today if now >= local_time(today, _RECHECK_HOUR) else today - DAY, _RECHECK_HOUR)

    def is_due(node: str, day: date) -> bool:
        hours, fetched_at = held.get((node, day), 0), fetched.get((node, day))
        posted = posting_window(feed, day)[1]
        final = posted + recheck_days * DAY
        is_whole = hours == hours_in(day)
        if fetched_at is None:
            return not is_whole or now < final  # a whole day that was never fetched came from a file
        if (not is_whole and fetched_at < posted + _PATIENCE) or (not hours and not is_live):
            return True
        return bool(fetched_at < (min(final, recheck) if is_live else final))

    return [day for day in days if any(is_due(node, day) for node in nodes)]


def lacking_hours(
    store: Store, feed: Feed, nodes: Sequence[str], start: datetime, end: datetime
) -> pd.DatetimeIndex:
    """Return the hours from `start` to `end` for which no source has given a whole value."""
    counts = _whole_hours(store, feed, nodes, start, end)["hour_utc"].value_counts()
    hours = pd.date_range(start, max(start, end), freq="h")
    return hours[(hours < end) & ~hours.isin(counts.index[counts == len(nodes)])]


def _whole_hours(
    store: Store, feed: Feed, nodes: Sequence[str], start: datetime, end: datetime, **where: Any
) -> pd.DataFrame:
    """Return each `node` and `hour_utc` that has all of the series that the feed must give."""
    rows = store.read(
        OBSERVATIONS,
        start,
        end,
        columns=["series", "node", "hour_utc"],
        series=[*feed.series, *(_STANDS_FOR if feed.has_regulation else ())],
        node=list(nodes),
        is_complete=True,
        is_synthetic=False,
        is_withdrawn=False,
        **where,
    )
    rows["series"] = rows["series"].replace(_STANDS_FOR)
    hours = rows.groupby(["node", "hour_utc"], as_index=False)["series"].nunique()
    return hours[hours["series"] == len(feed.series)]
