"""The state of live operation, as plain values. Reading it changes nothing."""

from datetime import datetime
from typing import Any

import pandas as pd

from evagg_core.books.losses import loss_totals
from evagg_core.clock import DAY, HOUR, floor_hour, local_day
from evagg_core.live.edits import waiting_edits
from evagg_core.live.health import problems
from evagg_core.live.health.chargers import charger_rows, lot_now
from evagg_core.live.health.heartbeats import last_hourly_run
from evagg_core.live.health.recent import RecentRows
from evagg_core.live.health.tracking import tracked_problems
from evagg_core.live.outbox.messages import is_shadow, plain_rows, utc_text
from evagg_core.live.pauses import paused_since
from evagg_core.pjm.coverage import Coverage, coverage
from evagg_core.settings import Settings
from evagg_core.store import Store, tables
from evagg_core.store.tables.retail import BILLS
from evagg_core.store.tables.setup import LIVE

SERIES_DAYS = 45  # long enough to hold the last monthly posting of mileage
LOSS_DAYS = 30

PLAN_COLUMNS = [
    "site",
    "operating_day",
    "made_at",
    "is_active",
    "incentive_usd",
    "expected_profit_usd",
    "price_age_hours",
    "notes",
]
BID_COLUMNS = [
    "site",
    "hour_utc",
    "made_at",
    "status",
    "charge_mw",
    "discharge_mw",
    "regulation_mw",
    "site_limit_kw",
    "price_age_hours",
    "reason",
]
BILL_COLUMNS = ["site", "month", "peak_kw", "plain_peak_kw", "bill_usd", "plain_bill_usd"]


def read_status(store: Store, settings: Settings, now: datetime) -> dict[str, Any]:
    nodes = settings.nodes
    store = store.skipping_damage(tables.ALL)  # which is one of the problems that it lists
    held = coverage(store, nodes, floor_hour(now) - SERIES_DAYS * DAY, now + 2 * DAY)
    recent = [RecentRows.read(store, site, now) for site in settings.sites]
    found = [*problems.bad_files(store), *problems.find(store, settings, recent, now)]
    started = {row.identity: utc_text(row.started_at) for row in tracked_problems(store) if not row.ended_at}
    listed = [
        {"problem": each.name, "site": each.site, "text": each.text}
        | {"severity": each.severity, "started_at": started.get(each.identity)}
        for each in found
        if not each.is_over
    ]
    return {
        "time": utc_text(now),
        "needs_attention": bool(listed),
        "problems": listed,
        "series": [_series(each, now) for each in held],
        "sites": [_site(store, settings, each, now) for each in recent],
    }


def _series(held: Coverage, now: datetime) -> dict[str, Any]:
    latest, verified = held.latest_hour, held.latest_verified_hour
    # Time before the first value is no gap, and time since the last is the series' age.
    start = floor_hour(now) - SERIES_DAYS * DAY
    gaps = [(first, end) for first, end in held.gaps if latest and start < first < latest]
    return {
        "series": held.series,
        "node": held.node,
        "latest_hour_utc": utc_text(latest) if latest else None,
        "latest_verified_hour_utc": utc_text(verified) if verified else None,
        "age_hours": round(max(0.0, (now - latest) / HOUR - 1), 2) if latest else None,
        "missing_hours": sum((end - first) // HOUR for first, end in gaps),
        "gaps": [{"from_utc": utc_text(first), "until_utc": utc_text(end)} for first, end in gaps],
    }


def _site(store: Store, settings: Settings, recent: RecentRows, now: datetime) -> dict[str, Any]:
    def last(rows: pd.DataFrame) -> dict[str, Any] | None:
        return next(iter(plain_rows(rows.drop(columns="site").tail(1))), None)

    name = recent.site.name
    ran_at = last_hourly_run(store, [name])
    return {
        "site": name,
        "node": recent.site.node,
        "is_shadow": is_shadow(store, name, local_day(now), now),
        "is_paused": paused_since(store, name) is not None,
        "waiting_edits": waiting_edits(store, recent.site, now),
        "against_meter": recent.against_meter,
        "last_run_at": utc_text(ran_at) if ran_at else None,
        "plan": last(recent.plans[PLAN_COLUMNS]),
        "last_bid": last(recent.bids[BID_COLUMNS]),
        "unsettled_hours": len(recent.unsettled),
        "provisional_hours": int((recent.settlements["status"] == "provisional").sum()),
        "rolling_score": recent.rolling_score,
        "scored_hours": len(recent.recent_scores),
        "chargers": charger_rows(settings, name, now),
        "offers_regulation": recent.site.regulation,
        "drivers": loss_totals(recent.days[recent.days["operating_day"] >= local_day(now) - LOSS_DAYS * DAY]),
        "lot": lot_now(settings, name, now),
        "bill": last(store.read(BILLS, run=LIVE, site=name)[BILL_COLUMNS].sort_values("month")),
    }
