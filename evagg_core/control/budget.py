"""The control behind a retail meter: each hour has a budget, which the cars share as they come and go.

Its cars only draw: behind such a meter, PJM pays for no regulation while a site exports. The model's
battery is the energy drawn at the plug over the next 24 hours, so it has no losses.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property

import numpy as np

from evagg_core.bidding.battery import VirtualBattery, summed
from evagg_core.bidding.bounds import Bound
from evagg_core.bidding.coefficients import Coefficients, Terms
from evagg_core.bidding.limits import Limits, make_limits
from evagg_core.bidding.solve import solve
from evagg_core.clock import DAY_HOURS, HOUR, floor_hour
from evagg_core.control.base import Bidder, Control, Prospect, Sight
from evagg_core.control.bid import Bid
from evagg_core.control.budget_lot import BudgetLot, aim_kw
from evagg_core.control.schedule import Choice, battery_of, fits, free_kw, offerable, solve_schedule
from evagg_core.control.simulate import Stays, plain_peak_kw, quarters_h, simulate
from evagg_core.errors import SolverError
from evagg_core.forecast.series import Forecast
from evagg_core.market.rules import offer_mw
from evagg_core.market.score import lag_score
from evagg_core.stays.cars import Cars
from evagg_core.stays.wiring import Total, Wiring

# Of two hours that cost the same, take the earlier: cars may leave early, and more may come than expected.
_URGENCY_USD_MWH_H = 1.0
_MOST_PRESSURE = 0.05  # under more than this from short stays, no car waits for a price or an offer


class BudgetControl(Control):
    """A budget for the lot in every hour, with any offer above and below a base point."""

    lot = BudgetLot

    def horizon(self, hour: int) -> tuple[int, slice]:
        return hour, slice(None)

    def seen_by(self, moment: datetime) -> datetime:
        # Whole quarters of an hour make a budget the same whenever in one its run starts.
        return floor_hour(moment) + moment.minute // 15 * HOUR / 4

    def hindrance(self, forecast: Forecast) -> str:
        return ""  # a budget is worth setting with no market at all

    def as_expected(self, cars: Cars) -> Cars:
        return cars  # the controller shares the risk among them, so none needs a margin of its own

    def by_level(self, cars: Cars, total: Total, products: int) -> tuple[Limits, np.ndarray]:
        battery = summed(battery_of(Stays.of(cars, self.settings), 0), cars.charger_id, self.settings, total)
        battery = offerable(battery, self.settings, np.inf, products)
        return make_limits(battery, 0.0, 1.0), np.zeros((len(battery.charge_mw), DAY_HOURS))

    def coefficients(self, terms: Terms, forecast: Forecast, hour: int | None = None) -> Coefficients:
        at = ((hour or 0) + np.arange(DAY_HOURS)).clip(max=DAY_HOURS - 1)
        up, down = forecast.prices.signal_parts[..., at]
        score = self.stance.expected_score * lag_score(self.settings.response_lag_s, (up + down).sum(axis=0))
        if hour is not None:
            score = score * self.stance.kept_pay_share  # as a plan does, for this model prices no misses
        pay_usd_mw = terms.regulation_usd_mw * score
        energy_usd_mwh = terms.energy_usd_mwh + _URGENCY_USD_MWH_H * np.arange(DAY_HOURS)
        drift_usd_mw, is_paid = energy_usd_mwh * (down - up), pay_usd_mw > 0
        if len(up) == 1:
            regulation_usd_mw = np.where(is_paid, pay_usd_mw - drift_usd_mw, -1.0)
            is_paid = regulation_usd_mw > 0
        else:  # what a one-sided offer draws or forgoes is charging like any other, so it is no bar
            regulation_usd_mw = np.where(is_paid, pay_usd_mw, -1.0) - drift_usd_mw
        return Coefficients(
            energy_usd_mwh, np.zeros(DAY_HOURS), regulation_usd_mw, is_paid, down - up, 1.0, peaks=terms.peaks
        )

    def worth_usd(self, prospect: Prospect) -> tuple[np.ndarray, float]:
        """Charging is managed in any case, so a day is worth only what its offers and its incentive add."""
        settings, nothing, rest_usd = self.settings, np.zeros(DAY_HOURS), 0.0
        unpaid = prospect.limits_unpaid()
        if not all(map(np.array_equal, vars(unpaid).values(), vars(prospect.limits).values())):
            usual, own = (
                solve(replace(limits, regulation_mw=nothing), prospect.coefficients, settings.solver_limit_s)
                for limits in (unpaid, prospect.limits)
            )
            rest_usd = own.value_usd - usual.value_usd
        if not prospect.solution.x.offers_mw.any():
            return nothing, rest_usd
        coefficients, recent = prospect.as_bid()
        lot = BudgetLot(prospect.cars[:0], settings, recent.day)
        bidder = BudgetBidder(self, lot, 0, replace(recent, written=prospect.cars), now_h=0.0)
        choice = bidder.choose(coefficients, np.full(coefficients.products, np.inf))
        return choice.offers_usd * choice.offers_kw.sum(axis=0) / max(choice.offers_kw.sum(), 1e-9), rest_usd

    def cars_counted(self, cars: Cars, hour: int) -> int:
        return int((cars.presence_in(hour) > 0).sum())

    def bidder(self, sight: Sight, hour: int) -> "BudgetBidder":
        lot, now_h, (earlier, was_planned) = sight.today.lot, sight.now_h, sight.yesterday()
        before, today, yesterday = earlier.lot, sight.today[1:], earlier[1:]
        assert isinstance(lot, BudgetLot)
        if not isinstance(before, BudgetLot):  # it was under another control
            before, was_planned = replace(lot, cars=lot.cars[:0], meters=None), False
        before_h = now_h + before.hours.stop
        drawn_kwh = before.drawn_kwh(*yesterday, min(before_h, before.hours.stop)) * was_planned
        if now_h < 0:
            cars = before.plugged_in(*yesterday, before_h).later_by(-before.hours.stop)
        else:
            cars = lot.plugged_in(*today, now_h)
        return BudgetBidder(
            self,
            replace(lot, cars=cars, meters=None),
            hour,
            sight.recent,
            sight.recent.pressure(lot.short_chances(*today, int(now_h))),
            np.append(drawn_kwh, lot.drawn_kwh(*today, max(now_h, 0))),
            now_h=now_h,
            earlier=sight.today.bids,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class BudgetBidder(Bidder[BudgetLot]):
    """Its cars are those that want energy at `now_h`, and their `arrival_kwh` is what they hold then."""

    now_h: float
    earlier: Mapping[int, Bid] = field(default_factory=dict)

    def bid(self, coefficients: Coefficients, most_mw: np.ndarray) -> Bid:
        choice, settings = self.choose(coefficients, most_mw), self.lot.settings_at(self.hour)
        bounds = [choice.budget_bound(coefficients, self._most)]
        if settings.regulation and most_mw.any() and coefficients.is_paid[:, 0].any():
            bounds.append(choice.offer_bound(settings, coefficients.products, self._most))
        return replace(choice.bid(self.hour), bounds=tuple(bounds))

    def charge_only(self, coefficients: Coefficients) -> Bid:
        """The budget stays, at the peak that will be paid for in any case."""
        try:
            choice = self.choose(coefficients, np.zeros(coefficients.products), may_wait=False)
        except SolverError:
            choice = Choice.of(free_kw(coefficients, self._most_kw))
        bound = choice.budget_bound(coefficients, self._most)
        return replace(choice.bid(self.hour), status="charge_only", bounds=(bound,))

    @property
    def cars_counted(self) -> int:
        return self.control.cars_counted(self._usual, self.hour)

    def choose(self, coefficients: Coefficients, most_mw: np.ndarray, may_wait: bool = True) -> Choice:
        """Return the best budgets and offers from this hour on."""
        recent, settings = self.recent, self.lot.settings_at(self.hour)
        if not recent.alike and settings.all_circuits() and settings.is_working_day(self.lot.day):
            # Cars that have yet to come could need all of the limit later, so none of those here can wait.
            coefficients, may_wait = replace(coefficients, peaks=()), False
        free = free_kw(coefficients, self._most_kw)
        battery = usual = self._battery(self._usual, free)
        most_kw: np.ndarray | float = self._most_kw
        may_wait = may_wait and self._most_kw < np.inf and self.pressure < _MOST_PRESSURE
        is_held = recent.is_enough and fits(usual, free)
        if is_held:
            # The month's peaks are known, so waiting and offers must fit under them, even on a busy day.
            waiting_usd_mwh = np.roll(recent.waiting_usd_mwh, -self.hour)
            prices = coefficients.purchase_usd_mwh + waiting_usd_mwh.cumsum() - waiting_usd_mwh
            coefficients, most_kw = replace(coefficients, purchase_usd_mwh=prices, peaks=()), free
        elif self.lot.cars.forecast.any() or recent.uncertain_stays:
            # The risk of waiting is not known, so no later hour counts as cheaper.
            prices = np.maximum.accumulate(coefficients.purchase_usd_mwh)
            coefficients = replace(coefficients, purchase_usd_mwh=prices)
        may_offer = settings.regulation and coefficients.is_paid.any()
        may_gain = may_wait and (may_offer or coefficients.purchase_usd_mwh.argmin() > 0)
        choice = Choice.of(free)
        if usual.capacity_mwh.any() and (may_gain or not (is_held or fits(usual, free))):
            if is_held and recent.alike:
                battery = self._battery(self._with_later(recent.alike[-1]), free)
            choice = solve_schedule(battery, coefficients, settings, most_kw, most_mw, may_wait)
        load_kw = min(choice.budget_kw[0], 1000 * usual.capacity_mwh[0], 1000 * usual.charge_mw[0])
        carried_kw = 1000 * float(offer_mw(battery.regulation_mw[0], settings, coefficients.products))
        return replace(choice, load_kw=load_kw, carried_kw=carried_kw)

    @cached_property
    def _most(self) -> Bound:
        """The most that a budget can be, and why."""
        settings, alike = self.lot.settings_at(self.hour), self.recent.alike
        most = Bound("charging_power", "import_limit", settings.import_limit_kw or np.inf)
        if alike and not settings.import_limit_kw:
            # The wiring is then known to carry only what plain charging has needed.
            peak_kw = self.recent.plain_peak_kw
            if self._here.charge_kw.sum() > peak_kw:
                peak_kw = max(peak_kw, plain_peak_kw(self._here, settings.efficiency))
            most = Bound("plain_peak", "cars", peak_kw or np.inf)
        if alike and settings.circuits:
            chargers = sorted(self.recent.charger_ids.union(self.lot.cars.charger_id))
            wiring = Wiring.of(settings.circuits, chargers)
            if chargers and wiring.is_on.any(axis=0).all():
                carried_kw = wiring.evenly(np.full(len(chargers), wiring.limits_kw.max())).sum()
                if carried_kw < (most.limit_kw or np.inf):
                    return Bound("charging_power", "circuits", float(carried_kw))
        return most

    @property
    def _most_kw(self) -> float:
        return self._most.limit_kw or np.inf

    @cached_property
    def _usual(self) -> Cars:
        """The cars that are here, and those that come later on a usual day."""
        alike = self.recent.alike
        return self._with_later(alike[len(alike) // 2]) if alike else self._here

    @cached_property
    def _here(self) -> Cars:
        """The cars that are here, each uncertain one in the middle case of those that are still open."""
        cars, eta = self.lot.cars, self.lot.settings.efficiency
        left_h, wanted_kwh = cars.left_h.copy(), cars.wanted_kwh.copy()
        for at in np.flatnonzero(cars.forecast):
            elapsed_h, taken_kwh = self.now_h - cars.arrival_h[at], cars.arrival_kwh[at] / eta
            stay_h, energy_kwh = cars.forecast[at]().case(0.5, elapsed_h, taken_kwh)
            left_h[at], wanted_kwh[at] = cars.arrival_h[at] + stay_h, eta * energy_kwh
        return replace(cars, left_h=left_h, wanted_kwh=wanted_kwh)

    def _with_later(self, day: Cars) -> Cars:
        is_later = day.arrival_h > self.now_h
        return self._here + day[is_later] if is_later.any() else self._here

    def _battery(self, cars: Cars, free: np.ndarray) -> VirtualBattery:
        """Return these cars as one battery, from the start of this hour."""
        settings = self.lot.settings_at(self.hour)
        stays = Stays.of(cars, settings)
        if self.now_h < self.hour and (cars.arrival_h < self.hour).any():
            bids = [self.earlier.get(each) for each in range(int(np.floor(self.now_h)), self.hour)]
            budgets_kw = np.append([aim_kw(bid) if bid else free[0] for bid in bids], free)
            ran = simulate(stays, quarters_h(self.now_h, self.hour), budgets_kw[None], settings)
            stays = replace(stays, taken_kwh=ran.taken_kwh[0])
        shares = battery_of(stays, self.hour)
        shares.regulation_mw[:, 0] *= stays.told.arrival_h <= self.now_h
        return summed(shares, stays.charger_id, settings)
