"""Fetch from Data Miner into the store: a backfill of given days, or the live refresh."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta

import pandas as pd

from evagg_core.clock import (
    DAY,
    EASTERN,
    HOUR,
    Clock,
    calendar_days,
    eastern_text,
    floor_hour,
    local_day,
    local_time,
)
from evagg_core.errors import EvaggError, InputError, StoreError
from evagg_core.market.history import SYNTHETIC_NODE, summer_days
from evagg_core.pjm import feeds
from evagg_core.pjm.client import DataMiner, KeyRefusedError, Row, UnavailableError
from evagg_core.pjm.downloads import read_reply
from evagg_core.pjm.due import due_days, lacking_hours, unread_feeds
from evagg_core.pjm.feeds import Feed
from evagg_core.pjm.pace import DeadlineError
from evagg_core.pjm.posting import INTRADAY_DELAY, last_posted_day, posting_window
from evagg_core.pjm.queries import Node, Queries, stamp_of
from evagg_core.pjm.record import Import, record_hours
from evagg_core.pjm.regulation import NewProductError
from evagg_core.settings import Settings
from evagg_core.store import Store
from evagg_core.store.tables import market
from evagg_core.store.tables.market import FETCHES, NODES, SYSTEM_WIDE, UNREAD_FEEDS

_INTRADAY_REACH = 7 * DAY  # longer than any wait for verified prices, and shorter than PJM keeps the rows
_FIRST_INTERVAL = timedelta(minutes=10)  # nothing of an hour is posted sooner
_FEEDS_DOWN_IN_AN_OUTAGE = 2
_TURN_WAIT_S = 86_400
_MEMORY = 366 * DAY  # after a longer silence, live refreshing counts as beginning afresh
_log = logging.getLogger(__name__)

Progress = Callable[[str], None]


@dataclass
class Fetched:
    """What a run did. Whatever it fetched before a failure is stored."""

    nodes: list[str] = field(default_factory=list)
    requests: int = 0
    values: int = 0
    failures: list[str] = field(default_factory=list)
    added: int = 0
    changed: int = 0


class IngestError(EvaggError):
    """A run's failures, for callers that must not carry on without the data."""

    def __init__(self, fetched: Fetched) -> None:
        super().__init__(fetched)
        self.fetched = fetched

    def __str__(self) -> str:
        return "\n".join([*self.fetched.failures, "What was fetched is stored, and a rerun resumes there."])


def backfill(
    store: Store,
    settings: Settings,
    nodes: Sequence[str],
    first: date,
    last: date,
    clock: Clock | None = None,
    *,
    is_forced: bool = False,
    progress: Progress = _log.info,
) -> Fetched:
    """Fetch Eastern days `first` to `last` as history. A bad key or node raises; the rest is reported."""
    run = _Run(store, settings, clock or Clock(), None, progress, is_live=False)
    with suppress(_StopError):
        run.backfill(nodes, first, last, is_forced)
    return run.fetched


def refresh(
    store: Store,
    settings: Settings,
    nodes: Sequence[str],
    clock: Clock | None = None,
    deadline: datetime | None = None,
    intraday_only: bool = False,
    *,
    progress: Progress = _log.info,
) -> Fetched:
    """Fetch what live bidding needs, freshest first, until `deadline`. It raises as `backfill` does."""

    def fetch(some: Sequence[str]) -> Fetched:
        run = _Run(store, settings, clock or Clock(), deadline, progress, is_live=True)
        with suppress(_StopError):
            run.refresh(some, intraday_only)
        return run.fetched

    try:
        return fetch(nodes)
    except KeyRefusedError:
        raise
    except InputError:
        # PJM lacks a node. The rest are fetched singly, so that one site does not starve the others.
        if len(set(nodes)) > 1:
            for node in dict.fromkeys(nodes):
                with suppress(InputError):
                    fetch([node])
        raise


