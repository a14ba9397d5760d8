"""A site's days in one run: each as it was known at any moment, and what the day before handed on."""

import json
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.books.accounts import load_account
from evagg_core.books.configs import stored_config
from evagg_core.books.records import DayRecords
from evagg_core.books.reports import Reports
from evagg_core.clock import DAY, DAY_HOURS, HOUR, floor_hour, hours_in, local_day, local_time, plan_time
from evagg_core.control.base import Bid, Control
from evagg_core.control.dispatch import SetPoints
from evagg_core.day.bid import believed_kwh
from evagg_core.day.plan import Plan, plan_day
from evagg_core.day.settle import Settled, day_totals
from evagg_core.day.site import SiteConfig, SiteDay
from evagg_core.errors import StoreError
from evagg_core.forecast.series import Forecast
from evagg_core.market.actuals import Actuals
from evagg_core.metering.meters import Meters
from evagg_core.settings import Site
from evagg_core.stays.attendance import Attendance, with_surprises
from evagg_core.stays.cars import Cars
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.reported import Carried, carry_in, expected_from, stay_keys
from evagg_core.store import Store
from evagg_core.store.rows import Rows
from evagg_core.store.tables.decisions import BIDS, PLANS, SET_POINTS
from evagg_core.store.tables.results import DEPARTURES
from evagg_core.store.tables.setup import LIVE
from evagg_core.text import digest
from evagg_core.value.account import Account

StoredPlan = dict[Hashable, Any]
PLAN_COLUMNS = ["operating_day", "is_active", "incentive_usd", "config_id"]
_FALLBACK_LASTS = 35 * DAY


@dataclass(eq=False)
class OpenDay:
    """A planned day, with the bids made so far and the rows that are still to be stored."""

    config: SiteConfig
    day: date
    incentive_usd: float
    is_active: bool
    is_planned: bool = True
    bids: dict[int, Bid] = field(default_factory=dict)
    limited: dict[int, SiteConfig] = field(default_factory=dict)  # as at each bid, if a limit was lowered
    rows: Rows = field(default_factory=Rows)
    expected: Cars | None = None  # this and the next two are worked out once, when first needed
    modelled: tuple[Attendance, str] | None = None
    certain_lot: Control | None = None

    @property
    def is_managed(self) -> bool:
        return self.is_active or self.config.parts.is_always_on

    @property
    def records(self) -> DayRecords:
        return DayRecords(self.rows, self.config, self.day, is_what_if=not self.is_managed)

    def record(self, bid: Bid, made_at: datetime, forecast: Forecast | None = None) -> None:
        config, age_hours = self.limited.get(bid.hour, self.config), None
        if forecast and forecast.methods:
            self.records.forecasts(forecast, "bid", bid.hour)
            age_hours = forecast.price_age_hours
        limits_kw = [kw for kw in (bid.site_limit_kw, config.settings.import_limit_kw) if kw is not None]
        self.bids[bid.hour] = bid = replace(bid, site_limit_kw=min(limits_kw, default=None))
        replace(self.records, config=config).bid(bid, made_at, age_hours)


