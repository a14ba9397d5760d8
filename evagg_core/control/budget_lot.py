"""A lot under budgets, run through the controller in steps of five minutes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from evagg_core.clock import hours_in
from evagg_core.control.bid import Bid
from evagg_core.control.lot import Lot, Outcome, Steps
from evagg_core.control.outcome import as_measured, cleared_signal, hour_outcome
from evagg_core.control.simulate import STEPS, Stays, simulate_hour
from evagg_core.market.history import Signal
from evagg_core.market.products import asked_kw
from evagg_core.stays.attendance import as_seen
from evagg_core.stays.cars import CarHour, Cars
from evagg_core.stays.reported import carry_in

_ROUNDING_KWH = 1e-6


@dataclass(frozen=True, kw_only=True)
class SteppedOutcome(Outcome):
    """An hour under a budget."""

    steps_kwh: np.ndarray
    planned_kwh: np.ndarray  # the most that was meant for each step
    read_every_h: float  # how often the meter behind the steps was read
    path_kwh: np.ndarray  # what each battery held after each step

    @cached_property
    def counted_kwh(self) -> np.ndarray:
        """The steps as a budget counts them: no reading lifts one above the plan."""
        return np.minimum(self.steps_kwh, self.planned_kwh)


class BudgetLot(Lot[SteppedOutcome]):
    """Cars that share each hour's budget as they come and go."""

    @property
    def hours(self) -> range:
        return range(hours_in(self.day))

    def due_kwh(self, outcomes: Sequence[SteppedOutcome]) -> np.ndarray:
        due_kwh, end_h = self._plain[-1].energy_kwh, self.hours.stop
        by_midnight_kwh = np.minimum(due_kwh, self._floors_kwh(end_h))
        return as_measured(np.where(self.cars.left_h > end_h, by_midnight_kwh, due_kwh), self, outcomes)

    def steps(self, outcomes: Sequence[SteppedOutcome]) -> Steps:
        """Beside what was drawn and planned are the same stays charged at once, and at the last moment."""
        cars = carried = carry_in(self.cars, self.day, {}, self.settings.efficiency)
        if self.meters and len(outcomes) == len(self.hours):
            # Plain charging would not have sold a car more than it proved to take.
            taken_kwh = np.maximum(self.final_kwh(outcomes), self.due_kwh(outcomes)).clip(max=cars.wanted_kwh)
            is_staying = cars.left_h > self.hours.stop
            cars = replace(cars, wanted_kwh=np.where(is_staying, cars.wanted_kwh, taken_kwh))
        plain = self._plain_from_plug_in if cars is carried else self._plainly(cars)
        served = Stays.of(replace(cars, wanted_kwh=plain[-1].energy_kwh), self.settings)
        latest_kwh = served.latest_kwh(0, np.arange(len(outcomes) * STEPS + 1) / STEPS)
        kwh = {
            "cars_kw": np.ravel([each.steps_kwh for each in outcomes]),
            "plain_kw": np.ravel([each.steps_kwh for each in plain[: len(outcomes)]]),
            "latest_kw": np.diff(latest_kwh.sum(axis=1)),
            "planned_kw": np.ravel([each.planned_kwh for each in outcomes]),
        }
        return Steps(kwh, np.array([each.read_every_h if each.is_metered else np.inf for each in outcomes]))

    def drawn_kwh(self, bids: Mapping[int, Bid], signals: Sequence[Signal], until_h: float) -> np.ndarray:
        """Return the steps until a moment, as a budget counts them."""
        outcomes = self.run(bids, signals, until=math.ceil(until_h))
        return np.ravel([each.counted_kwh for each in outcomes])[: round(until_h * STEPS)]

    def plugged_in(self, bids: Mapping[int, Bid], signals: Sequence[Signal], now_h: float) -> Cars:
        """Return the cars that want energy at a moment, as chargers see them, holding what they do then."""
        held_kwh, (hour, step) = self.start_kwh, divmod(round(now_h * STEPS), STEPS)
        if now_h > 0:
            *earlier, latest = self.run(bids, signals, until=hour + 1)
            held_kwh = start_kwh = self.held_kwh(earlier)
            if step:
                held_kwh = latest.path_kwh[step - 1]
            if step and self.meters:
                read_kwh = start_kwh + self.settings.efficiency * self.meters.so_far_kwh(hour)
                held_kwh = np.where(np.isnan(read_kwh), held_kwh, read_kwh)
        is_there = (self.cars.left_h > now_h) & (self.cars.wanted_kwh - held_kwh > _ROUNDING_KWH)
        return as_seen(replace(self.cars, arrival_kwh=held_kwh)[is_there], now_h)

    def short_chances(self, bids: Mapping[int, Bid], signals: Sequence[Signal], hour: int) -> np.ndarray:
        """Return the chance that each uncertain stay was short, of those that ended before an hour."""
        cars, eta, outcomes = self.cars, self.settings.efficiency, self.run(bids, signals, until=hour)
        ended, held_kwh = np.flatnonzero(~cars.is_sure & (cars.left_h <= hour)), self.held_kwh(outcomes)
        ended, chances = ended[np.argsort(cars.left_h[ended], kind="stable")], np.zeros(len(cars))
        if outcomes and (cars.wanted_kwh - held_kwh)[ended].max(initial=0) > _ROUNDING_KWH:
            for at in ended[(self.due_kwh(outcomes) - held_kwh)[ended] > _ROUNDING_KWH]:
                stay_h, taken_kwh = cars.left_h[at] - cars.arrival_h[at], (held_kwh - cars.came_kwh)[at] / eta
                forecast = cars.forecast[at]().ended_after(stay_h)
                lacking_kwh = forecast.lacking_kwh(taken_kwh, cars.charge_kw[at] * stay_h - taken_kwh)
                chances[at] = forecast.short_chance(taken_kwh, lacking_kwh)
        return chances[ended]

    @cached_property
    def _stays(self) -> Stays:
        return Stays.of(self.cars, self.settings)

    def _car_steps_kw(self, outcome: SteppedOutcome) -> np.ndarray:
        mean_kw, eta = super()._car_steps_kw(outcome), self.settings.efficiency
        if self.meters:  # a car's own readings are taken by the hour
            return mean_kw.repeat(STEPS, axis=0)
        start_kwh = outcome.energy_kwh - eta * mean_kw
        return STEPS * np.diff(outcome.path_kwh, axis=0, prepend=start_kwh) / eta

    def _floors_kwh(self, end_h: float) -> np.ndarray:
        cars, told, eta = self.cars, self._stays.told, self.settings.efficiency
        owed_kwh = told.promised_kwh - cars.charge_kw * (told.due_h - end_h).clip(0)
        return np.maximum(np.minimum(cars.came_kwh + eta * owed_kwh, cars.wanted_kwh), cars.arrival_kwh)

    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> SteppedOutcome:
        cars, eta, hour = self.cars, self.settings.efficiency, bid.hour
        start_kwh, regulation = (
            (energy_kwh - cars.came_kwh) / eta,
            _Regulation(bid, cleared_signal(signal, bid)),
        )
        later_kw = [np.inf if kw is None else kw for kw in bid.fallback_limits_kw[1:] or (None,)]
        load_kw, path_kwh = simulate_hour(
            self._stays,
            start_kwh[None],
            hour + np.arange(STEPS + 1) / STEPS,
            np.array([[aim_kw(bid), *later_kw]]),
            self.settings_at(hour),
            regulation.follow if bid.has_offer else None,
        )
        load_kwh, drawn_kwh, nothing = load_kw[0] / STEPS, path_kwh[-1][0] - start_kwh, np.zeros(len(cars))
        done = CarHour(
            energy_kwh + eta * drawn_kwh,
            drawn_kwh,
            fed_kwh=nothing,
            peak_draw_kw=cars.charge_kw * (cars.presence_in(hour) > 0),
            peak_feed_kw=nothing,
            performed_kw=regulation.performed_kw,
            is_controlled=np.full(len(cars), bid.site_limit_kw is not None),
            response_kw=regulation.response_kw,
        )
        outcome = hour_outcome(self, bid, signal, energy_kwh, done, self._floors_kwh(hour + 1))
        steps_kwh, read_every_h = load_kwh, np.inf
        if self.meters:
            steps_kwh, read_every_h = self.meters.steps_kwh(hour, load_kwh, outcome.metered_mwh * 1000)
        return SteppedOutcome(
            **vars(outcome),
            steps_kwh=steps_kwh,
            planned_kwh=np.maximum(load_kwh, (bid.site_limit_kw or 0.0) / STEPS),
            read_every_h=read_every_h,
            path_kwh=cars.came_kwh + eta * path_kwh[:, 0],
        )


