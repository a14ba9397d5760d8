"""Bid and settle one site's planned days. Each step works out from the store what is left to do."""

from dataclasses import replace
from datetime import date, datetime
from itertools import groupby
from typing import Any

import pandas as pd

from evagg_core.clock import DAY, HOUR, local_day, local_time, plan_time
from evagg_core.day.config import SiteConfig
from evagg_core.day.forecasting import make_fits, make_forecast
from evagg_core.day.settle import CORRECTION_DAYS, has_closed
from evagg_core.day.site_day import SiteDay
from evagg_core.day.site_days import PLAN_COLUMNS, SiteDays, StoredPlan
from evagg_core.errors import InputError, StoreError
from evagg_core.fleet.lot import Bid
from evagg_core.live.edits import lowered_limits
from evagg_core.live.outbox import Decision, Outbox
from evagg_core.live.pauses import PAUSED, paused_since
from evagg_core.live.planning import EXPENDABLE, stored_fits
from evagg_core.market.actuals import Actuals
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.as_of import Market
from evagg_core.store.rows import Rows
from evagg_core.store.tables.decisions import BIDS, FITS, PLANS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.setup import LIVE

_LOSSES = ["unsettled_hours", "is_signal_assumed", "is_mileage_assumed"]  # better inputs only lower these
_DAY_COLUMNS = ["operating_day", "status", "inputs_id", "settled_at", "cars_basis", *_LOSSES]


