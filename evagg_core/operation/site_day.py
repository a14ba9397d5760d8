"""One site's planned day. Live flows and backtests both bid and settle through it."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR, local_time
from evagg_core.errors import SolverError
from evagg_core.fleet.attendance import Attendance, observed_cars, with_surprises
from evagg_core.known import Caveat
from evagg_core.operation.desk import Desk, digest
from evagg_core.operation.hindsight import PerfectDay, perfect_day
from evagg_core.operation.hourly import bid_hour
from evagg_core.operation.ledger import Ledger
from evagg_core.operation.lots import Bid, Lot, make_lot
from evagg_core.operation.settling import Departures, Settlement, settle_hours
from evagg_core.operation.views import Actuals, View
from evagg_core.pjm.rules import Rules
from evagg_core.store.rows import Rows
from evagg_core.store.tables.setup import LIVE


class SiteDay:
    def __init__(
        self, desk: Desk, day: date, incentive_usd: float, is_active: bool, reports: pd.DataFrame, rows: Rows
    ) -> None:
        """`reports` are the day's rows of `observed_cars`, in every revision."""
        self.desk, self.day, self.incentive_usd, self.is_active = desk, day, incentive_usd, is_active
        self.bids: dict[int, Bid] = {}
        self.ledger = Ledger(rows, desk, day, is_what_if=not is_active)
        self._reports = reports
        self._modelled, self._modelled_basis = self._model_attendance()
        self._certain_lot: Lot | None = None

    def bid(self, hour: int, view: View) -> Bid:
        bid = bid_hour(self.desk, self.lot_at(view.moment, is_deciding=True), self.bids, view, hour)
        self.ledger.forecasts(view, "bid", hour)
        return self.record(bid, view.moment, view.outlook.price_age_hours)

    def record(self, bid: Bid, made_at: datetime, price_age_hours: float | None = None) -> Bid:
        self.bids[bid.hour] = bid
        self.ledger.bid(bid, made_at, price_age_hours)
        return bid

    def settle(self, actuals: Actuals, now: datetime, perfect: PerfectDay | None = None) -> None:
        """Settle the hours that have ended by `now`, and the day if it is over.

        Given `perfect`, its schedule is settled in place of the bids.
        """
        terms, ended = self.desk.terms, (now - local_time(self.day)) // HOUR
        lot = self.lot_at(now, is_deciding=False)
        settlements: list[Settlement] = []
        left = None
        if self.is_active or self.bids:
            outcomes = perfect.outcomes if perfect else lot.run(self.bids, actuals.signals, until=ended)
            settlements = settle_hours(outcomes, self.bids, actuals, terms)
            self.ledger.hours(settlements, lot.cars, actuals, now)
            if ended >= lot.hours.stop:
                finals = (
                    perfect.finals_kwh(self.desk, lot.cars)
                    if perfect
                    else (lot.final_kwh(outcomes), lot.due_kwh)
                )
                left = Departures.of(lot.cars, *finals, self.incentive_usd, terms)
                self.ledger.departures(left)
        if ended >= lot.hours.stop:
            self._close(settlements, left, actuals, now)

    def lot_at(self, moment: datetime, *, is_deciding: bool) -> Lot:
        """Return the lot as it can be seen at `moment`. A decision also counts on cars that are still due."""
        attendance, _ = self._attendance(moment)
        terms = self.desk.terms
        if attendance.is_certain:
            self._certain_lot = self._certain_lot or make_lot(attendance.expected, terms, self.day, True)
            return self._certain_lot
        now_h = (moment - local_time(self.day)) / HOUR + Rules.of(terms).is_paper
        return make_lot(
            attendance.seen_at(now_h) if is_deciding else attendance.actual, terms, self.day, False
        )

    def _attendance(self, moment: datetime) -> tuple[Attendance, str]:
        if len(self._reports) and len(known := self._reports[self._reports["known_at"] <= moment]):
            return Attendance(self._modelled.expected, observed_cars(known, self.day)), "observed"
        return self._modelled, self._modelled_basis

    def _model_attendance(self) -> tuple[Attendance, str]:
        desk, terms = self.desk, self.desk.terms
        actual = expected = desk.fleet.expected_on(self.day).at(self.incentive_usd)
        basis = "modelled"
        if desk.fleet.is_log:
            actual, basis = desk.fleet.on(self.day).at(0), "logged"
        if terms.has_surprises and desk.run != LIVE and terms.policy != "hindsight":
            actual, basis = with_surprises(actual, terms, desk.site, self.day), "drawn"
        return Attendance(expected, actual), basis

    def _close(
        self, settlements: Sequence[Settlement], left: Departures | None, actuals: Actuals, now: datetime
    ) -> None:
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
                0.0, perfect_day(self.desk, self.day, actuals.prices).plan.expected_profit_usd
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
        self.ledger.totals(totals | what_if | others, all(hour.is_final for hour in settlements), now)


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
