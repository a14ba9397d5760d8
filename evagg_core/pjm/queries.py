"""Word each query as PJM's archive rules demand, and find the nodes that a user names."""

import difflib
import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from itertools import count, pairwise
from math import inf

import pandas as pd

from evagg_core.clock import DAY, EASTERN, HOUR
from evagg_core.errors import InputError
from evagg_core.pjm import feeds
from evagg_core.pjm.client import BadQueryError, DataMiner, Row
from evagg_core.pjm.feeds import EPT_COLUMN, UTC_COLUMN, Feed
from evagg_core.pjm.nodes import ZONE_IDS, name_nodes
from evagg_core.store import Store
from evagg_core.store.tables.market import NODES

_ARCHIVED = (feeds.RT_HOURLY, feeds.DA_HOURLY)
_VERSIONED = (*_ARCHIVED, feeds.ANCILLARY)
_SMALL_TYPES = ("ZONE", "HUB")  # a few dozen nodes each; the other types have up to ten thousand
_MINUTE = timedelta(minutes=1)
_STRAYS_ALLOWED = 2  # rows outside the span asked for; more show that the filter was ignored
_MOST_SKIPPED_HOURS = 48  # more than this are refused for some reason other than the cut-off
_log = logging.getLogger(__name__)


class _IgnoredError(Exception):
    """PJM is sending rows of other times than those asked for."""


@dataclass(frozen=True)
class _Way:
    """A way to ask for a system-wide feed: by which time column, and whether for one area."""

    column: str
    strays_allowed: float = inf
    names_area: bool = False


@dataclass(frozen=True)
class Node:
    """A pricing node. `kind` is PJM's type, such as ZONE, and the id is None if PJM has not listed it."""

    name: str
    pnode_id: int | None
    kind: str

    @property
    def is_aggregate(self) -> bool:
        return self.kind in _SMALL_TYPES


