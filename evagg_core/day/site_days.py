"""A site's days in one run, each with what the site reported, and what the day before handed on."""

import json
from collections.abc import Hashable
from dataclasses import replace
from datetime import date, datetime
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, DAY_HOURS, HOUR, local_day, local_time, plan_time
from evagg_core.day.billing import Billing, Retail
from evagg_core.day.budget import plan_retail_day
from evagg_core.day.config import SiteConfig
from evagg_core.day.plan import Plan, plan_day
from evagg_core.day.reports import Reports
from evagg_core.day.site_day import Observed, Settled, SiteDay
from evagg_core.errors import StoreError
from evagg_core.fleet.budget_lot import believed_kwh
from evagg_core.fleet.cars import Cars
from evagg_core.fleet.dispatch import SetPoints
from evagg_core.fleet.fleet import Fleet
from evagg_core.fleet.lot import Bid
from evagg_core.fleet.stays import Carried, carry_in, expected_from, stay_keys
from evagg_core.forecast.series import Forecast
from evagg_core.market.actuals import Actuals
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS, PLANS, SET_POINTS
from evagg_core.store.tables.results import DEPARTURES
from evagg_core.store.tables.setup import LIVE
from evagg_core.tariff import Tariff
from evagg_core.text import digest

StoredPlan = dict[Hashable, Any]
PLAN_COLUMNS = ["operating_day", "is_active", "incentive_usd", "config_id"]
_FALLBACK_LASTS = 35 * DAY


