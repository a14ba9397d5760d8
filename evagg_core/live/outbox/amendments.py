"""Change a bid that has been sent: scale it to its award, or withdraw it. The bid's own row stands."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import pandas as pd

from evagg_core.clock import HOUR, local_day
from evagg_core.live.outbox.messages import id_stem
from evagg_core.market.rules import whole_steps_mw
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.operations import MESSAGES
from evagg_core.store.tables.reports import AWARDS
from evagg_core.store.tables.setup import LIVE
from evagg_core.text import digest

_HALF_HOUR = HOUR / 2


def amend_for_awards(
    store: Store, site: str, now: datetime, has_webhook: bool, pool_mw: Mapping[datetime, float]
) -> None:
    """Queue set-points for each half hour still to come whose award differs from what was last sent."""
    today = local_day(now)
    awards = store.read(AWARDS, today, site=site)
    awarded_mw = dict(zip(awards["start_utc"], awards["awarded_mw"], strict=True))
    if not any(start + _HALF_HOUR > now for start in awarded_mw):
        return
    with store.lock(f"messages {site}"):
        sent, queued = store.read(MESSAGES, today, site=site), []
        for bid in _standing_bids(store, site, sent, now).to_dict("records"):
            hour, offer_mw = bid["hour_utc"], bid["regulation_mw"]
            earlier = sent[sent["hour_utc"] == hour].sort_values("revision").to_dict("records")
            changes: list[dict[str, Any]] = []
            for start in (hour, hour + _HALF_HOUR):
                due_mw, end = min(awarded_mw.get(start, offer_mw), offer_mw), start + _HALF_HOUR
                told_mw = [m["regulation_mw"] for m in earlier if m["starts_at"] <= start < m["expires_at"]]
                if end > now and abs(due_mw - [offer_mw, *told_mw][-1]) > 1e-9:
                    if changes and changes[0]["regulation_mw"] == due_mw:
                        start = changes.pop()["starts_at"]
                    changes.append(
                        {
                            "starts_at": start,
                            "expires_at": end,
                            "send_by": end,
                            "regulation_mw": due_mw,
                            "pool_regulation_mw": pool_mw.get(start),
                        }
                    )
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
                change = {
                    "starts_at": hour,
                    "expires_at": hour + HOUR,
                    "send_by": gates[hour],
                    "regulation_mw": 0,
                    "pool_regulation_mw": _left_of_pool_mw(store, hour, pool, site.name)
                    if site.pool
                    else None,
                }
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


def _left_of_pool_mw(store: Store, hour: datetime, pool: Sequence[str], leaving: str) -> float:
    gone = store.read(MESSAGES, local_day(hour), hour_utc=hour, kind="withdrawal")["site"]
    bids = store.read(BIDS, local_day(hour), run=LIVE, hour_utc=hour, site=list(set(pool) - {leaving, *gone}))
    return float(whole_steps_mw(bids["regulation_mw"].sum()))


def _amendment(
    bid: dict[Any, Any], kind: str, revision: int, has_webhook: bool, change: dict[str, Any]
) -> dict[str, Any]:
    site, day, hour = bid["site"], bid["operating_day"], bid["hour_utc"]
    message_id = f"{id_stem(site, day, hour)}-r{revision}-{digest(bid, change)[:6]}"
    named = {"message_id": message_id, "kind": kind, "revision": revision}
    return change | named | {"site": site, "operating_day": day, "hour_utc": hour, "has_webhook": has_webhook}