class Queries:
    """Asks Data Miner for a feed's rows over a span of time, and for its nodes."""

    def __init__(self, miner: DataMiner, now: datetime, archive_days: int) -> None:
        self._miner = miner
        self.skipped: dict[Feed, list[datetime]] = defaultdict(list)  # hours refused at the archive's cut-off
        self._ways: dict[Feed, list[_Way]] = {}  # those that have not failed
        # The cut-off moves at an unknown time of day. Later than this, rows are surely not archived.
        self._standard_from = (
            datetime.combine(now.astimezone(UTC).date(), time(), UTC) - (archive_days - 1) * DAY
        )

    def days_at_once(self, feed: Feed, nodes: Sequence[Node], start: datetime) -> int:
        """Return about a page's worth of days, which is also the most that a killed ingest loses."""
        if feed in _ARCHIVED:
            if start >= self._standard_from and all(node.pnode_id for node in nodes):
                return max(1, min(360, 2000 // len(nodes)))
            return 90 if all(node.is_aggregate for node in nodes) else 1
        return {feeds.RESERVES: 20, feeds.ANCILLARY: 180, feeds.PAST_FORECASTS: 122}.get(feed, 360)

    def rows(self, feed: Feed, nodes: Sequence[Node], start: datetime, end: datetime) -> list[Row]:
        """Return the feed's rows for these nodes, from `start` up to but not including `end`."""
        if not feed.has_nodes:
            return self._system_wide(feed, start, end)
        cuts = {start, end}
        if feed in _ARCHIVED:
            cuts |= {datetime(year, 1, 1, tzinfo=UTC) for year in range(start.year + 1, end.year + 1)}
            cuts |= {self._standard_from - DAY, self._standard_from}
        spans = pairwise(sorted(cut for cut in cuts if start <= cut <= end))
        return [row for first, last in spans for row in self._span(feed, nodes, first, last)]

    def _system_wide(self, feed: Feed, start: datetime, end: datetime) -> list[Row]:
        """Ask in the first way that works. PJM does not say which filters these feeds take."""
        if feed not in self._ways:
            self._ways[feed] = [_Way(UTC_COLUMN, _STRAYS_ALLOWED), _Way(EPT_COLUMN), _Way(UTC_COLUMN)]
            if feed in feeds.WHOLE_SYSTEM:
                self._ways[feed].insert(0, _Way(UTC_COLUMN, _STRAYS_ALLOWED, names_area=True))
        way, *others = self._ways[feed]
        try:
            return self._within(feed, start, end, way)
        except (_IgnoredError, BadQueryError) as error:
            if not others:
                raise
            outcome = "ignored" if isinstance(error, _IgnoredError) else "refused"
        failed = "its area" if way.names_area else way.column
        _log.warning(
            "%s: PJM %s the filter on %s. Asking by %s.", feed.name, outcome, failed, others[0].column
        )
        self._ways[feed] = others
        return self._system_wide(feed, start, end)

    def _within(self, feed: Feed, start: datetime, end: datetime, way: _Way) -> list[Row]:
        """Keep the span's rows. Too many strays stop it at once, since a whole feed can be many pages."""
        strays, renames, area = count(1), feed.renames, feeds.WHOLE_SYSTEM.get(feed)
        filters = _filters(feed, start, end, way.column)
        if way.names_area:
            filters[feed.columns["area"][0]] = feeds.WHOLE_SYSTEM[feed]

        def is_within(row: Row) -> bool:
            row.update({usual: row.pop(own) for own, usual in renames.items() if own in row})
            if (stamp := stamp_of(row)) is None or start - _MINUTE < stamp < end:
                return not area or str(row.get(feed.columns["area"][0], area)).strip().upper() == area
            if next(strays) > way.strays_allowed:
                raise _IgnoredError
            return False

        return self._miner.rows(feed.name, filters, is_within)

    def _span(self, feed: Feed, nodes: Sequence[Node], start: datetime, end: datetime) -> list[Row]:
        ids = {str(node.pnode_id) for node in nodes if node.pnode_id}
        names = {node.name for node in nodes if not node.pnode_id or feed is feeds.UNVERIFIED_HOURLY}

        def is_ours(row: Row) -> bool:
            if "pnode_id" not in row and "pnode_name" not in row:
                return True  # a new layout, which the reader will name
            return str(row.get("pnode_id")) in ids or str(row.get("pnode_name")).strip().upper() in names

        is_archived = feed in _ARCHIVED and start < self._standard_from
        choices: list[dict[str, str]]
        if is_archived or names:
            # `type` matches any part of a word, so a node of unknown type is sought among all.
            kinds = sorted({node.kind for node in nodes})
            choices = [{"type": kind} for kind in kinds] if all(kinds) else [{}]
        else:
            choices = [{"pnode_id": ";".join(sorted(ids))}]
        try:
            queries = (_filters(feed, start, end) | choice for choice in choices)
            return [
                row for query in queries for row in self._miner.rows(feed.name, query, is_ours, is_archived)
            ]
        except BadQueryError as refusal:
            if "pnode_id" in refusal.attributes and feed in _ARCHIVED and not is_archived:
                self._standard_from = end
                return self._span(feed, nodes, start, end)
            if not _is_at_cut_off(feed, refusal) or len(self.skipped[feed]) >= _MOST_SKIPPED_HOURS:
                raise
        if end - start <= HOUR:
            self.skipped[feed].append(start)
            return []
        middle = start + (end - start) // HOUR // 2 * HOUR
        return self._span(feed, nodes, start, middle) + self._span(feed, nodes, middle, end)

    def find_nodes(
        self, store: Store, asked: Sequence[str], probes: Sequence[tuple[Feed, datetime]]
    ) -> list[Node]:
        """Return the nodes named, by name or id. PJM lists all nodes in any one hour of `probes`."""
        texts = list(dict.fromkeys(text.strip().upper() for text in asked))
        stored = store.read(NODES)
        documented = _listing([{"pnode_id": i, "pnode_name": n, "type": "ZONE"} for n, i in ZONE_IDS.items()])
        known = pd.concat([name_nodes(store, documented), stored]).drop_duplicates("pnode_id")
        found = {text: node for text in texts if (node := _match(text, known))}
        names: set[str] = set()
        for feed, hour in probes:
            if not (sought := [text for text in texts if text not in found or not found[text].kind]):
                break
            try:
                query, is_archived = _filters(feed, hour, hour + HOUR), hour < self._standard_from
                listing = _listing(self._miner.rows(feed.name, query, is_archived=is_archived))
            except BadQueryError as refusal:
                if not _is_at_cut_off(feed, refusal):
                    raise
                continue
            names.update(listing["pnode_name"])
            # Namesakes are named together, so that none takes the plain name by coming first.
            ids = [_id_in(text) for text in sought] + [
                found[text].pnode_id for text in sought if text in found
            ]
            wanted = [*sought, *listing["pnode_name"][listing["pnode_id"].isin(ids)]]
            listing = name_nodes(store, listing[listing["pnode_name"].isin(wanted)])
            found |= {text: node for text in sought if (node := _match(text, listing))}
        for text in texts:
            if text not in found and (names or _id_in(text)):
                close = difflib.get_close_matches(text, sorted(names), n=3)
                cure = f"Did you mean {' or '.join(close)}?" if close else "Give its pnode_name or pnode_id."
                raise InputError(f"PJM lists no node {text!r} on those dates. {cure}")
        # If PJM listed nothing for those hours, a zone can still be picked out by its name.
        return list(dict.fromkeys(found.get(text, Node(text, None, "ZONE")) for text in texts))


def stamp_of(row: Row) -> datetime | None:
    """Return the time that a row bears, if it can be read."""
    column, zone = (UTC_COLUMN, UTC) if UTC_COLUMN in row else (EPT_COLUMN, EASTERN)
    try:
        moment = datetime.fromisoformat(str(row.get(column)))
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or zone)


def _is_at_cut_off(feed: Feed, refusal: BadQueryError) -> bool:
    """When dates span the archive's cut-off, PJM faults the filters and names none of them."""
    return feed in _ARCHIVED and refusal.parts == ["Filters"] and not refusal.attributes


def _filters(feed: Feed, start: datetime, end: datetime, column: str = UTC_COLUMN) -> dict[str, str]:
    # Both ends are inclusive. One archived hour must be a single instant, or the cut-off could split it.
    last = end - (HOUR if feed in _ARCHIVED else _MINUTE)
    zone = UTC if column == UTC_COLUMN else EASTERN
    column = column.replace("datetime_beginning", feed.time_prefix)
    filters = {column: f"{start.astimezone(zone):%Y-%m-%d %H:%M} to {last.astimezone(zone):%Y-%m-%d %H:%M}"}
    return filters | {"row_is_current": "TRUE"} if feed in _VERSIONED else filters


def _listing(rows: Sequence[Row]) -> pd.DataFrame:
    nodes = {
        int(row["pnode_id"]): [str(row.get(name) or "").strip().upper() for name in ("pnode_name", "type")]
        for row in rows
        if str(row.get("pnode_id")).isdecimal()
    }
    return pd.DataFrame(
        [(i, *rest) for i, rest in nodes.items()], columns=["pnode_id", "pnode_name", "pnode_type"]
    )


def _id_in(text: str) -> int | None:
    match = re.fullmatch(r"(?:.*#)?([0-9]{1,18})", text)
    return int(match[1]) if match else None


def _match(text: str, nodes: pd.DataFrame) -> Node | None:
    exact = nodes[(nodes["node"] == text) | (nodes["pnode_id"] == _id_in(text))]
    if len(exact):
        return Node(exact["node"].iloc[0], int(exact["pnode_id"].iloc[0]), exact["pnode_type"].iloc[0])
    if len(namesakes := nodes["node"][nodes["pnode_name"] == text]):
        raise InputError(f"Several of PJM's nodes are named {text}. Choose from: {', '.join(namesakes)}.")
    return None
