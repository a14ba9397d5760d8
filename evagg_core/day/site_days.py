"""A site's days in one run, each with what the site reported, and what the day before handed on."""

from collections.abc import Hashable
from dataclasses import replace
from datetime import date, datetime
from functools import cache, partial
from typing import Any

from evagg_core.clock import DAY, HOUR, local_time, plan_time
from evagg_core.day.config import SiteConfig
from evagg_core.day.reports import Reports
from evagg_core.day.site_day import Observed, Settled, SiteDay
from evagg_core.errors import StoreError
from evagg_core.fleet.cars import Cars
from evagg_core.fleet.dispatch import SetPoints
from evagg_core.fleet.fleet import Fleet
from evagg_core.fleet.lot import Bid
from evagg_core.fleet.stays import Carried, carry_in, expected_from, stay_keys
from evagg_core.market.actuals import Actuals
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS, PLANS, SET_POINTS
from evagg_core.store.tables.results import DEPARTURES
from evagg_core.store.tables.setup import LIVE

StoredPlan = dict[Hashable, Any]
PLAN_COLUMNS = ["operating_day", "is_active", "incentive_usd", "config_id"]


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
        self._midnights: dict[tuple[object, ...], Carried] = {}

    def begin(self, config: SiteConfig, day: date, incentive_usd: float, is_active: bool) -> SiteDay:
        """Return a day with no bids yet."""
        reports = self.reports
        cars = partial(self._cars, config, day, is_eve=False)
        observed = Observed(
            cache(lambda: self.expected(config, day)),
            (lambda _: None) if config.policy.knows_future else cars,
            partial(reports.readings, day),
            partial(reports.awards, day),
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
            site_day.bids[hour] = Bid(hour, "not_bid") if row.hour_utc in void else bid
            if row.config_id != plan["config_id"] or site_day.limited:
                site_day.limited[hour] = self.config(row.config_id)
        return site_day

    def expected(self, config: SiteConfig, day: date) -> Fleet:
        """Return the cars to plan a day with: from the site's own stays, once it has some days of them."""
        stays = self.reports.recent_stays(day, plan_time(day))
        return expected_from(stays, day, config.settings) or config.fleet.expected_on(day)

    def close(
        self, site_day: SiteDay, settled: Settled, actuals: Actuals, now: datetime
    ) -> dict[str, Any] | None:
        """Write a day's results to its rows, and keep what later days start from."""
        if settled.left and site_day.is_active:
            keys = stay_keys(settled.left.cars, site_day.day)
            self._closings[site_day.day] = dict(zip(keys, settled.left.final_kwh, strict=True))
        return site_day.write(settled, actuals, now, self.reports.inputs_id(site_day.day, actuals, now))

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
        carried = self._closing(day - DAY) if is_eve else self._at_midnight(config, day - DAY, moment)
        return carry_in(cars, day, carried, config.settings.efficiency)

    def _at_midnight(self, config: SiteConfig, eve: date, moment: datetime) -> Carried:
        if (site_day := self._days.get(eve)) is None:
            plans = self.store.read(PLANS, eve, eve + DAY, columns=PLAN_COLUMNS, **self._mine).to_dict(
                "records"
            )
            site_day = (
                self.resume(plans[0], moment) if plans else self.begin(config, eve, 0.0, is_active=False)
            )
        settings = site_day.config.settings
        history = self.reports.market(settings).as_of(moment, eve)
        key = (
            eve,
            len(site_day.bids),
            self.reports.inputs_id(eve, Actuals.hourly(history, settings), moment),
        )
        if key not in self._midnights:
            cars = partial(self._cars, site_day.config, eve, is_eve=True)
            seen = SiteDay(
                site_day.config, eve, site_day.incentive_usd, True, replace(site_day.observed, cars=cars)
            )
            seen.bids, seen.limited = site_day.bids if site_day.is_active else {}, site_day.limited
            lot = seen.lot_at(moment, is_deciding=False)
            outcomes = lot.run(seen.bids_at(moment), Actuals.of(history, settings).signals, lot.hours.stop)
            self._midnights[key] = dict(zip(stay_keys(lot.cars, eve), lot.final_kwh(outcomes), strict=True))
        return self._midnights[key]

    def _closing(self, day: date) -> Carried:
        if day not in self._closings:
            left = self.store.read(DEPARTURES, day, day + DAY, is_what_if=False, **self._mine)
            keys = zip(left["vehicle_id"], (round(at.timestamp()) for at in left["arrival_utc"]), strict=True)
            self._closings[day] = dict(zip(keys, left["final_kwh"], strict=True))
        return self._closings[day]
