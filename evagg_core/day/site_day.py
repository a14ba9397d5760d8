"""One site's planned day. Live flows and backtests both bid and settle through it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.clock import DAY_HOURS, HOUR, floor_hour, hours_in, local_time
from evagg_core.day.bid import bid_hour, charge_only
from evagg_core.day.billing import Retail
from evagg_core.day.budget import bid_budget
from evagg_core.day.config import SiteConfig
from evagg_core.day.perfect import PerfectDay, perfect_day
from evagg_core.day.records import DayRecords
from evagg_core.day.settle import Departures, Settlement, day_totals, settle_hours
from evagg_core.errors import SolverError
from evagg_core.fleet.attendance import Attendance, with_surprises
from evagg_core.fleet.budget_lot import believed_kwh
from evagg_core.fleet.cars import Cars
from evagg_core.fleet.fleet import Fleet
from evagg_core.fleet.lot import Bid, Lot, Outcome
from evagg_core.fleet.meters import Meters
from evagg_core.forecast.series import Forecast
from evagg_core.market.actuals import Actuals
from evagg_core.market.history import Caveat
from evagg_core.store.rows import Rows
from evagg_core.store.tables.setup import LIVE


@dataclass(frozen=True)
class Observed:
    """What the site has reported, as it was known at any moment."""

    expected: Callable[[], Fleet]  # the cars that may come
    cars: Callable[[datetime], Cars | None]  # None if no stay is known
    readings: Callable[[datetime], pd.DataFrame | None] = lambda _: None
    awards: Callable[[datetime], dict[int, tuple[float, float]]] = lambda _: {}
    has_begun: Callable[[datetime], bool] = lambda _: False
    retail: Callable[[int, datetime, np.ndarray], Retail] = field(
        kw_only=True
    )  # for an hour, given the day's load


@dataclass
class Settled:
    """A day's results so far, before they are written."""

    lot: Lot
    basis: str
    outcomes: Sequence[Outcome] = ()
    hours: list[Settlement] = field(default_factory=list)
    left: Departures | None = None
    is_over: bool = False