def bid_open_hour(store: Store, site: Site, now: datetime, outbox: Outbox) -> pd.DataFrame:
    """Bid the hour whose gate closes next, unless that is done. Return its rows of `bids`."""
    store, today, open_hours = store.skipping_damage(EXPENDABLE), local_day(now), []
    with store.lock(f"site {site.name}"):
        plans = store.read(PLANS, today, today + 2 * DAY, columns=PLAN_COLUMNS, run=LIVE, site=site.name)
        for plan in plans[plans["is_active"]].to_dict("records"):
            days = SiteDays(store, LIVE, site.name, day := plan["operating_day"], day, site)
            config = days.config(plan["config_id"])
            for hour_utc in config.rules.open_hours(now):
                if (hour := (hour_utc - local_time(day)) // HOUR) not in config.settings.hours:
                    continue
                site_day, frames = _caught_up(days, plan, now), {}
                # A message with no bid was sent before the bids were lost. Another would contradict it.
                if hour not in site_day.bids and hour_utc not in set(days.reports.messages(day)["hour_utc"]):
                    if (limited := _within_limits(config, site)) is not config or site_day.limited:
                        site_day.limited[hour], frames = limited, limited.setup_rows()
                    _bid(store, site_day, hour, min(now, config.rules.decision_time(hour_utc)))
                if hour in site_day.bids:
                    decision = Decision(config, day, hour_utc, hour_utc - config.rules.gate)
                    outbox.commit(store, decision, frames | site_day.rows.frames())
                open_hours.append(hour_utc)
    bids = store.read(BIDS, today, run=LIVE, site=site.name)
    return bids[bids["hour_utc"].isin(open_hours)]


def settle_ended_hours(store: Store, site: Site, now: datetime) -> pd.DataFrame:
    """Record missed gates, and settle all that has ended or changed. Return the new `settlements`.

    Months are settled apart, so that a damaged file holds up only the days that rest on it.
    """
    mine: dict[str, Any] = {"run": LIVE, "site": site.name}
    readable, errors = store.skipping_damage([PLANS, DAYS, SETTLEMENTS]), []
    with store.lock(f"site {site.name}"):
        plans = readable.read(PLANS, None, local_day(now) + 2 * DAY, columns=PLAN_COLUMNS, **mine)
        days = readable.read(DAYS, columns=_DAY_COLUMNS, **mine)
        plans = plans.merge(days, on="operating_day", how="left")
        is_recent = plans["operating_day"] >= local_day(now) - CORRECTION_DAYS * DAY
        watched = plans[is_recent | ~plans["status"].isin(["final", "estimated"])].to_dict("records")
        first_day = watched[0]["operating_day"] if watched else local_day(now)
        hours = readable.read(SETTLEMENTS, first_day, columns=["settled_at"], **mine)
        # Replaying an earlier moment must not undo what was learned since.
        if not (hours["settled_at"] > now).any() and not (days["settled_at"] > now).any():
            restated: set[date] = set()
            for _, month in groupby(watched, lambda plan: plan["operating_day"].replace(day=1)):
                try:
                    _settle(store, site, list(month), now, restated)
                except StoreError as error:
                    errors.append(error)
    if errors:
        raise errors[-1]
    return readable.read(SETTLEMENTS, first_day, settled_at=now, **mine)


def _bid(store: Store, site_day: SiteDay, hour: int, moment: datetime) -> None:
    config, day = site_day.config, site_day.day
    market = Market(store, config.settings, day, day)
    history = market.as_of(moment, day)
    try:
        if paused_since(store, config.site):
            raise InputError(PAUSED)
        fits = stored_fits(store.read(FITS, day, day + DAY, run=LIVE, site=config.site))
        fits = fits or make_fits(market.as_of(plan_time(day), day), config.policy)
        forecast = make_forecast(history, fits, config.policy)
    except InputError as error:
        site_day.only_charge(hour, moment, Actuals.of(history, config.settings), str(error))
    else:
        site_day.bid(hour, forecast)


def _settle(store: Store, site: Site, plans: list[StoredPlan], now: datetime, restated: set[date]) -> None:
    days = SiteDays(store, LIVE, site.name, plans[0]["operating_day"], plans[-1]["operating_day"], site)
    rows = Rows()
    for plan in plans:
        config, day = days.config(plan["config_id"]), plan["operating_day"]
        if now < local_time(day) - config.rules.gate:
            continue
        history = days.reports.market(config.settings).as_of(now, day)
        # Most days have not changed, and telling so needs none of their samples or readings.
        if (
            plan["inputs_id"] != days.reports.inputs_id(day, Actuals.hourly(history, config.settings), now)
            or (plan["status"] == "provisional" and has_closed(day, now, config.settings))
            or (day - DAY in restated and days.reports.has_overnight_stays(day))
        ):
            site_day, actuals = _caught_up(days, plan, now), Actuals.of(history, config.settings)
            totals = days.close(site_day, site_day.settle(actuals, now), actuals, now)
            if not _has_lost_inputs(plan, site_day, totals):
                rows.extend(site_day.rows)
                restated.add(day)
    store.write(rows.frames())


def _caught_up(days: SiteDays, plan: StoredPlan, now: datetime) -> SiteDay:
    """Return the day with its stored bids, and a record of each hour whose gate has closed without one."""
    site_day = days.resume(plan, now)
    config, day = site_day.config, site_day.day
    for hour in config.settings.hours if site_day.is_active else ():
        if hour not in site_day.bids and (hour_utc := local_time(day, hour)) - config.rules.gate < now:
            was_sent = hour_utc in set(days.reports.messages(day)["hour_utc"])
            if site_day.limited:
                site_day.limited[hour] = site_day.limited[max(site_day.limited)]
            site_day.record(
                Bid(hour, "not_bid", reason="its record is lost" if was_sent else "no run before the gate"),
                now,
            )
    return site_day


def _within_limits(config: SiteConfig, site: Site) -> SiteConfig:
    lowered = lowered_limits(config.settings, site)
    return replace(config, settings=config.settings.changed(**lowered)) if lowered else config


def _has_lost_inputs(stored: StoredPlan, site_day: SiteDay, totals: dict[str, Any] | None) -> bool:
    """Say whether a settled day now rests on less than it did, as after a repair. It then stands as it is."""
    if totals is None or pd.isna(stored["status"]):
        return False
    needs_points = site_day.config.rules.has_single_cars
    return (
        any(totals[name] > stored[name] for name in _LOSSES)
        or (stored["cars_basis"] == "observed" != totals["cars_basis"])
        # A settled day had a row for each hour, and only one recorded just now has a reason.
        or any(bid.reason for bid in site_day.bids.values())
        or any(needs_points and bid.regulation_mw and not bid.set_points for bid in site_day.bids.values())
    )
