"""A site's days in one run: each as it was known at any moment, and what the day before handed on."""

import json
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cached_property, partial
from typing import Any

import pandas as pd

from evagg_core.books.accounts import load_account
from evagg_core.books.configs import live_config, stored_config
from evagg_core.books.drivers import Drivers
from evagg_core.books.records import DayRecords
from evagg_core.books.reports import Reports
from evagg_core.clock import DAY, DAY_HOURS, HOUR, hours_in, local_day, local_time, plan_time
from evagg_core.control.base import Commanded, Sight
from evagg_core.control.bid import Bid
from evagg_core.control.dispatch import SetPoints
from evagg_core.control.lot import Lot
from evagg_core.day.bid import OpenHour
from evagg_core.day.plan import Plan, plan_day
from evagg_core.day.settle import Settled, day_totals
from evagg_core.day.site import SiteConfig, SiteDay
from evagg_core.errors import StoreError
from evagg_core.forecast.series import Forecast
from evagg_core.market.actuals import Actuals
from evagg_core.market.history import Signal
from evagg_core.market.products import from_columns
from evagg_core.metering.meters import Meters
from evagg_core.settings import Site
from evagg_core.stays.attendance import Attendance, with_surprises
from evagg_core.stays.fleet_file import readable_fleet
from evagg_core.stays.reported import Carried, carry_in, carry_out
from evagg_core.store import Store
from evagg_core.store.rows import Rows
from evagg_core.store.tables.decisions import BIDS, PLANS, SET_POINTS
from evagg_core.store.tables.results import DEPARTURES
from evagg_core.store.tables.setup import LIVE
from evagg_core.tariff import Tariff
from evagg_core.text import digest
from evagg_core.value.account import Account
from evagg_core.value.stream import Pay

StoredPlan = dict[Hashable, Any]
PLAN_COLUMNS = [
    "operating_day",
    "is_active",
    "incentive_usd",
    "expected_rewards_usd",
    "reward_usd_per_hour",
    "config_id",
]
_FALLBACK_LASTS = 35 * DAY


@dataclass(eq=False)
class OpenDay:
    """A planned day, with the bids made so far and the rows that are still to be stored."""

    config: SiteConfig
    day: date
    incentive_usd: float
    is_active: bool
    peak_hours: Callable[[datetime], list[datetime]]  # as they look at a moment
    is_planned: bool = True
    pay: Pay = field(default_factory=Pay)
    bids: dict[int, Bid] = field(default_factory=dict)
    limited: dict[int, SiteConfig] = field(default_factory=dict)  # as at each bid, if a limit was lowered
    rows: Rows = field(default_factory=Rows)
    # These are kept, so that a day that nothing is reported of is simulated only once.
    modelled: tuple[Attendance, str] | None = None
    simulated: tuple[Carried, Attendance, Lot[Any]] | None = None  # with what it started from

    @property
    def is_managed(self) -> bool:
        return self.config.parts.is_managed(self.is_active)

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
        records = DayRecords(self.rows, config, self.day, is_what_if=not self.is_managed)
        records.bid(bid, made_at, age_hours, self.peak_hours(made_at))


@dataclass(frozen=True)
class _DayBefore:
    """The day before one that is being decided or settled, as it was known at some moment."""

    commanded: Commanded
    is_planned: bool

    @cached_property
    def carried(self) -> Carried:
        """What each car held as it ended."""
        lot = self.commanded.lot
        outcomes = lot.run(self.commanded.bids, self.commanded.signals, lot.hours.stop)
        return carry_out(lot.cars, lot.day, lot.final_kwh(outcomes), lot.held_back_kwh)