class SiteDay:
    def __init__(
        self, config: SiteConfig, day: date, incentive_usd: float, is_active: bool, observed: Observed
    ) -> None:
        self.config, self.day, self.incentive_usd, self.is_active = config, day, incentive_usd, is_active
        if config.tariff and not is_active:
            self.incentive_usd = 0.0  # drivers answer only an incentive that is paid
        self.bids: dict[int, Bid] = {}
        self.limited: dict[
            int, SiteConfig
        ] = {}  # the site as it stood for each bid, where a limit was lowered
        self.rows, self.observed = Rows(), observed
        self._certain_lot: Lot | None = None

    @property
    def is_managed(self) -> bool:
        return self.is_active or self.config.tariff is not None

    @property
    def records(self) -> DayRecords:
        return DayRecords(self.rows, self.config, self.day, is_what_if=not self.is_managed)

    def needs_forecast(self, hour: int) -> bool:
        settings = self.config.settings
        return not self.config.tariff or (settings.regulation and self.is_active and hour in settings.hours)

    def propose(self, hour: int, forecast: Forecast, most_regulation_mw: float = np.inf) -> Bid:
        config, moment = self.config, forecast.made_at
        lot, earlier = self.lot_at(moment, is_deciding=True), self.bids_at(moment)
        if not config.tariff:
            return bid_hour(config, lot, earlier, forecast, hour, most_regulation_mw)
        reason = "" if forecast.methods else "; ".join(forecast.notes)
        if forecast.price_age_hours > config.settings.stale_after_hours:
            most_regulation_mw, reason = 0.0, f"prices are {forecast.price_age_hours:.0f} hours old"
        drawn_kwh = believed_kwh(lot.run(earlier, forecast.signals, until=hour))
        retail = self.observed.retail(hour, moment, drawn_kwh)
        is_blind = not len(self.observed.expected().rows) and config.settings.is_working_day(self.day)
        bid = bid_budget(config, lot, earlier, forecast, hour, retail, most_regulation_mw, is_blind)
        return replace(bid, reason=bid.reason or reason)

    def accept(self, bid: Bid, forecast: Forecast) -> None:
        self.records.forecasts(forecast, "bid", bid.hour)
        self.record(bid, forecast.made_at, forecast.price_age_hours if forecast.methods else None)

    def only_charge(self, hour: int, forecast: Forecast, actuals: Actuals, reason: str) -> Bid:
        """Record a bid with no offer. A budget stays, at the peak that will be paid for in any case."""
        moment = forecast.made_at
        bid = charge_only(
            self.lot_at(moment, is_deciding=True), self.bids_at(moment), actuals.signals, hour, reason
        )
        if self.config.tariff:
            limits_kw = self.propose(hour, forecast, 0.0).fallback_limits_kw
            energy_mw = bid.energy_mw if limits_kw[0] is None else min(bid.energy_mw, limits_kw[0] / 1000)
            bid = replace(bid, energy_mw=energy_mw, site_limit_kw=limits_kw[0], fallback_limits_kw=limits_kw)
        return self.record(bid, moment)

    def record(self, bid: Bid, made_at: datetime, price_age_hours: float | None = None) -> Bid:
        config = self.limited.get(bid.hour, self.config)
        limits_kw = [kw for kw in (bid.site_limit_kw, config.settings.import_limit_kw) if kw is not None]
        self.bids[bid.hour] = bid = replace(bid, site_limit_kw=min(limits_kw, default=None))
        replace(self.records, config=config).bid(bid, made_at, price_age_hours)
        return bid

    def bids_at(self, moment: datetime) -> dict[int, Bid]:
        """Return the bids, with what PJM is known to have awarded."""
        awards = self.observed.awards(moment)
        return {hour: bid.awarded(awards[hour]) if hour in awards else bid for hour, bid in self.bids.items()}

    def settle(self, actuals: Actuals, now: datetime, perfect: PerfectDay | None = None) -> Settled:
        """Work out the hours that have ended by `now`. Given `perfect`, its schedule stands for the bids."""
        settings, ended = self.config.settings, (now - local_time(self.day)) // HOUR
        lot = self.lot_at(now, is_deciding=False)
        settled = Settled(lot, self._attendance(now)[1], is_over=ended >= lot.hours.stop)
        if self.is_managed or self.bids:
            bids = self.bids_at(now)
            outcomes = perfect.outcomes if perfect else lot.run(bids, actuals.signals, until=ended)
            settled.outcomes, is_retail = outcomes, self.config.tariff is not None
            settled.hours = settle_hours(outcomes, bids, actuals, settings, is_retail)
            if settled.is_over:
                final_kwh = lot.shared_out_kwh(outcomes) if perfect else lot.final_kwh(outcomes)
                due_kwh = lot.reachable_kwh(outcomes)
                settled.left = Departures.of(
                    lot.cars, final_kwh, due_kwh, self.incentive_usd, settings, hours_in(self.day)
                )
                if is_retail and not self.is_active:
                    settled.left = replace(settled.left, rewards_usd=np.zeros(len(lot.cars)))
        return settled

    def write(
        self, settled: Settled, actuals: Actuals, now: datetime, inputs_id: str, saved_usd: float | None
    ) -> dict[str, Any] | None:
        """Add the results to `rows`. If the day is over, close it and return its totals.

        `saved_usd` is what the day took off a retail bill, if it has one.
        """
        self.records.hours(settled.hours, settled.lot.cars, actuals, now)
        if settled.left:
            self.records.departures(settled.left)
        if not settled.is_over:
            return None
        if saved_usd is None:
            # An hour with no price is in no total, with evagg or without.
            unsettled = [hour.outcome.hour for hour in settled.hours if hour.credits is None]
            plain_usd = (
                np.delete(settled.lot.plain_mwh * actuals.prices.rt_lmp, unsettled) if settled.left else 0
            )
            saved_usd = float(np.nansum(plain_usd))
        totals = day_totals(settled.hours, settled.left, saved_usd)
        what_if = dict.fromkeys(["what_if_credit_usd", "what_if_profit_usd"])
        if not self.is_managed:
            if settled.left:
                what_if = {f"what_if_{name}": totals[name] for name in ("credit_usd", "profit_usd")}
            totals = day_totals([], None, 0.0)
        totals |= {
            "is_active": self.is_active,
            "hindsight_profit_usd": self._hindsight_usd(actuals),
            "cars_basis": settled.basis,
            "is_synthetic": bool((actuals.caveats["rt_lmp"] & Caveat.SYNTHETIC).any()),
            "inputs_id": inputs_id,
        }
        is_final = not self.is_managed or all(hour.is_final for hour in settled.hours)
        self.records.totals(totals | what_if, is_final, now)
        return totals

    def lot_at(self, moment: datetime, *, is_deciding: bool) -> Lot:
        """Return the lot as it can be seen at `moment`. A decision also counts on cars that are still due."""
        (attendance, basis), readings = self._attendance(moment), self.observed.readings(moment)
        limits = {hour: config.settings for hour, config in self.limited.items()}
        if attendance.is_certain and readings is None and not limits:
            self._certain_lot = self._certain_lot or self.config.lot(attendance.expected, self.day)
            return self._certain_lot
        now_h = (self.seen_by(moment) - local_time(self.day)) / HOUR + self.config.rules.foresight_hours
        cars = attendance.seen_at(now_h) if is_deciding else attendance.actual
        meters = (
            None
            if readings is None
            else Meters(
                readings, cars, max(DAY_HOURS, hours_in(self.day)), basis == "observed", self.config.ratings
            )
        )
        return self.config.lot(cars, self.day, attendance.is_certain, meters, limits)

    def seen_by(self, moment: datetime) -> datetime:
        """A budget rests on whole quarter hours, so that it is the same whenever in one its run starts."""
        return floor_hour(moment) + moment.minute // 15 * HOUR / 4 if self.config.tariff else moment

    def _hindsight_usd(self, actuals: Actuals) -> float | None:
        if self.config.tariff:
            return None  # the bound knows no retail bill
        try:
            return max(0.0, perfect_day(self.config, self.day, actuals.prices).plan.expected_profit_usd)
        except SolverError:
            return None  # a comparison is not worth holding up a settlement for

    def _attendance(self, moment: datetime) -> tuple[Attendance, str]:
        cars = self.observed.cars(moment)
        may_model = cars is None and (self.config.run != LIVE or self.config.settings.bid_in_shadow)
        # A real bill must not rest on modelled cars.
        if may_model and not (self.config.tariff and self.observed.has_begun(moment)):
            return self._modelled
        expected = self.observed.expected().at(self.incentive_usd)
        # A budget that counts on too few cars sets a new peak, and one that counts on too many does not.
        has_own_ids = self.config.tariff is not None
        return Attendance(expected, expected[:0] if cars is None else cars, has_own_ids), "observed"

    @cached_property
    def _modelled(self) -> tuple[Attendance, str]:
        config, settings = self.config, self.config.settings
        actual = expected = config.expected_fleet(self.day, config.tariff is not None).at(self.incentive_usd)
        basis = "modelled"
        if config.fleet.is_log:
            actual, basis = config.eastern_fleet(self.day).on(self.day).at(0), "logged"
        if settings.has_surprises and config.run != LIVE and not config.policy.knows_future:
            actual, basis = with_surprises(actual, settings, config.site, self.day), "drawn"
        return Attendance(expected, actual), basis