class SiteDays:
    """One site's days from `first` to `last`. Only a live run sees meters and awards."""

    def __init__(
        self, store: Store, run: str, site: str, first: date, last: date, current: Site | None = None
    ) -> None:
        self.store, self.run, self.site, self._current = store, run, site, current
        self._mine: dict[str, Any] = {"run": run, "site": site}
        self.reports, self._span = Reports(store, site, first, last, is_live=run == LIVE), (first, last)
        self._days: dict[date, OpenDay] = {}
        self._configs: dict[str, SiteConfig] = {}
        self._closings: dict[date, Carried] = {}
        self._endings: dict[tuple[object, ...], tuple[Carried, np.ndarray]] = {}
        self._loaded: Account | None = None

    def plan(self, config: SiteConfig, forecast: Forecast) -> Plan:
        return plan_day(config, forecast, self._expected(config, forecast.day), self._account(config))

    def begin(self, config: SiteConfig, day: date, incentive_usd: float, is_active: bool) -> OpenDay:
        """Return a day with no bids yet."""
        if config.parts.is_always_on and not is_active:
            incentive_usd = 0.0  # drivers answer only an incentive that is paid
        self._days[day] = OpenDay(config, day, incentive_usd, is_active)
        self._days.pop(day - 2 * DAY, None)
        return self._days[day]

    def resume(self, plan: StoredPlan, now: datetime) -> OpenDay:
        """Return a planned day with its stored bids, as far as they reached PJM and the chargers."""
        day = plan["operating_day"]
        own = self.begin(self.config(plan["config_id"]), day, plan["incentive_usd"], plan["is_active"])
        void = self.reports.void_hours(day, now)
        points = {
            hour: SetPoints(*(rows[name].to_numpy() for name in ("vehicle_id", "base_kw", "regulation_kw")))
            for hour, rows in self.store.read(SET_POINTS, day, day + DAY, **self._mine).groupby("hour_utc")
        }
        for row in self.store.read(BIDS, day, day + DAY, is_what_if=False, **self._mine).to_dict("records"):
            hour, energy_mw = (
                (row["hour_utc"] - local_time(day)) // HOUR,
                row["charge_mw"] - row["discharge_mw"],
            )
            more = {
                name: row[name] for name in ("site_limit_kw", "pool_regulation_mw") if pd.notna(row[name])
            }
            own.bids[hour] = Bid(
                hour, row["status"], energy_mw, row["regulation_mw"], points.get(row["hour_utc"]), **more
            )
            if row["hour_utc"] in void:
                own.bids[hour] = Bid(hour, "not_bid", site_limit_kw=self.fallback_kw(row["hour_utc"], now))
            if row["config_id"] != plan["config_id"] or own.limited:
                own.limited[hour] = self.config(row["config_id"])
        return own

    def known(self, own: OpenDay, moment: datetime, *, is_deciding: bool) -> SiteDay:
        """Return the day as it is known at `moment`. A decision also counts on cars that are still due."""
        day = self._seen(own, moment, is_deciding, is_latest=True)
        if not (account := self._account(own.config)):
            return day
        previous_kwh = self._ending(own.config, own.day - DAY, moment)[1] if is_deciding else np.zeros(0)
        return replace(day, account=account, previous_kwh=previous_kwh)

    def close(self, own: OpenDay, settled: Settled, now: datetime) -> dict[str, Any] | None:
        """Add a day's results to its rows, and keep what later days start from. Return its totals, if any."""
        if settled.left and own.is_managed:
            keys = stay_keys(settled.left.cars, own.day)
            self._closings[own.day] = dict(zip(keys, settled.left.final_kwh, strict=True))
        self._loaded = settled.account or self._loaded
        own.records.settled(settled, now)
        if not settled.is_over:
            return None
        totals = day_totals(settled) | {
            "inputs_id": self.inputs_id(own.config, own.day, settled.actuals, now)
        }
        own.records.totals(totals, not own.is_managed or all(hour.is_final for hour in settled.hours), now)
        return totals

    def inputs_id(self, config: SiteConfig, day: date, actuals: Actuals, now: datetime) -> str:
        own = self.reports.inputs_id(day, actuals, now)
        if not (account := self._account(config)):
            return own
        rows = account.building[local_time(day) : local_time(day + DAY) - account.step]
        return digest(own, digest(rows["power_kw"][rows["known_at"] <= now].to_numpy().tobytes()))

    def fallback_kw(self, hour: datetime, now: datetime) -> float | None:
        """Return the budget of an hour with no bid: what the last bid to reach the chargers left for it."""
        day, columns = local_day(hour), ["hour_utc", "fallback_limits_kw"]
        bids = self.store.read(BIDS, day - _FALLBACK_LASTS, day + DAY, columns=columns, **self._mine).dropna()
        for bid in bids[bids["hour_utc"] <= hour][::-1].itertuples():
            if bid.hour_utc not in self.reports.lost_hours(local_day(bid.hour_utc), now):
                return json.loads(bid.fallback_limits_kw)[(hour - bid.hour_utc) // HOUR % DAY_HOURS]
        return None

    def config(self, config_id: str) -> SiteConfig:
        if config_id not in self._configs:
            try:
                self._configs[config_id] = stored_config(self.store, self.run, self.site, config_id)
            except StoreError:
                # Today's settings and fleet will do if they have not changed.
                if (
                    not self._current
                    or (same := SiteConfig.of(self.run, self._current)).config_id != config_id
                ):
                    raise
                self._configs[config_id] = same
        return self._configs[config_id]

    def _account(self, config: SiteConfig) -> Account | None:
        if not (config.parts.is_billed and (rate := config.tariff)):
            return None
        self._loaded = self._loaded or load_account(self.store, config, *self._span)
        if self._loaded.tariff is not rate:
            self._loaded = self._loaded.on_rate(rate)
        return self._loaded

    def _expected(self, config: SiteConfig, day: date, is_averaged: bool = False) -> Fleet:
        """Return the cars to plan a day with: from the site's own stays, once it has some days of them."""
        stays = self.reports.recent_stays(day, plan_time(day))
        return expected_from(stays, day, config.settings, is_averaged) or config.expected_fleet(
            day, is_averaged
        )

    def _seen(self, own: OpenDay, moment: datetime, is_deciding: bool, is_latest: bool) -> SiteDay:
        config, day = own.config, own.day
        (attendance, basis), readings = (
            self._attendance(own, moment, is_latest),
            self.reports.readings(day, moment),
        )
        limits = {hour: each.settings for hour, each in own.limited.items()}
        # A budget rests on whole quarter hours, so that it is the same whenever in one its run starts.
        seen_by = floor_hour(moment) + moment.minute // 15 * HOUR / 4 if config.parts.is_always_on else moment
        if attendance.is_certain and readings is None and not limits:
            lot = own.certain_lot = own.certain_lot or config.lot(attendance.expected, day)
        else:
            now_h = (seen_by - local_time(day)) / HOUR + config.rules.foresight_hours
            cars, hours = (
                attendance.seen_at(now_h) if is_deciding else attendance.actual,
                max(DAY_HOURS, hours_in(day)),
            )
            meters = (
                None
                if readings is None
                else Meters(readings, cars, hours, basis == "observed", config.ratings)
            )
            has_history = bool(len(attendance.expected)) or not config.settings.is_working_day(day)
            lot = config.lot(
                cars,
                day,
                is_certain=attendance.is_certain,
                has_history=has_history,
                meters=meters,
                limits=limits,
            )
        awards = self.reports.awards(day, moment)
        bids = {
            hour: replace(bid, awards_mw=awards[hour]) if hour in awards else bid
            for hour, bid in own.bids.items()
        }
        is_shadow = self.run == LIVE and basis != "observed" and readings is None
        return SiteDay(config, lot, bids, seen_by, own.is_active, own.incentive_usd, basis, is_shadow)

    def _attendance(self, own: OpenDay, moment: datetime, is_latest: bool) -> tuple[Attendance, str]:
        """Return who is expected and who has come, and where that is known from."""
        config, day, settings = own.config, own.day, own.config.settings
        cars = None if config.policy.knows_future else self.reports.cars(day, moment, settings.efficiency)
        may_model = cars is None and (self.run != LIVE or settings.bid_in_shadow)
        # A real bill must not rest on modelled cars.
        if may_model and not (config.parts.is_billed and self.reports.has_begun(day, moment)):
            own.modelled = own.modelled or _modelled(own)
            return own.modelled
        if cars is not None and (cars.arrival_h < 0).any():
            # Yesterday is worked out as it was known at `moment`. The day before that has been settled.
            carried = self._ending(config, day - DAY, moment)[0] if is_latest else self._closing(day - DAY)
            cars = carry_in(cars, day, carried, settings.efficiency)
        if own.expected is None:
            own.expected = self._expected(config, day, config.parts.is_always_on).at(own.incentive_usd)
        # A budget that counts on too few cars sets a new peak, and one that counts on too many does not.
        return Attendance(
            own.expected, own.expected[:0] if cars is None else cars, config.parts.is_always_on
        ), "observed"

    def _ending(self, config: SiteConfig, day: date, moment: datetime) -> tuple[Carried, np.ndarray]:
        """Return what each car held as a day ended, and that day's load if it is on the bill."""
        if (own := self._days.get(day)) is None:
            plans = self.store.read(PLANS, day, day + DAY, columns=PLAN_COLUMNS, **self._mine).to_dict(
                "records"
            )
            own = self.resume(plans[0], moment) if plans else self.begin(config, day, 0.0, is_active=False)
            own.is_planned = bool(plans)
        settings, midnight = own.config.settings, local_time(day + DAY)
        history = self.reports.market(settings).as_of(moment, day)
        inputs_id = self.reports.inputs_id(day, Actuals.hourly(history, settings), moment)
        if (key := (day, len(own.bids), min(moment, midnight), inputs_id)) not in self._endings:
            seen = self._seen(own, moment, is_deciding=moment < midnight, is_latest=False)
            signals = Actuals.of(history, settings).signals
            outcomes = seen.lot.run(seen.bids if own.is_managed else {}, signals, seen.lot.hours.stop)
            carried = dict(zip(stay_keys(seen.lot.cars, day), seen.lot.final_kwh(outcomes), strict=True))
            self._endings[key] = carried, believed_kwh(outcomes if own.is_planned else [])
        return self._endings[key]

    def _closing(self, day: date) -> Carried:
        if day not in self._closings:
            left = self.store.read(DEPARTURES, day, day + DAY, is_what_if=False, **self._mine)
            keys = zip(left["vehicle_id"], (round(at.timestamp()) for at in left["arrival_utc"]), strict=True)
            self._closings[day] = dict(zip(keys, left["final_kwh"], strict=True))
        return self._closings[day]


def _modelled(own: OpenDay) -> tuple[Attendance, str]:
    config, settings, basis = own.config, own.config.settings, "modelled"
    actual = expected = config.expected_fleet(own.day, config.parts.is_always_on).at(own.incentive_usd)
    if config.fleet.is_log:
        actual, basis = config.eastern_fleet(own.day).on(own.day).at(0), "logged"
    if settings.has_surprises and config.run != LIVE and not config.policy.knows_future:
        actual, basis = with_surprises(actual, settings, config.site, own.day), "drawn"
    return Attendance(expected, actual), basis
