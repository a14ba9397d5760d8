"""Plan tomorrow for one site, once."""

from dataclasses import replace
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from evagg_core.books.checks import check_node
from evagg_core.books.configs import config_rows, live_config
from evagg_core.books.records import DayRecords
from evagg_core.books.site_days import PLAN_COLUMNS, SiteDays, StoredPlan
from evagg_core.clock import DAY, DAY_HOURS, calendar_days, local_day, plan_time
from evagg_core.day.forecasting import forecast_id, make_fits, make_forecast, no_forecast
from evagg_core.day.plan import Plan, check_fresh
from evagg_core.day.site import SiteConfig
from evagg_core.day.standing import CORRECTION_DAYS
from evagg_core.errors import InputError
from evagg_core.forecast.past import price_age_hours
from evagg_core.forecast.sarima import Fit
from evagg_core.forecast.series import Fits
from evagg_core.live.outbox.sending import Outbox
from evagg_core.live.pauses import paused_since
from evagg_core.market.findings import Finding
from evagg_core.market.history import MarketHistory
from evagg_core.market.rules import rules_of
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.as_of import Market
from evagg_core.store.rows import Rows
from evagg_core.store.tables import market
from evagg_core.store.tables.decisions import FITS, FORECASTS, PLAN_CURVES, PLANS
from evagg_core.store.tables.reports import AWARDS, METER_DELIVERIES, METERS
from evagg_core.store.tables.results import CIRCUIT_LOADS
from evagg_core.store.tables.retail import BILLS, BUILDING_LOADS, LOADS
from evagg_core.store.tables.setup import LIVE

_FIT = TypeAdapter(Fit)
_UNPLANNED = "not planned in time, so it only manages charging"
# A decision can do without these tables' damaged files.
EXPENDABLE = (
    *market.TABLES,
    FITS,
    FORECASTS,
    PLAN_CURVES,
    METERS,
    METER_DELIVERIES,
    AWARDS,
    BUILDING_LOADS,
    CIRCUIT_LOADS,
    LOADS,
    BILLS,
)


def plan_tomorrow(store: Store, site: Site, now: datetime, outbox: Outbox) -> pd.DataFrame:
    """Plan the day after `now`, unless that is done. Return its row of `plans`; none for a day off."""
    store, config, day = store.skipping_damage(EXPENDABLE), live_config(site), local_day(now) + DAY
    mine: dict[str, Any] = {"run": LIVE, "site": site.name}
    if config.parts.is_planned(day):
        with store.lock(f"plan {site.name}"):
            frames = {}
            if store.read(PLANS, day, day + DAY, **mine).empty:
                notice = outbox.sent(site.name, day)
                frames = config_rows(config) | _plan(store, config, day, now, notice).frames()
            if site.is_working_day(day):
                outbox.commit(store, config, day, None, frames)
            else:
                store.write(frames)  # drivers need no notice of a day off
    return store.read(PLANS, day, day + DAY, **mine)


def plans_in_force(store: Store, site: Site, now: datetime) -> list[StoredPlan]:
    """Return today's plan and tomorrow's. A day that is managed with none gets one that does not run."""
    today, mine = local_day(now), dict[str, Any](run=LIVE, site=site.name)
    if site.parts.is_managed(is_active=False):
        with store.lock(f"plan {site.name}"):
            plans = store.read(PLANS, today - CORRECTION_DAYS * DAY, columns=["operating_day"], **mine)
            planned = set(plans["operating_day"])
            last = local_day(rules_of(site).open_hours(now)[-1])
            since = max((day + DAY for day in planned if day < last), default=last)
            if missed := [day for day in calendar_days(since, last) if day not in planned]:
                config, rows = live_config(site), Rows()
                for day in missed:
                    plan = Plan(day, False, 0.0, 0.0, 0.0, {0.0: 0.0}, (_UNPLANNED,))
                    DayRecords(rows, config, day).plan(plan, now, None)
                store.write(config_rows(config) | rows.frames())
    return store.read(PLANS, today, today + 2 * DAY, columns=PLAN_COLUMNS, **mine).to_dict("records")


def _plan(store: Store, config: SiteConfig, day: date, now: datetime, notice: dict[str, Any] | None) -> Rows:
    """Return the rows of a new plan. It keeps to a `notice` that went out before the store was restored."""
    history, settings, fitted_for = _history(store, config, day, now), config.settings, day
    forecast = no_forecast(history, settings)
    if config.parts.needs_market and settings.is_working_day(day):
        try:
            check_node(store, settings.node, day)
            fits, fitted_for = _reusable_fits(store, config, day) or (make_fits(history, config.policy), day)
            forecast = make_forecast(history, fits, config.policy)
            check_fresh(forecast, settings)
        except InputError as error:
            forecast = no_forecast(history, settings, str(error))
            if config.control.hindrance(forecast):
                raise
    told = config
    if notice and notice["is_active"]:
        told = replace(config, settings=settings.changed(incentive_usd=notice["incentive_usd"]))
    days = SiteDays(store, LIVE, config.site, day, day)
    plan, rows = days.plan(told, forecast), Rows()
    if notice:
        plan = replace(
            plan, is_active=notice["is_active"], notes=("it keeps to the notice that was sent", *plan.notes)
        )
        if notice["is_active"]:
            rate = notice.get("reward_usd_per_hour")  # which a notice from before format 4 lacks
            plan = replace(plan, rewards_usd=notice["rewards_usd"], reward_usd_per_hour=rate)
    elif paused_since(store, config.site):
        plan = replace(plan, is_active=False, notes=(Finding.paused, *plan.notes))
    DayRecords(rows, config, day).planned(plan, forecast, fitted_for, days.peak_hours(config, day, now))
    return rows


def stored_fits(rows: pd.DataFrame) -> Fits:
    return {row.series: _FIT.validate_json(row.model) for row in rows.itertuples()}


def _history(store: Store, config: SiteConfig, day: date, now: datetime) -> MarketHistory:
    """Return the prices that a punctual run would have known, or those known now if that lacked some."""
    settings = config.settings

    def completeness(history: MarketHistory) -> tuple[bool, bool]:
        has_day_ahead = not np.isnan(history.values["da_lmp"][-DAY_HOURS:][settings.hours]).all()
        return price_age_hours(history) <= settings.stale_after_hours, has_day_ahead

    prices = Market(store, settings, day, day)
    punctual = prices.as_of(min(now, plan_time(day)), day)
    if config.rules.foresight_hours:
        return punctual  # it knows by the calendar, and fetches nothing
    return max(punctual, prices.as_of(now, day), key=completeness)


def _reusable_fits(store: Store, config: SiteConfig, day: date) -> tuple[Fits, date] | None:
    rows = store.read(FITS, None, day, run=LIVE, site=config.site, forecast_id=forecast_id(config.policy))
    if rows.empty:
        return None
    rows = rows[rows["operating_day"] == rows["operating_day"].max()]
    fitted_for = rows["fitted_for"].iloc[0]
    return None if config.rules.is_fit_due(fitted_for, day) else (stored_fits(rows), fitted_for)
