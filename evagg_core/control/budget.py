"""The control behind a retail meter: each hour has a budget, which the cars share as they come and go.

Its cars only draw: behind such a meter, PJM pays for no regulation while a site exports.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from evagg_core.bidding.coefficients import Coefficients, Terms
from evagg_core.bidding.limits import Limits, make_limits
from evagg_core.clock import DAY_HOURS, hours_in
from evagg_core.control.base import Bid, Control, Outcome, Total
from evagg_core.control.outcome import as_measured, cleared_signal, hour_outcome
from evagg_core.control.schedule import Choice, battery_of, choose_schedule, free_kw, offerable
from evagg_core.control.simulate import STEPS, Scenarios, simulate_hour
from evagg_core.errors import SolverError
from evagg_core.forecast.series import Forecast
from evagg_core.market.history import Signal
from evagg_core.market.score import lag_score
from evagg_core.settings import SiteSettings
from evagg_core.stays.attendance import Attendance, as_seen
from evagg_core.stays.cars import CarHour, Cars, rows_of
from evagg_core.stays.reported import carry_in

# Of two hours that cost the same, take the earlier: cars may leave early, and more may come than expected.
_URGENCY_USD_MWH_H = 1.0
_LEAST_SCENARIOS = 16  # where cars are uncertain, so that their unlikely cases are among them


@dataclass(eq=False)
class BudgetControl(Control):
    """The model's battery is the energy drawn at the plug over the next 24 hours, so it has no losses.

    For a decision, `cars` are those at the lot at `now_h`, and their `arrival_kwh` is what they hold then.
    """

    now_h: float = 0.0
    earlier: Mapping[int, Bid] = field(default_factory=dict)

    @property
    def hours(self) -> range:
        return range(hours_in(self.day))

    @classmethod
    def horizon(cls, settings: SiteSettings, hour: int) -> tuple[int, slice]:
        return hour, slice(None)

    @classmethod
    def by_level(
        cls, cars: Cars, settings: SiteSettings, margin: float, total: Total
    ) -> tuple[Limits, np.ndarray]:
        battery = offerable(
            battery_of(Scenarios.of(cars, settings), 0).map(lambda each: total(each[0])), settings
        )
        return make_limits(battery, 0.0, 1.0), np.zeros((len(battery.charge_mw), DAY_HOURS))

    @classmethod
    def coefficients(
        cls,
        terms: Terms,
        forecast: Forecast,
        settings: SiteSettings,
        score: float,
        two_way_share: float,
        hour: int | None,
    ) -> Coefficients:
        at = ((hour or 0) + np.arange(DAY_HOURS)).clip(max=DAY_HOURS - 1)
        up, down = forecast.prices.signal_up[at], forecast.prices.signal_down[at]
        if forecast.drift_errors is not None and hour is not None:
            score *= settings.expected_score  # as a plan does, for this model prices no misses
        pay_usd_mw = terms.regulation_usd_mw * (score * lag_score(settings.response_lag_s, up + down))
        energy_usd_mwh = terms.energy_usd_mwh + _URGENCY_USD_MWH_H * np.arange(DAY_HOURS)
        regulation_usd_mw = np.where(pay_usd_mw > 0, pay_usd_mw - energy_usd_mwh * (down - up), -1.0)
        return Coefficients(energy_usd_mwh, 0 * up, regulation_usd_mw, down - up, 1.0, peaks=terms.peaks)

    def seen_at(
        self, attendance: Attendance, now_h: float, bids: Mapping[int, Bid], signals: Sequence[Signal]
    ) -> Self:
        held_kwh, (hour, step) = self.start_kwh, divmod(round(now_h * STEPS), STEPS)
        if now_h > 0:
            *earlier, latest = self.run(bids, signals, until=hour + 1)
            held_kwh = start_kwh = earlier[-1].energy_kwh if earlier else held_kwh
            if step and latest.path_kwh is not None:
                read_kwh = (
                    start_kwh + self.settings.efficiency * self.meters.so_far_kwh(hour)
                    if self.meters
                    else np.nan
                )
                held_kwh = np.where(np.isnan(read_kwh), latest.path_kwh[step - 1], read_kwh)
        is_there = (self.cars.left_h > now_h) & (self.cars.wanted_kwh > held_kwh)
        cars = as_seen(replace(self.cars, arrival_kwh=held_kwh)[is_there], now_h)
        return replace(self, cars=cars, now_h=now_h, meters=None)

    def projected(
        self, bids: Mapping[int, Bid], signals: Sequence[Signal], hour: int
    ) -> tuple[Self, np.ndarray]:
        return replace(self, earlier=bids), self.start_kwh

    def choose(self, hour: int, coefficients: Coefficients, most_mw: float, may_wait: bool = True) -> Choice:
        """Return the best budgets and offers from `hour` on."""
        settings = self.settings_at(hour)
        is_blind = not self.recent.days and self.settings.is_working_day(self.day)
        short_usd = self.recent.short_stay_usd(settings.service_level)
        if is_blind and settings.import_limit_kw:
            # Cars that have yet to come could need all of the limit later, so none of those here can wait.
            coefficients, most_mw, may_wait = replace(coefficients, peaks=()), 0.0, False
        if (
            len(self.recent.days) > 1
            and self.now_h
            and (easy := self._unhindered(hour, coefficients, most_mw))
        ):
            return easy
        bids = [self.earlier.get(each) for each in range(int(np.floor(self.now_h)), hour)]
        earlier_kw = np.array([np.nan if bid is None else _aim_kw(bid) for bid in bids])
        return choose_schedule(
            self._scenarios, self.now_h, earlier_kw, coefficients, settings, short_usd, most_mw, may_wait
        )

    def bid(
        self, hour: int, energy_kwh: np.ndarray, coefficients: Coefficients, margin: float, most_mw: float
    ) -> Bid:
        choice, settings = self.choose(hour, coefficients, most_mw), self.settings_at(hour)
        bounds = [choice.budget_bound(coefficients, settings)]
        if settings.regulation and most_mw and coefficients.regulation_usd_mw[0] > 0:
            bounds.append(choice.offer_bound(settings))
        return replace(choice.bid(hour), bounds=tuple(bounds))

    def charge_only(self, hour: int, energy_kwh: np.ndarray, coefficients: Coefficients) -> Bid:
        """The budget stays, at the peak that will be paid for in any case."""
        try:
            choice = self.choose(hour, coefficients, 0.0, may_wait=False)
        except SolverError:
            choice = Choice.of(free_kw(coefficients, self.settings_at(hour)))
        bound = choice.budget_bound(coefficients, self.settings_at(hour))
        return replace(choice.bid(hour), status="charge_only", bounds=(bound,))

    def cars_counted(self, hour: int) -> float:
        """Those that are here and want energy, and the mean of recent days' later arrivals."""
        recent = self._recent_cars
        later = np.count_nonzero(recent.presence_in(hour)[recent.arrival_h > self.now_h])
        return float(np.count_nonzero(self.cars.presence_in(hour)) + later / max(len(self.recent.days), 1))

    def due_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        due_kwh, end_h = self._plainly(self.cars)[-1].energy_kwh, self.hours.stop
        by_midnight_kwh = np.minimum(due_kwh, self._floors_kwh(end_h))
        return as_measured(np.where(self.cars.left_h > end_h, by_midnight_kwh, due_kwh), self, outcomes)

    def drawn_kwh(self, bids: Mapping[int, Bid], signals: Sequence[Signal], until_h: float) -> np.ndarray:
        outcomes = self.run(bids, signals, until=int(np.ceil(until_h)))
        return np.ravel([np.minimum(each.steps_kwh, each.planned_kwh) for each in outcomes])[
            : round(until_h * STEPS)
        ]

    def steps_kwh(self, outcomes: Sequence[Outcome]) -> dict[str, np.ndarray]:
        """Beside what was drawn and planned are the same stays charged at once, and at the last moment."""
        cars = carry_in(self.cars, self.day, {}, self.settings.efficiency)
        if self.meters and len(outcomes) == len(self.hours):
            # Plain charging would not have sold a car more than it proved to take.
            taken_kwh = np.maximum(self.final_kwh(outcomes), self.due_kwh(outcomes)).clip(max=cars.wanted_kwh)
            cars = replace(
                cars, wanted_kwh=np.where(cars.left_h > self.hours.stop, cars.wanted_kwh, taken_kwh)
            )
        plain, edges_h = self._plainly(cars), np.arange(len(outcomes) * STEPS + 1) / STEPS
        latest_kwh = Scenarios.of(replace(cars, wanted_kwh=plain[-1].energy_kwh), self.settings).latest_kwh(
            0, edges_h
        )
        return {
            "cars_kw": np.ravel([each.steps_kwh for each in outcomes]),
            "plain_kw": np.ravel([each.steps_kwh for each in plain[: len(outcomes)]]),
            "latest_kw": np.diff(latest_kwh.sum(axis=(1, 2))),
            "planned_kw": np.ravel([each.planned_kwh for each in outcomes]),
        }

    def _unhindered(self, hour: int, coefficients: Coefficients, most_mw: float) -> Choice | None:
        """Return the free budgets, if there can be no reason to hold a car back in this hour, as at night."""
        choice, recent = Choice.of(free_kw(coefficients, self.settings_at(hour))), self._recent_cars
        is_awaited = (recent.arrival_h > self.now_h) & (recent.arrival_h < hour + 1)
        if not (len(self.cars) or is_awaited.any()):
            return choice
        most_kw = self.cars.charge_kw.sum() + (self.recent.is_on @ (recent.charge_kw * is_awaited)).max()
        may_gain = coefficients.purchase_usd_mwh.argmin() or (
            most_mw and coefficients.regulation_usd_mw.max() > 0
        )
        if may_gain or most_kw > choice.free_kw[0]:
            return None
        here, later = (
            Scenarios.of(cars, self.settings).plain_kwh(self.now_h, hour + np.arange(2.0)).sum(axis=(1, 2))
            for cars in (self.cars, recent[is_awaited])
        )
        return replace(choice, load_kw=np.diff(here + later / len(self.recent.days)).item())

    @cached_property
    def _scenarios(self) -> Scenarios:
        """Each has the cars that are here, each in one of its cases, and one recent day's later arrivals."""
        here, now_h, eta = self.cars, self.now_h, self.settings.efficiency
        recent, is_on = self._recent_cars, self.recent.is_on
        is_on = np.tile(is_on, (-(-_LEAST_SCENARIOS // len(is_on)) if here.forecast.any() else 1, 1))
        count = len(is_on)
        left_h, wanted_kwh = np.tile(here.left_h, (count, 1)), np.tile(here.wanted_kwh, (count, 1))
        for at in np.flatnonzero(here.forecast):
            # Each car meets all its quantiles once, in an order of its own.
            rng = np.random.default_rng(round(abs(here.arrival_h[at]) * 3600))
            shares = (rng.permutation(count) + rng.random()) / count
            stay_h, energy_kwh = here.forecast[at].cases(
                shares, now_h - here.arrival_h[at], here.arrival_kwh[at] / eta
            )
            left_h[:, at], wanted_kwh[:, at] = here.arrival_h[at] + stay_h, eta * energy_kwh
        cases = replace(
            here[np.tile(np.arange(len(here)), count)], left_h=left_h.ravel(), wanted_kwh=wanted_kwh.ravel()
        )
        is_later = recent.arrival_h > now_h
        is_on = np.hstack([rows_of([len(here)] * count), is_on[:, is_later]])
        return Scenarios.of(cases + recent[is_later], self.settings, is_on)

    @property
    def _recent_cars(self) -> Cars:
        return self.recent.cars if self.recent.days else self.cars[:0]

    @cached_property
    def _truth(self) -> Scenarios:
        return Scenarios.of(self.cars, self.settings)

    def _floors_kwh(self, end_h: float) -> np.ndarray:
        cars, told, eta = self.cars, self._truth.told, self.settings.efficiency
        owed_kwh = told.promised_kwh[0] - cars.charge_kw * (told.due_h[0] - end_h).clip(0)
        return np.maximum(np.minimum(cars.came_kwh + eta * owed_kwh, cars.wanted_kwh), cars.arrival_kwh)

    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> Outcome:
        cars, eta, hour, signal = self.cars, self.settings.efficiency, bid.hour, cleared_signal(signal, bid)
        day = replace(self._truth, taken_kwh=((energy_kwh - cars.came_kwh) / eta)[None, None])
        edges_h, regulation = hour + np.arange(STEPS + 1) / STEPS, _Regulation(bid, signal)
        later_kw = np.array([np.inf if kw is None else kw for kw in bid.fallback_limits_kw or (None, None)])
        follow = regulation.follow if bid.regulation_mw else None
        ran = simulate_hour(
            day,
            edges_h,
            np.full((1, 1), _aim_kw(bid)),
            later_kw[None, None],
            self.settings_at(hour),
            follow,
        )
        path_kwh = cars.came_kwh + eta * np.array(ran.path_kwh)[:, 0, 0]
        load_kwh = ran.load_kw[0, 0] / STEPS
        nothing = np.zeros(len(cars))
        drawn_kwh = ran.taken_kwh[0, 0] - day.taken_kwh[0, 0]
        is_controlled = np.full(len(cars), bid.site_limit_kw is not None)
        most_kw = cars.charge_kw * (cars.presence_in(hour) > 0)
        done = CarHour(
            energy_kwh + eta * drawn_kwh,
            drawn_kwh,
            nothing,
            most_kw,
            nothing,
            regulation.performed_kw,
            is_controlled,
            regulation.response_kw,
        )
        outcome = hour_outcome(self, bid, signal, energy_kwh, done, self._floors_kwh(hour + 1))
        planned_kwh = np.maximum(load_kwh, (bid.site_limit_kw or 0.0) / STEPS)
        outcome = replace(outcome, steps_kwh=load_kwh, planned_kwh=planned_kwh, path_kwh=path_kwh)
        if not self.meters:
            return outcome
        steps_kwh, step_h = self.meters.steps_kwh(hour, load_kwh, outcome.metered_mwh * 1000)
        return replace(outcome, steps_kwh=steps_kwh, read_every_h=step_h)


class _Regulation:
    """Follows the signal through an hour's steps, as far as the cars allow, and keeps count of how far."""

    def __init__(self, bid: Bid, signal: Signal) -> None:
        self._base_kw, self._offer_kw, self._signal = 1000 * bid.energy_mw, 1000 * bid.regulation_mw, signal
        self.performed_kw = self._offer_kw
        self.response_kw = None if signal.samples is None else np.zeros(len(signal.samples))

    def follow(self, step: int, least_kw: float, most_kw: float) -> float:
        signal = self._signal
        if signal.samples is not None and self.response_kw is not None:
            own = slice(*(np.array([step, step + 1]) * len(signal.samples) // STEPS))
            able_kw = (self._base_kw - signal.samples[own] * self._offer_kw).clip(least_kw, most_kw)
            self.response_kw[own] = self._base_kw - able_kw
            return float(able_kw.mean())
        # With only its two means, the signal is taken to sit at its ends or at rest.
        weights = np.array([signal.up, signal.down, max(0.0, 1 - signal.up - signal.down)])
        wished_kw = self._base_kw - np.array([1.0, -1.0, 0.0]) * self._offer_kw
        able_kw = wished_kw.clip(least_kw, most_kw)
        missed_kw = weights @ np.abs(able_kw - wished_kw) / STEPS / max(signal.up + signal.down, 1e-9)
        self.performed_kw = max(0.0, self.performed_kw - missed_kw)
        return float(weights @ able_kw)


def _aim_kw(bid: Bid) -> float:
    """Return what the lot is to draw with the signal at rest."""
    if bid.regulation_mw:
        return 1000 * bid.energy_mw
    return np.inf if bid.site_limit_kw is None else bid.site_limit_kw
