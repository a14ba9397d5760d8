"""Change a bid that has been sent: scale it to its award, or withdraw it. The bid's own row stands."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.books.reports import awards_by_start
from evagg_core.clock import HOUR, local_day
from evagg_core.live.outbox.messages import id_stem
from evagg_core.market.products import as_columns, from_columns
from evagg_core.market.shares import pool_columns
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.operations import MESSAGES
from evagg_core.store.tables.reports import AWARDS
from evagg_core.store.tables.setup import LIVE
from evagg_core.text import digest

_HALF_HOUR = HOUR / 2
_OFFERS = "regulation_{}_mw"


def amend_for_awards(
    store: Store, site: str, now: datetime, has_webhook: bool, pool_mw: Mapping[datetime, np.ndarray]
) -> None:
    """Queue set-points for each half hour still to come whose award differs from what was last sent."""
    today = local_day(now)
    awarded_mw = awards_by_start(store.read(AWARDS, today, site=site))
    if not any(start + _HALF_HOUR > now for start in awarded_mw):
        return
    with store.lock(f"messages {site}"):
        sent, queued = store.read(MESSAGES, today, site=site), []
        for bid in _standing_bids(store, site, sent, now).to_dict("records"):
            hour, offer_mw = bid["hour_utc"], from_columns(_OFFERS, bid)
            earlier = sent[sent["hour_utc"] == hour].sort_values("revision").to_dict("records")
            changes: list[dict[str, Any]] = []
            for start in (hour, hour + _HALF_HOUR):
                due_mw, end = np.fmin(awarded_mw.get(start, offer_mw), offer_mw), start + _HALF_HOUR
                told = [bid, *(m for m in earlier if m["starts_at"] <= start < m["expires_at"])][-1]
                if end > now and np.abs(due_mw - from_columns(_OFFERS, told)).max() > 1e-9:
                    if changes and (from_columns(_OFFERS, changes[0]) == due_mw).all():
                        start = changes.pop()["starts_at"]
                    times = {"starts_at": start, "expires_at": end, "send_by": end}
                    pool = pool_columns(pool_mw[start]) if start in pool_mw else {}
                    changes.append(times | _left(due_mw) | pool)
            for revision, change in enumerate(changes, len(earlier) + 1):
                queued.append(_amendment(bid, "award", revision, has_webhook, change))
        store.write({MESSAGES: pd.DataFrame(queued)})


def withdraw(
    store: Store, site: Site, pool: Sequence[str], now: datetime, has_webhook: bool
) -> tuple[list[datetime], list[datetime]]:
    """Queue a withdrawal of each bid whose gate is open. Return their hours, and those of locked offers."""
    with store.lock(f"site {site.name}"), store.lock(f"messages {site.name}"):
        sent = store.read(MESSAGES, local_day(now), site=site.name)
        gates = sent[sent["kind"] == "bid"].set_index("hour_utc")["send_by"]
        queued, locked = [], []
        for bid in _standing_bids(store, site.name, sent, now).to_dict("records"):
            hour = bid["hour_utc"]
            if now < gates[hour]:
                change = {"starts_at": hour, "expires_at": hour + HOUR, "send_by": gates[hour]}
                change |= _left(np.zeros(2))
                if site.pool:
                    change |= _left_of_pool(store, hour, pool, site.name)
                revision = int((sent["hour_utc"] == hour).sum()) + 1
                queued.append(_amendment(bid, "withdrawal", revision, has_webhook, change))
            else:
                locked.append(hour)
        store.write({MESSAGES: pd.DataFrame(queued)})
    return [each["hour_utc"] for each in queued], locked


def _standing_bids(store: Store, site: str, sent: pd.DataFrame, now: datetime) -> pd.DataFrame:
    bids = store.read(BIDS, local_day(now), run=LIVE, site=site, status="bid")
    is_lost = sent["written_at"].isna() & sent["posted_at"].isna() & (sent["send_by"] <= now)
    offered, withdrawn = (
        sent["hour_utc"][(sent["kind"] == kind) & ~is_lost] for kind in ("bid", "withdrawal")
    )
    hours = bids["hour_utc"]
    return bids[(hours + HOUR > now) & hours.isin(offered) & ~hours.isin(withdrawn)]


def _left(offers_mw: np.ndarray) -> dict[str, float]:
    return {"regulation_mw": offers_mw.min(), **as_columns(_OFFERS, offers_mw)}


def _left_of_pool(store: Store, hour: datetime, pool: Sequence[str], leaving: str) -> dict[str, float]:
    gone = store.read(MESSAGES, local_day(hour), hour_utc=hour, kind="withdrawal")["site"]
    bids = store.read(BIDS, local_day(hour), run=LIVE, hour_utc=hour, site=list(set(pool) - {leaving, *gone}))
    return pool_columns(from_columns(_OFFERS, bids).T)


def _amendment(
    bid: dict[Any, Any], kind: str, revision: int, has_webhook: bool, change: dict[str, Any]
) -> dict[str, Any]:
    site, day, hour = bid["site"], bid["operating_day"], bid["hour_utc"]
    message_id = f"{id_stem(site, day, hour)}-r{revision}-{digest(bid, change)[:6]}"
    named = {"message_id": message_id, "kind": kind, "revision": revision}
    return change | named | {"site": site, "operating_day": day, "hour_utc": hour, "has_webhook": has_webhook}