def aim_kw(bid: Bid) -> float:
    """Return what the lot is to draw with the signal at rest."""
    if bid.has_offer:
        return 1000 * bid.energy_mw
    return np.inf if bid.site_limit_kw is None else bid.site_limit_kw


class _Regulation:
    """Follows the signal through an hour's steps, as far as the cars allow, and keeps count of how far."""

    def __init__(self, bid: Bid, signal: Signal) -> None:
        self._base_kw, self._offers_kw, self._signal = 1000 * bid.energy_mw, 1000 * bid.offers_mw, signal
        self.performed_kw = self._offers_kw
        self.response_kw = None if signal.samples is None else np.zeros(len(signal.samples))

    def follow(self, step: int, least_kw: float, most_kw: float) -> float:
        signal = self._signal
        if signal.samples is not None and self.response_kw is not None:
            own = slice(*(np.array([step, step + 1]) * len(signal.samples) // STEPS))
            able_kw = (self._base_kw - asked_kw(signal.samples[own], *self._offers_kw)).clip(
                least_kw, most_kw
            )
            self.response_kw[own] = self._base_kw - able_kw
            return float(able_kw.mean())
        # With only its two means, the signal is taken to sit at its ends or at rest.
        weights = np.array([signal.up, signal.down, max(0.0, 1 - signal.up - signal.down)])
        wished_kw = self._base_kw - asked_kw(np.array([1.0, -1.0, 0.0]), *self._offers_kw)
        able_kw = wished_kw.clip(least_kw, most_kw)
        errors_kw = np.abs(able_kw - wished_kw) / STEPS
        at_rest_kw = weights[2] * errors_kw[2] / max(signal.up + signal.down, 1e-9)
        self.performed_kw = self.performed_kw - errors_kw[:2] - at_rest_kw
        return float(weights @ able_kw)