class SiteDays:
    """Only live runs see meters and awards, which answer the bids that were really sent."""

    def __init__(
        self, store: Store, run: str, site: str, first: date, last: date, current: Site | None = None
    ) -> None:
        """`first` and `last` bound the days that will be asked for."""
        self.store, self.run, self.site, self._current = store, run, site, current
        self._mine: dict[str, Any] = {"run": run, "site": site}
        self.reports = Reports(store, site, first, last, is_live=run == LIVE)
        self._days: dict[date, SiteDay] = {}
        self._configs: dict[str, SiteConfig] = {}
        self._closings: dict[date, Carried] = {}
        self._eves: dict[tuple[object, ...], tuple[Carried, np.ndarray]] = {}
        self._span, self._billings = (first, last), dict[Tariff | None, Billing]()
        self._unplanned: set[date] = set()

    def begin(self, config: SiteConfig, day: date, incentive_usd: float, is_active: bool) -> SiteDay:
        """Return a day with no bids yet."""
        reports = self.reports
        cars = partial(self._cars, config, day, is_eve=False)
        observed = Observed(
            cache(lambda: self.expected(config, day, is_averaged=config.tariff is not None)),
            (lambda _: None) if config.policy.knows_future else cars,
            partial(reports.readings, day),
            partial(reports.awards, day),
            has_begun=partial(reports.has_begun, day),
            retail=partial(self._retail, config, day),
        )
        self._days[day] = SiteDay(config, day, incentive_usd, is_active, observed)
        self._days.pop(day - 2 * DAY, None)
        return self._days[day]

    def resume(self, plan: StoredPlan, now: datetime) -> SiteDay:
        """Return a planned day with its stored bids, as far as they reached PJM and the chargers."""
        day = plan["operating_day"]
        site_day = self.begin(self.config(plan["config_id"]), day, plan["incentive_usd"], plan["is_active"])
        void = self.reports.void_hours(day, now)
        points = dict(iter(self.store.read(SET_POINTS, day, day + DAY, **self._mine).groupby("hour_utc")))
        for row in self.store.read(BIDS, day, day + DAY, is_what_if=False, **self._mine).itertuples():
            hour, set_points = (row.hour_utc - local_time(day)) // HOUR, None
            if (own := points.get(row.hour_utc)) is not None:
                set_points = SetPoints(
                    *(own[name].to_numpy() for name in ("vehicle_id", "base_kw", "regulation_kw"))
                )
            bid = Bid(hour, row.status, row.charge_mw - row.discharge_mw, row.regulation_mw, set_points)
            bid = bid if pd.isna(row.site_limit_kw) else replace(bid, site_limit_kw=row.site_limit_kw)
            if pd.notna(row.pool_regulation_mw):
                bid = replace(bid, pool_regulation_mw=row.pool_regulation_mw)
            if row.hour_utc in void:
                bid = Bid(hour, "not_bid", site_limit_kw=self.fallback_kw(row.hour_utc, now))
            site_day.bids[hour] = bid
            if row.config_id != plan["config_id"] or site_day.limited:
                site_day.limited[hour] = self.config(row.config_id)
        return site_day

    def fallback_kw(self, hour: datetime, now: datetime) -> float | None:
        """Return the budget of an hour with no bid: what the last bid to reach the chargers left for it."""
        day, columns = local_day(hour), ["hour_utc", "fallback_limits_kw"]
        bids = self.store.read(BIDS, day - _FALLBACK_LASTS, day + DAY, columns=columns, **self._mine).dropna()
        for bid in bids[bids["hour_utc"] <= hour][::-1].itertuples():
            if bid.hour_utc not in self.reports.lost_hours(local_day(bid.hour_utc), now):
                return json.loads(bid.fallback_limits_kw)[(hour - bid.hour_utc) // HOUR % DAY_HOURS]
        return None

    def expected(self, config: SiteConfig, day: date, is_averaged: bool = False) -> Fleet:
        """Return the cars to plan a day with: from the site's own stays, once it has some days of them."""
        stays = self.reports.recent_stays(day, plan_time(day))
        return expected_from(stays, day, config.settings, is_averaged) or config.expected_fleet(
            day, is_averaged
        )

    def close(
        self, site_day: SiteDay, settled: Settled, actuals: Actuals, now: datetime
    ) -> dict[str, Any] | None:
        """Write a day's results to its rows, and keep what later days start from."""
        if settled.left and site_day.is_managed:
            keys = stay_keys(settled.left.cars, site_day.day)
            self._closings[site_day.day] = dict(zip(keys, settled.left.final_kwh, strict=True))
        config, saved_usd = site_day.config, None
        if config.tariff:
            is_shadow = (
                self.run == LIVE and settled.basis != "observed" and not settled.lot.circumstances.meters
            )
            saved_usd = self._meter(config).record(
                site_day.records, settled.lot, settled.outcomes, now, is_shadow
            )
        return site_day.write(
            settled, actuals, now, self.inputs_id(config, site_day.day, actuals, now), saved_usd
        )

    def plan(self, config: SiteConfig, forecast: Forecast) -> Plan:
        fleet = self.expected(config, day := forecast.day)
        if not config.tariff:
            return plan_day(config, forecast, fleet)
        return plan_retail_day(
            config, forecast, fleet, self._meter(config).retail(day, 0, forecast.made_at, np.zeros(0))
        )

    def inputs_id(self, config: SiteConfig, day: date, actuals: Actuals, now: datetime) -> str:
        own = self.reports.inputs_id(day, actuals, now)
        return digest(own, self._meter(config).inputs_id(day, now)) if config.tariff else own

    def config(self, config_id: str) -> SiteConfig:
        if config_id not in self._configs:
            try:
                self._configs[config_id] = SiteConfig.stored(self.store, self.run, self.site, config_id)
            except StoreError:
                # Today's settings and fleet will do if they have not changed.
                if (
                    not self._current
                    or (same := SiteConfig.of(self.run, self._current)).config_id != config_id
                ):
                    raise
                self._configs[config_id] = same
        return self._configs[config_id]

    def _cars(self, config: SiteConfig, day: date, moment: datetime, is_eve: bool) -> Cars | None:
        """Yesterday is worked out as it was known at `moment`. The day before that has been settled."""
        if (cars := self.reports.cars(day, moment, config.settings.efficiency)) is None:
            return None
        if not (cars.arrival_h < 0).any():
            return cars
        carried = self._closing(day - DAY) if is_eve else self._eve(config, day - DAY, moment)[0]
        return carry_in(cars, day, carried, config.settings.efficiency)

    def _meter(self, config: SiteConfig) -> Billing:
        if config.tariff not in self._billings:
            billing = Billing(self.store, config, *self._span)
            for earlier in self._billings.values():
                billing.take_over(earlier)
            self._billings = {config.tariff: billing}
        return self._billings[config.tariff]

    def _retail(
        self, config: SiteConfig, day: date, hour: int, moment: datetime, drawn_kwh: np.ndarray
    ) -> Retail:
        eve_kwh = self._eve(config, day - DAY, moment)[1]
        return self._meter(config).retail(
            day, hour, self._days[day].seen_by(moment), np.append(eve_kwh, drawn_kwh)
        )

    def _eve(self, config: SiteConfig, eve: date, moment: datetime) -> tuple[Carried, np.ndarray]:
        """Return what each car held as a day ended, and that day's load if it is on the bill."""
        if (site_day := self._days.get(eve)) is None:
            plans = self.store.read(PLANS, eve, eve + DAY, columns=PLAN_COLUMNS, **self._mine).to_dict(
                "records"
            )
            site_day = (
                self.resume(plans[0], moment) if plans else self.begin(config, eve, 0.0, is_active=False)
            )
            self._unplanned |= set() if plans else {eve}
        settings, midnight = site_day.config.settings, local_time(eve + DAY)
        history = self.reports.market(settings).as_of(moment, eve)
        inputs_id = self.reports.inputs_id(eve, Actuals.hourly(history, settings), moment)
        if (key := (eve, len(site_day.bids), min(moment, midnight), inputs_id)) not in self._eves:
            observed = replace(site_day.observed, cars=partial(self._cars, site_day.config, eve, is_eve=True))
            seen = SiteDay(site_day.config, eve, site_day.incentive_usd, True, observed)
            seen.bids, seen.limited = site_day.bids if site_day.is_managed else {}, site_day.limited
            lot = seen.lot_at(moment, is_deciding=moment < midnight)
            outcomes = lot.run(seen.bids_at(moment), Actuals.of(history, settings).signals, lot.hours.stop)
            carried = dict(zip(stay_keys(lot.cars, eve), lot.final_kwh(outcomes), strict=True))
            self._eves[key] = carried, believed_kwh([] if eve in self._unplanned else outcomes)
        return self._eves[key]

    def _closing(self, day: date) -> Carried:
        if day not in self._closings:
            left = self.store.read(DEPARTURES, day, day + DAY, is_what_if=False, **self._mine)
            keys = zip(left["vehicle_id"], (round(at.timestamp()) for at in left["arrival_utc"]), strict=True)
            self._closings[day] = dict(zip(keys, left["final_kwh"], strict=True))
        return self._closings[day]
