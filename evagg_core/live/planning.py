"""Plan tomorrow for one site, once."""

import json
from dataclasses import replace
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, DAY_HOURS, local_day, local_time, plan_time
from evagg_core.day.checks import check_node
from evagg_core.day.config import SiteConfig
from evagg_core.day.forecasting import forecast_id, make_fits, make_forecast
from evagg_core.day.plan import plan_day
from evagg_core.day.records import DayRecords
from evagg_core.day.site_days import SiteDays
from evagg_core.forecast.past import price_age_hours
from evagg_core.forecast.sarima import Fit
from evagg_core.forecast.series import Fits
from evagg_core.live.outbox import Decision, Outbox
from evagg_core.live.pauses import PAUSED, paused_since
from evagg_core.market.history import MarketHistory
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.as_of import Market
from evagg_core.store.rows import Rows
from evagg_core.store.tables import market
from evagg_core.store.tables.decisions import FITS, FORECASTS, PLAN_CURVES, PLANS
from evagg_core.store.tables.reports import AWARDS, METER_DELIVERIES, METERS
from evagg_core.store.tables.setup import LIVE

# A decision can do without these tables' damaged files.
EXPENDABLE = (*market.TABLES, FITS, FORECASTS, PLAN_CURVES, METERS, METER_DELIVERIES, AWARDS)


def plan_tomorrow(store: Store, site: Site, now: datetime, outbox: Outbox) -> pd.DataFrame:
    """Plan the day after `now`, unless that is done. Return its row of `plans`; none for a day off."""
    store, config, day = store.skipping_damage(EXPENDABLE), SiteConfig.of(LIVE, site), local_day(now) + DAY
    check_node(store, config.settings.node, day)
    mine: dict[str, Any] = {"run": LIVE, "site": site.name}
    if site.is_working_day(day):
        with store.lock(f"plan {site.name}"):
            frames = {}
            if store.read(PLANS, day, day + DAY, **mine).empty:
                history = _history(store, config, day, now)
                fits, fitted_for = _reusable_fits(store, config, day) or (
                    make_fits(history, config.policy),
                    day,
                )
                forecast, rows = make_forecast(history, fits, config.policy), Rows()
                plan = plan_day(
                    config, forecast, SiteDays(store, LIVE, site.name, day, day).expected(config, day)
                )
                if paused_since(store, site.name):
                    plan = replace(plan, is_active=False, notes=(PAUSED, *plan.notes))
                DayRecords(rows, config, day).planned(plan, forecast, fitted_for)
                frames = config.setup_rows() | rows.frames()
            outbox.commit(store, Decision(config, day, None, local_time(day)), frames)
    return store.read(PLANS, day, day + DAY, **mine)


def stored_fits(rows: pd.DataFrame) -> Fits:
    def as_fit(fields: dict[str, Any]) -> Fit:
        hashable: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
        return Fit(**hashable)

    return {row.series: as_fit(json.loads(row.model)) for row in rows.itertuples()}


def _history(store: Store, config: SiteConfig, day: date, now: datetime) -> MarketHistory:
    """A late run decides as a punctual one would have, unless it has since fetched what that lacked."""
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
