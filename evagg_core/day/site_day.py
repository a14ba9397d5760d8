"""One site's planned day. Live flows and backtests both bid and settle through it."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR, local_time
from evagg_core.day.bid import bid_hour
from evagg_core.day.config import SiteConfig
from evagg_core.day.perfect import PerfectDay, perfect_day
from evagg_core.day.records import DayRecords
from evagg_core.day.settle import Departures, Settlement, settle_hours
from evagg_core.errors import SolverError
from evagg_core.fleet.attendance import Attendance, observed_cars, with_surprises
from evagg_core.fleet.lot import Bid, Lot
from evagg_core.forecast.series import Forecast
from evagg_core.market.actuals import Actuals
from evagg_core.market.history import Caveat
from evagg_core.store.rows import Rows
from evagg_core.store.tables.setup import LIVE
from evagg_core.text import digest


class SiteDay:
    def __init__(
        self,
        config: SiteConfig,
        day: date,
        incentive_usd: float,
        is_active: bool,
        reports: pd.DataFrame,
        rows: Rows,
    ) -> None:
        """`reports` are the day's rows of `observed_cars`, in every revision."""
        self.config, self.day, self.incentive_usd, self.is_active = config, day, incentive_usd, is_active
        self.bids: dict[int, Bid] = {}
        self.records = DayRecords(rows, config, day, is_what_if=not is_active)
        self._reports = reports
        self._modelled, self._modelled_basis = self._model_attendance()
        self._certain_lot: Lot | None = None

    def bid(self, hour: int, forecast: Forecast) -> Bid:
        bid = bid_hour(
            self.config, self.lot_at(forecast.made_at, is_deciding=True), self.bids, forecast, hour
        )
        self.records.forecasts(forecast, "bid", hour)
        return self.record(bid, forecast.made_at, forecast.price_age_hours)

    def record(self, bid: Bid, made_at: datetime, price_age_hours: float | None = None) -> Bid:
        self.bids[bid.hour] = bid
        self.records.bid(bid, made_at, price_age_hours)
        return bid

    def settle(
        self, actuals: Actuals, now: datetime, perfect: PerfectDay | None = None
    ) -> dict[str, Any] | None:
        """Settle the hours that have ended by `now`, and if the day is over, close it and return its totals.

        Given `perfect`, its schedule is settled in place of the bids.
        """
        settings, ended = self.config.settings, (now - local_time(self.day)) // HOUR
        lot = self.lot_at(now, is_deciding=False)
        settlements: list[Settlement] = []
        left = None
        if self.is_active or self.bids:
            outcomes = perfect.outcomes if perfect else lot.run(self.bids, actuals.signals, until=ended)
            settlements = settle_hours(outcomes, self.bids, actuals, settings)
            self.records.hours(settlements, lot.cars, actuals, now)
            if ended >= lot.hours.stop:
                final_kwh = lot.shared_out_kwh(outcomes) if perfect else lot.final_kwh(outcomes)
                left = Departures.of(lot.cars, final_kwh, lot.due_kwh, self.incentive_usd, settings)
                self.records.departures(left)
        return self._close(settlements, left, actuals, now) if ended >= lot.hours.stop else None

    def lot_at(self, moment: datetime, *, is_deciding: bool) -> Lot:
        """Return the lot as it can be seen at `moment`. A decision also counts on cars that are still due."""
        attendance, _ = self._attendance(moment)
        if attendance.is_certain:
            self._certain_lot = self._certain_lot or self.config.lot(attendance.expected, self.day)
            return self._certain_lot
        now_h = (moment - local_time(self.day)) / HOUR + self.config.rules.foresight_hours
        cars = attendance.seen_at(now_h) if is_deciding else attendance.actual
        return self.config.lot(cars, self.day, is_certain=False)

    def _attendance(self, moment: datetime) -> tuple[Attendance, str]:
        if len(self._reports) and len(known := self._reports[self._reports["known_at"] <= moment]):
            return Attendance(self._modelled.expected, observed_cars(known, self.day)), "observed"
        return self._modelled, self._modelled_basis

    def _model_attendance(self) -> tuple[Attendance, str]:
        config, settings = self.config, self.config.settings
        actual = expected = config.fleet.expected_on(self.day).at(self.incentive_usd)
        basis = "modelled"
        if config.fleet.is_log:
            actual, basis = config.fleet.on(self.day).at(0), "logged"
        if settings.has_surprises and config.run != LIVE and not config.policy.knows_future:
            actual, basis = with_surprises(actual, settings, config.site, self.day), "drawn"
        return Attendance(expected, actual), basis

    def _close(
        self, settlements: Sequence[Settlement], left: Departures | None, actuals: Actuals, now: datetime
    ) -> dict[str, Any]:
        totals, what_if = _totals(settlements, left), {"what_if_credit_usd": None, "what_if_profit_usd": None}
        if not self.is_active:
            if left is not None:
                what_if = {
                    "what_if_credit_usd": totals["credit_usd"],
                    "what_if_profit_usd": totals["profit_usd"],
                }
            settlements, totals = [], _totals([], None)
        try:
            hindsight_usd = max(
                0.0, perfect_day(self.config, self.day, actuals.prices).plan.expected_profit_usd
            )
        except SolverError:
            hindsight_usd = None  # a comparison is not worth holding up a settlement for
        others = {
            "is_active": self.is_active,
            "hindsight_profit_usd": hindsight_usd,
            "cars_basis": self._attendance(now)[1],
            "is_synthetic": bool((actuals.caveats["rt_lmp"] & Caveat.SYNTHETIC).any()),
            "inputs_id": inputs_id(actuals, self._reports, now),
        }
        self.records.totals(totals | what_if | others, all(hour.is_final for hour in settlements), now)
        return totals | others