class SiteDays:
    """One site's days from `first` to `last`. Only a live run sees meters and awards."""

    def __init__(
        self,
        store: Store,
        run: str,
        site: str,
        first: date,
        last: date,
        current: Site | None = None,
        is_bidding: bool = False,
    ) -> None:
        self._is_bidding = is_bidding
        self.store, self.run, self.site, self._current = store, run, site, current
        self._mine: dict[str, Any] = {"run": run, "site": site}
        self.reports, self._span = Reports(store, site, first, last, is_live=run == LIVE), (first, last)
        self._days: dict[date, OpenDay] = {}
        self._configs: dict[str, SiteConfig] = {}
        self._closings: dict[date, Carried] = {}
        self._by_config: dict[str, Drivers] = {}
        self._befores: dict[tuple[object, ...], _DayBefore] = {}
        self._loaded: Account | None = None
        self._rate: Tariff | None = None  # that the account was last put on

    def plan(self, config: SiteConfig, forecast: Forecast) -> Plan:
        drivers, day = self._drivers(config), forecast.day
        recent = drivers.recent(day, 0.0, plan_time(day))
        return plan_day(config, forecast, drivers.expected(day), self._account(config), recent)

    def begin(self, config: SiteConfig, day: date, incentive_usd: float, is_active: bool) -> OpenDay:
        """Return a day with no bids yet."""
        if config.parts.is_managed(is_active) and not is_active:
            incentive_usd = 0.0  # drivers answer only an incentive that is paid
        self._days[day] = OpenDay(
            config, day, incentive_usd, is_active, partial(self.peak_hours, config, day)
        )
        self._days.pop(day - 2 * DAY, None)
        return self._days[day]

    def resume(self, plan: StoredPlan, now: datetime) -> OpenDay:
        """Return a planned day with its stored bids, as far as they reached PJM and the chargers."""
        day = plan["operating_day"]
        own = self.begin(self.config(plan["config_id"]), day, plan["incentive_usd"], plan["is_active"])
        own.pay = Pay(plan["expected_rewards_usd"], _or_none(plan["reward_usd_per_hour"]))
        void = self.reports.void_hours(day, now)
        points = {
            hour: SetPoints(
                rows["vehicle_id"].to_numpy(), rows["base_kw"].to_numpy(), from_columns("{}_kw", rows)
            )
            for hour, rows in self.store.read(SET_POINTS, day, day + DAY, **self._mine).groupby("hour_utc")
        }
        for row in self.store.read(BIDS, day, day + DAY, is_what_if=False, **self._mine).to_dict("records"):
            start = row["hour_utc"]
            hour = (start - local_time(day)) // HOUR
            if start in void:
                own.bids[hour] = Bid(hour, "not_bid", site_limit_kw=self.fallback_kw(start, now))
            else:
                own.bids[hour] = _stored_bid(hour, row, points.get(start))
            if row["config_id"] != plan["config_id"] or own.limited:
                own.limited[hour] = self.config(row["config_id"])
        return own

    def known(self, own: OpenDay, moment: datetime) -> SiteDay:
        """Return the day as it has happened, so far as that is known at `moment`."""
        return replace(self._actual(own, moment, is_latest=True)[0], account=self._account(own.config))

    def seen(self, own: OpenDay, forecast: Forecast, hour: int) -> OpenHour:
        """Return an hour as its bid may see it: no more of any stay than its charger could know."""
        config, moment, previous = own.config, forecast.made_at, own.day - DAY

        def yesterday() -> tuple[Commanded, bool]:
            before = self._before(config, previous, moment)
            return before.commanded, before.is_planned

        day, attendance = self._actual(own, moment, is_latest=True)
        now_h = (config.control.seen_by(moment) - local_time(own.day)) / HOUR + config.rules.foresight_hours
        recent = self._drivers(config).recent(own.day, own.incentive_usd, moment)
        sight = Sight(Commanded(day.lot, day.bids, forecast.signals), attendance, now_h, recent, yesterday)
        return OpenHour(
            config, config.control.bidder(sight, hour), forecast, self._account(config), day.is_run
        )

    def close(self, own: OpenDay, settled: Settled, now: datetime) -> dict[str, Any] | None:
        """Add a day's results to its rows, and keep what later days start from. Return its totals, if any."""
        if settled.left and own.is_managed:
            self._drivers(own.config).note_ended(own.day, settled.left)
            left = settled.left
            self._closings[own.day] = carry_out(left.cars, own.day, left.final_kwh, left.held_back_kwh)
        self._loaded = settled.account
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
        account = self._account(config)
        others = list(filter(None, (stream.inputs(account, day, now) for stream in config.streams)))
        return digest(own, *others) if others else own

    def peak_hours(self, config: SiteConfig, day: date, moment: datetime) -> list[datetime]:
        """Return the day's hours that, at `moment`, may be among PJM's five peak hours."""
        account = self._account(config)
        return [hour for stream in config.streams for hour in stream.peak_hours(account, day, moment)]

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
                fleet = readable_fleet(self._current) if self._current else None
                self._configs[config_id] = stored_config(self.store, self.run, self.site, config_id, fleet)
            except StoreError:
                # Today's settings will do for a bid, which cannot wait. Money needs the day's own.
                same = live_config(self._current) if self._current else None
                if not same or not (self._is_bidding or same.config_id == config_id):
                    raise
                self._configs[config_id] = same
        return self._configs[config_id]

    def _account(self, config: SiteConfig) -> Account:
        self._loaded = self._loaded or load_account(self.store, config, *self._span)
        if self._rate is not config.tariff:
            self._loaded, self._rate = self._loaded.on_rate(config.tariff), config.tariff
        return self._loaded

    def _drivers(self, config: SiteConfig) -> Drivers:
        if config.config_id not in self._by_config:
            self._by_config[config.config_id] = Drivers(self.store, config, self.reports, *self._span)
        return self._by_config[config.config_id]

    def _actual(self, own: OpenDay, moment: datetime, is_latest: bool) -> tuple[SiteDay, Attendance]:
        config, day, readings = own.config, own.day, self.reports.readings(own.day, moment)
        attendance, basis = self.attendance(own, moment)
        carried: Carried = {}
        if (attendance.actual.arrival_h < 0).any():
            # Yesterday is worked out as it was known at `moment`. The day before that has been settled.
            carried = (
                self._before(config, day - DAY, moment).carried if is_latest else self._closing(day - DAY)
            )
        is_unreported = basis != "observed" and readings is None
        may_keep = is_unreported and not own.limited
        if may_keep and own.simulated and own.simulated[0] == carried:
            _, attendance, lot = own.simulated
        else:
            cars = carry_in(attendance.actual, day, carried, config.settings.efficiency)
            attendance, meters = replace(attendance, actual=cars), None
            if readings is not None:
                hours = max(DAY_HOURS, hours_in(day))
                meters = Meters(readings, cars, hours, basis == "observed", config.ratings)
            limits = {hour: each.settings for hour, each in own.limited.items()}
            lot = config.lot(cars, day, is_certain=attendance.is_certain, meters=meters, limits=limits)
            own.simulated = (carried, attendance, lot) if may_keep else None
        awards = self.reports.awards(day, moment)
        bids = {
            hour: replace(bid, awards_mw=awards[hour]) if hour in awards else bid
            for hour, bid in own.bids.items()
        }
        is_shadow = self.run == LIVE and is_unreported
        return SiteDay(
            config, lot, bids, own.is_active, own.incentive_usd, basis, is_shadow, own.pay
        ), attendance

    def attendance(self, own: OpenDay, moment: datetime) -> tuple[Attendance, str]:
        """Return who is expected and who has come, and where that is known from."""
        config, day, settings, drivers = own.config, own.day, own.config.settings, self._drivers(own.config)
        cars = None if config.policy.knows_future else drivers.reported(day, moment)
        may_model = cars is None and (self.run != LIVE or settings.bid_in_shadow)
        # Modelled cars must not carry over into the money of real days.
        if may_model and not (config.spans_days and self.reports.has_begun(day, moment)):
            if own.modelled is None:
                own.modelled = self._modelled(own)
                if config.has_overnight_stays and not config.fleet.is_log:
                    # They came at the incentive of the day before, and with its surprises.
                    before = self._modelled(self._open(config, day - DAY, moment))[0].actual
                    own.modelled = own.modelled[0].after(before, hours_in(day - DAY)), own.modelled[1]
            return own.modelled
        expected = drivers.expected(day).at(own.incentive_usd)
        return Attendance(expected, expected[:0] if cars is None else cars, has_own_ids=False), "observed"

    def _modelled(self, own: OpenDay) -> tuple[Attendance, str]:
        config, day, settings, drivers = own.config, own.day, own.config.settings, self._drivers(own.config)
        actual = drivers.modelled(day, own.incentive_usd)
        expected = drivers.expected(day).at(own.incentive_usd) if config.fleet.is_log else actual
        if settings.has_surprises and self.run != LIVE and not config.policy.knows_future:
            return Attendance(expected, with_surprises(actual, settings, self.site, day)), "drawn"
        return Attendance(expected, actual), "logged" if config.fleet.is_log else "modelled"

    def _open(self, config: SiteConfig, day: date, moment: datetime) -> OpenDay:
        if (own := self._days.get(day)) is None:
            rows = self.store.read(PLANS, day, day + DAY, columns=PLAN_COLUMNS, **self._mine)
            plans = rows.to_dict("records")
            own = self.resume(plans[0], moment) if plans else self.begin(config, day, 0.0, is_active=False)
            own.is_planned = bool(plans)
        return own

    def _before(self, config: SiteConfig, day: date, moment: datetime) -> _DayBefore:
        own = self._open(config, day, moment)
        settings, signals = own.config.settings, [Signal(0, 0)]
        if any(bid.has_offer for bid in own.bids.values()):
            signals = list(Actuals.of(self.reports.market(settings).as_of(moment, day), settings).signals)
        key = day, len(own.bids), self.reports.inputs_known(moment), *signals
        if key not in self._befores:
            before = self._actual(own, moment, is_latest=False)[0]
            commanded = Commanded(before.lot, before.bids if own.is_managed else {}, signals)
            self._befores = {key: _DayBefore(commanded, own.is_planned)}
        return self._befores[key]

    def _closing(self, day: date) -> Carried:
        if day not in self._closings:
            left = self.store.read(DEPARTURES, day, day + DAY, is_what_if=False, **self._mine)
            self._closings[day] = {
                (row["vehicle_id"], round(row["arrival_utc"].timestamp())): (
                    row["final_kwh"],
                    row["held_back_kwh"],
                )
                for row in left.to_dict("records")
            }
        return self._closings[day]


def _stored_bid(hour: int, row: dict[Hashable, Any], set_points: SetPoints | None) -> Bid:
    pool_mw = _or_none(row["pool_regulation_mw"])
    return Bid(
        hour,
        row["status"],
        row["charge_mw"] - row["discharge_mw"],
        from_columns("regulation_{}_mw", row),
        set_points,
        site_limit_kw=_or_none(row["site_limit_kw"]),
        pool_offers_mw=None if pool_mw is None else from_columns("pool_regulation_{}_mw", row),
        pool_regulation_mw=pool_mw,
        fallback_limits_kw=tuple(json.loads(_or_none(row["fallback_limits_kw"]) or "[]")),
    )


def _or_none(cell: Any) -> Any:
    return None if pd.isna(cell) else cell
