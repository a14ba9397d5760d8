"""Find the planned days that need settling: those not yet over, and those whose inputs have changed."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import pandas as pd

from evagg_core.books.site_days import PLAN_COLUMNS, SiteDays, StoredPlan
from evagg_core.clock import DAY, bill_days, bill_month, local_day, local_time
from evagg_core.day.standing import CORRECTION_DAYS, has_closed
from evagg_core.errors import EvaggError
from evagg_core.live.removed import last_bid_day
from evagg_core.market.actuals import Actuals
from evagg_core.market.history import summer_days
from evagg_core.settings import Site
from evagg_core.store import Store, tables
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.retail import LOADS
from evagg_core.store.tables.setup import LIVE

LOSSES = ["unsettled_hours", "is_signal_assumed", "is_mileage_assumed"]  # better inputs only lower these
_DAY_COLUMNS = ["operating_day", "status", "inputs_id", "settled_at", "cars_basis", *LOSSES]


def watched_plans(store: Store, site: Site, now: datetime, until_last_bid: bool = False) -> list[StoredPlan]:
    """Return the plans of the days that are open, or recent enough to be corrected, with their standing."""
    store = store.skipping_damage([PLANS, DAYS, SETTLEMENTS, LOADS])
    mine = dict[str, Any](run=LIVE, site=site.name)
    plans = store.read(PLANS, None, local_day(now) + 2 * DAY, columns=PLAN_COLUMNS, **mine)
    days = store.read(DAYS, columns=_DAY_COLUMNS, **mine)
    plans = plans.merge(days, on="operating_day", how="left")
    oldest = local_day(now) - CORRECTION_DAYS * DAY
    if site.parts.needs_system_load and oldest in summer_days(oldest.year):
        oldest = summer_days(oldest.year)[0]  # a hot day in September can displace a peak hour in June
    is_recent = plans["operating_day"] >= oldest
    # The month of the oldest such day is billed from all its days' loads, which a repair may have set aside.
    first = bill_days(bill_month(oldest, site.bill_start_day), site.bill_start_day)[0]
    loaded = store.read(LOADS, first, columns=["operating_day"], **mine)["operating_day"].unique()
    plans["has_loads"] = plans["operating_day"].isin(loaded) | (plans["operating_day"] < first)
    is_watched = is_recent | ~plans["status"].isin(["final", "estimated"]) | ~plans["has_loads"]
    if until_last_bid:
        is_watched &= plans["operating_day"] <= last_bid_day(store, site.name)
    watched = plans[is_watched].to_dict("records")
    since = watched[0]["operating_day"] if watched else local_day(now)
    hours = store.read(SETTLEMENTS, since, columns=["settled_at"], **mine)
    # Replaying an earlier moment must not undo what was learned since.
    return [] if (hours["settled_at"] > now).any() or (days["settled_at"] > now).any() else watched


def changed_days(store: Store, site: Site, plans: Sequence[StoredPlan], now: datetime) -> set[date]:
    """Return the days whose inputs have changed, without reading their samples or readings.

    A day that rests on a damaged file counts as changed, so that settling it names the damage.
    """
    if not plans:
        return set()
    span = plans[0]["operating_day"], plans[-1]["operating_day"]
    days = SiteDays(store.skipping_damage(tables.ALL), LIVE, site.name, *span, site)
    return {plan["operating_day"] for plan in plans if _has_changed(days, plan, now)}


def _has_changed(days: SiteDays, plan: StoredPlan, now: datetime) -> bool:
    try:
        config, day = days.config(plan["config_id"]), plan["operating_day"]
    except EvaggError:
        return True
    if now < local_time(day) - config.rules.gate:
        return False
    if config.spans_days and pd.notna(plan["status"]) and not plan["has_loads"]:
        return True
    hourly = Actuals.hourly(days.reports.market(config.settings).as_of(now, day), config.settings)
    return plan["inputs_id"] != days.inputs_id(config, day, hourly, now) or (
        plan["status"] == "provisional" and has_closed(day, now, config.settings)
    )
