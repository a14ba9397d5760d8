"""The state of live operation, as plain values. Reading it changes nothing."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import pandas as pd

from evagg_core.books.losses import loss_totals
from evagg_core.clock import DAY, HOUR, floor_hour, local_day, local_time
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
from evagg_core.store.tables.operations import ALL_SITES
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
    "regulation_up_mw",
    "regulation_down_mw",
    "site_limit_kw",
    "price_age_hours",
    "reason",
]
_BILL_COLUMNS = ["month", "peak_kw", "plain_peak_kw", "bill_usd", "plain_bill_usd"]
_DAY_COLUMNS = ["profit_usd", "value_usd", "stays", "short_stays"]


def read_status(store: Store, settings: Settings, now: datetime, names: Sequence[str] = ()) -> dict[str, Any]:
    """Return the state of the sites in `names`, or of all, with the problems that every site shares."""
    chosen = settings.model_copy(
        update={"sites": [s for s in settings.sites if not names or s.name in names]}
    )
    store = store.skipping_damage(tables.ALL)  # which is one of the problems that it lists
    held = coverage(store, chosen.nodes, floor_hour(now) - SERIES_DAYS * DAY, now + 2 * DAY)
    recent = [RecentRows.read(store, site, now) for site in chosen.sites]
    found = [*problems.bad_files(store), *problems.find(store, settings, recent, now)]
    started = {row.identity: utc_text(row.started_at) for row in tracked_problems(store) if not row.ended_at}
    listed = [
        {"problem": each.name, "site": each.site, "text": each.text}
        | {"severity": each.severity, "started_at": started.get(each.identity)}
        for each in sorted(found, key=lambda each: each.severity != "critical")
        if not each.is_over and (not names or each.site in (*names, ALL_SITES))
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


def latest_bill(store: Store, site: str) -> dict[str, Any] | None:
    return _last(store.read(BILLS, run=LIVE, site=site)[_BILL_COLUMNS].sort_values("month"))


def _last(rows: pd.DataFrame) -> dict[str, Any] | None:
    return next(iter(plain_rows(rows.drop(columns="site", errors="ignore").tail(1))), None)


def _next_bid_hour(recent: RecentRows, now: datetime) -> str | None:
    """Return the first planned hour that is still to come and has no bid."""
    plans = recent.plans[recent.plans["operating_day"] >= local_day(now)]
    for plan in plans.itertuples():
        for number in recent.site.parts.bid_hours(plan.operating_day, plan.is_active):
            hour = local_time(plan.operating_day) + number * HOUR
            if hour > now and not (recent.bids["hour_utc"] == hour).any():
                return utc_text(hour)
    return None


def _site(store: Store, settings: Settings, recent: RecentRows, now: datetime) -> dict[str, Any]:
    name, today, plans, days = recent.site.name, local_day(now), recent.plans[PLAN_COLUMNS], recent.days
    ran_at, edits = last_hourly_run(store, [name]), waiting_edits(store, recent.site, now)
    return {
        "site": name,
        "node": recent.site.node,
        "is_shadow": is_shadow(store, name, local_day(now), now),
        "is_paused": paused_since(store, name) is not None,
        "waiting_edits": sorted({edit.setting for edit in edits}),
        "edits": [edit._asdict() for edit in edits],
        "against_meter": recent.against_meter,
        "last_run_at": utc_text(ran_at) if ran_at else None,
        "plan": _last(plans),
        "today": _last(plans[plans["operating_day"] == today]),
        "yesterday": _last(days.loc[days["operating_day"] == today - DAY, _DAY_COLUMNS]),
        "last_bid": _last(recent.bids[BID_COLUMNS]),
        "next_bid_hour_utc": _next_bid_hour(recent, now),
        "unsettled_hours": len(recent.unsettled),
        "provisional_hours": int((recent.settlements["status"] == "provisional").sum()),
        "rolling_score": recent.rolling_score,
        "scored_hours": len(recent.recent_scores),
        "chargers": charger_rows(settings, name, now),
        "offers_regulation": recent.site.regulation,
        "drivers": loss_totals(days[days["operating_day"] >= today - LOSS_DAYS * DAY]),
        "lot": lot_now(settings, name, now),
        "bill": latest_bill(store, name),
    }