def inputs_id(actuals: Actuals, reports: pd.DataFrame, now: datetime) -> str:
    return digest(actuals.inputs_id, int((reports["known_at"] <= now).sum()) if len(reports) else 0)


def _totals(settlements: Sequence[Settlement], left: Departures | None) -> dict[str, Any]:
    credits = [hour.credits for hour in settlements if hour.credits is not None]
    scored = [
        hour.outcome for hour in settlements if hour.credits is not None and hour.outcome.score is not None
    ]
    energy_usd = float(sum(hour.energy_credit_usd for hour in credits))
    regulation_usd = float(sum(hour.capability_credit_usd + hour.performance_credit_usd for hour in credits))
    wear_usd = float(sum(hour.wear_usd for hour in credits))
    rewards_usd = round(float(left.rewards_usd.sum()), 2) if left else 0.0
    return {
        "energy_credit_usd": energy_usd,
        "regulation_credit_usd": regulation_usd,
        "credit_usd": energy_usd + regulation_usd,
        "rewards_usd": rewards_usd,
        "wear_usd": wear_usd,
        "profit_usd": energy_usd + regulation_usd - rewards_usd - wear_usd,
        "throughput_mwh": float(sum(hour.outcome.throughput_mwh for hour in settlements)),
        "mean_score": float(np.mean([hour.score or 0.0 for hour in scored])) if scored else None,
        "offered_hours": len(scored),
        "replayed_hours": sum(hour.is_replayed for hour in scored),
        "forfeited_hours": sum(bool(hour.is_forfeited) for hour in credits),
        "unsettled_hours": len(settlements) - len(credits),
        "cars": len(left.cars) if left else 0,
        "shortfall_kwh": left.shortfalls.avoidable_kwh.sum() if left else 0.0,
        "out_of_reach_kwh": left.shortfalls.out_of_reach_kwh.sum() if left else 0.0,
        "left_early_kwh": left.shortfalls.left_early_kwh.sum() if left else 0.0,
        "is_signal_assumed": any(hour.is_signal_assumed for hour in settlements),
        "is_mileage_assumed": any(hour.is_mileage_assumed for hour in settlements),
    }