class _StopError(Exception):
    """Ends a run when no other feed is worth trying."""


class _Run:
    """One backfill or refresh."""

    def __init__(
        self,
        store: Store,
        settings: Settings,
        clock: Clock,
        deadline: datetime | None,
        progress: Progress,
        is_live: bool,
    ) -> None:
        self.fetched = Fetched()
        self._began = clock.now().astimezone(UTC)
        self._store, self._settings, self._clock = store.skipping_damage(market.TABLES), settings, clock
        self._progress, self._is_live = progress, is_live
        self._miner = DataMiner(store, settings, clock, deadline)
        self._queries = Queries(self._miner, self._began, settings.pjm_archive_days)
        self._nodes: list[Node] = []
        self._feeds_down = 0

    def backfill(self, nodes: Sequence[str], first: date, last: date, is_forced: bool) -> None:
        self._find_nodes(nodes, first, last)
        for feed in self._verified_feeds():
            self._fetch_verified(feed, calendar_days(first, last), is_forced)
        self._fetch_intraday(local_time(first), local_time(last + DAY))
        self._fetch_load(first, last, is_forced)

    def refresh(self, nodes: Sequence[str], intraday_only: bool) -> None:
        today = local_day(self._began)
        needs = (max(site.window_days, site.close_after_days) for site in self._settings.sites)
        reach = (max(self._settings.pjm_recheck_days, *needs) + 2) * DAY
        self._find_nodes(nodes, today - DAY, today)
        self._fetch_intraday(self._began - _INTRADAY_REACH, self._began + HOUR)
        self._fetch_live_forecast(today)
        unread = unread_feeds(self._store, self._began)
        for feed in self._verified_feeds():
            if not intraday_only or feed.name in unread:
                first = min(last_posted_day(feed, self._began), today) - reach
                self._fetch_verified(feed, calendar_days(first, today + DAY))
        if not intraday_only:
            self._fetch_load(date(today.year - 1, 1, 1), today)

    def _verified_feeds(self) -> list[Feed]:
        if not self._nodes:
            return []
        prices = {feed.name: feed for feed in (feeds.BILL, feeds.RESERVES, feeds.ANCILLARY)}
        chosen = prices[self._settings.pjm_price_feed]
        return list(dict.fromkeys([feeds.DA_HOURLY, feeds.RT_HOURLY, chosen, feeds.MILEAGE, feeds.ANCILLARY]))

    def _find_nodes(self, asked: Sequence[str], first: date, last: date) -> None:
        last = min(last, last_posted_day(feeds.RT_HOURLY, self._began))
        first = min(first, last)
        probes = [
            (feeds.RT_HOURLY, last),
            (feeds.DA_HOURLY, first),
            (feeds.RT_HOURLY, first + (last - first) // 2),
        ]
        hours = [(feed, local_time(day, 12)) for feed, day in dict.fromkeys(probes)]
        with self._reporting("The list of nodes", is_vital=True):
            self._nodes = self._queries.find_nodes(self._store, asked, hours)
        self.fetched.nodes = [node.name for node in self._nodes]
        # Storing the names now keeps a bus's namesakes apart, and spares the next run the search.
        rows = [
            (n.pnode_id, n.name, n.name.removesuffix(f"#{n.pnode_id}"), n.kind)
            for n in self._nodes
            if n.pnode_id
        ]
        self._store.write({NODES: pd.DataFrame(rows, columns=NODES.schema.names)})

    def _fetch_verified(self, feed: Feed, days: list[date], is_forced: bool = False) -> None:
        if feed is feeds.MILEAGE:
            days = [day for day in days if day < feeds.REDESIGN_DAY]
        elif feed is feeds.ANCILLARY and feed.name != self._settings.pjm_price_feed:
            days = [day for day in days if day >= feeds.REDESIGN_DAY]
        if is_forced:
            due = [day for day in days if posting_window(feed, day)[0] <= self._began]
        else:
            names, recheck_days = _node_names(feed, self._nodes), self._settings.pjm_recheck_days
            due = due_days(self._store, feed, names, days, self._began, recheck_days, self._is_live)
        chunks = list(self._chunks(feed, due))
        for number, (first, last) in enumerate(chunks, 1):
            what = f"{feed.name}, {first} to {last}"
            self._progress(f"Fetching {what} ({number} of {len(chunks)})")
            failures = len(self.fetched.failures)
            with self._reporting(f"{feed.name}, {first} to {due[-1]}"):
                if self._is_live:
                    self._fetch(feed, self._nodes, local_time(first), local_time(last + DAY))
                else:
                    self._fetch_once(feed, first, last)
            if len(self.fetched.failures) > failures:
                return

    def _fetch_intraday(self, start: datetime, end: datetime) -> None:
        start = floor_hour(max(start, self._began - _INTRADAY_REACH))
        begun = floor_hour(self._began - _FIRST_INTERVAL) + HOUR
        ended = floor_hour(self._began - INTRADAY_DELAY)
        # The hourly feed, which has no buses, only fills what the five-minute one left.
        for feed, nodes, posted_to in (
            (feeds.UNVERIFIED_FIVE, [node for node in self._nodes if node.pnode_id], begun),
            (feeds.REG_PRICES, self._nodes, begun),
            (feeds.UNVERIFIED_HOURLY, [node for node in self._nodes if node.is_aggregate], ended),
        ):
            if not nodes or start >= min(end, posted_to):
                continue
            hours = lacking_hours(self._store, feed, _node_names(feed, nodes), start, min(end, posted_to))
            if len(hours):
                what = f"{feed.name}, from {eastern_text(hours[0])}"
                self._progress(f"Fetching {what}")
                with self._reporting(what):
                    self._fetch(feed, nodes, hours[0], hours[-1] + HOUR)

    def _fetch_load(self, first: date, last: date, is_forced: bool = False) -> None:
        if self._settings.needs_system_load:
            days = [day for day in calendar_days(first, last) if day in summer_days(day.year)]
            for feed in (feeds.METERED_LOAD, feeds.PAST_FORECASTS):
                self._fetch_verified(feed, days, is_forced)

    def _fetch_live_forecast(self, today: date) -> None:
        """Fetch the latest issue for today and tomorrow, in summer."""
        if self._settings.needs_system_load and {today, today + DAY} & set(summer_days(today.year)):
            self._progress(f"Fetching {feeds.LIVE_FORECAST.name}")
            with self._reporting(feeds.LIVE_FORECAST.name):
                self._fetch(feeds.LIVE_FORECAST, [], local_time(today), local_time(today + 2 * DAY))

    def _chunks(self, feed: Feed, days: list[date]) -> Iterator[tuple[date, date]]:
        """Yield the first and last of as many consecutive days as one query should ask for."""
        while days:
            size = self._queries.days_at_once(feed, self._nodes, local_time(days[0]))
            chunk = [day for offset, day in enumerate(days[:size]) if day == days[0] + offset * DAY]
            yield chunk[0], chunk[-1]
            days = days[len(chunk) :]

    def _fetch_once(self, feed: Feed, first: date, last: date) -> None:
        """Fetch these days, unless another backfill has just done so. The two take turns."""
        with self._store.lock(f"backfill {feed.name}", _TURN_WAIT_S):
            names = _node_names(feed, self._nodes)
            fetches = self._store.read(FETCHES, first, last + DAY, feed=feed.name, node=names)
            if (fetches["fetched_at"] > self._began).sum() < len(names) * len(calendar_days(first, last)):
                self._fetch(feed, self._nodes, local_time(first), local_time(last + DAY))

    def _fetch(self, feed: Feed, nodes: Sequence[Node], start: datetime, end: datetime) -> None:
        """Fetch and store a span. Names that are not known cost no earlier day, and are noted if live."""
        records = self._queries.rows(feed, nodes, start, end)
        self._feeds_down = 0
        try:
            self._record(feed, nodes, start, end, records)
        except NewProductError as error:
            if self._is_live:
                row = {"feed": feed.name, "since_utc": error.since, "seen_at": self._clock.now()}
                self._store.write({UNREAD_FEEDS: pd.DataFrame([row])})
            known_to = local_time(local_day(error.since))
            if start < known_to:
                earlier = [row for row in records if (stamp_of(row) or known_to) < known_to]
                self._record(feed, nodes, start, known_to, earlier)
            raise
        if feed.has_regulation and self._is_live:
            unread = self._store.read(UNREAD_FEEDS, feed=feed.name)
            is_read = unread["seen_at"].notna() & (unread["since_utc"] < end)
            self._store.write({UNREAD_FEEDS: unread[is_read].assign(seen_at=None)})

    def _record(
        self, feed: Feed, nodes: Sequence[Node], start: datetime, end: datetime, records: list[Row]
    ) -> None:
        """Store values in one commit with their days, so that a killed run counts no day that it lost."""
        hours = pd.DataFrame()
        if records:
            hours = read_reply(records, feed, self._settings.pjm_regulation_names)
            hours = hours[(hours["hour_utc"] >= start) & (hours["hour_utc"] < end)]
        days = calendar_days(local_day(start), local_day(end - HOUR))
        skipped = [hour for hour in self._queries.skipped[feed] if start <= hour < end]
        if skipped:
            self._progress(
                f"Skipped {feed.name} for {', '.join(map(eastern_text, skipped))}, which PJM refuses near "
                "its archive's cut-off. Run this again in a few days."
            )
        whole_days = sorted(set(days) - set(map(local_day, skipped)))  # the others stay due
        origin = Import(feed.name, hashlib.sha256(json.dumps(records).encode()).hexdigest())
        with self._store.lock("market"):
            now = self._clock.now()
            earlier = self._store.read(FETCHES, days[0] - _MEMORY, days[-1] + DAY, feed=feed.name)
            since = earlier.groupby("node")["live_since"].min().reindex(_node_names(feed, nodes))
            since = since.fillna(now) if self._is_live else since
            fetches = [(feed.name, name, day, now, since[name]) for name in since.index for day in whole_days]
            if len(hours):
                hours = hours.assign(
                    known_at=_known_at(feed, nodes, hours, earlier, since, now) if self._is_live else None,
                    is_synthetic=any(node.name == SYNTHETIC_NODE for node in nodes),
                )
            alongside = {FETCHES: pd.DataFrame(fetches, columns=FETCHES.schema.names)}
            record_hours(self._store, hours, now, origin, alongside)
        self.fetched.values += len(hours)
        self.fetched.added += origin.rows_added
        self.fetched.changed += origin.rows_changed

    @contextmanager
    def _reporting(self, what: str, is_vital: bool = False) -> Iterator[None]:
        """Note a failure and carry on, so that one feed's trouble does not hold back the others."""
        try:
            yield
        except (KeyRefusedError, StoreError):
            raise
        except EvaggError as error:
            if is_vital and isinstance(error, InputError):
                raise
            self.fetched.failures.append(f"{what} was not fetched. {error}")
            self._feeds_down += isinstance(error, UnavailableError)
            if self._feeds_down >= _FEEDS_DOWN_IN_AN_OUTAGE:
                self.fetched.failures.append("PJM seems to be down, so no further feed was tried.")
            elif not is_vital and not isinstance(error, DeadlineError):
                return
            raise _StopError from None
        finally:
            self.fetched.requests = self._miner.requests


def _node_names(feed: Feed, nodes: Sequence[Node]) -> list[str]:
    return [node.name for node in nodes] if feed.has_nodes else [SYSTEM_WIDE]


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
