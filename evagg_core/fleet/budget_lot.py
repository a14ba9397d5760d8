"""A lot behind a retail meter. Each hour has a budget, which is shared among the cars as they come and go.

Its cars only draw: behind such a meter, PJM pays for no regulation while a site exports.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import Self

import numpy as np

from evagg_core.clock import DAY_HOURS, hours_in
from evagg_core.fleet.battery import VirtualBattery, within_site
from evagg_core.fleet.cars import Cars
from evagg_core.fleet.caution import Caution
from evagg_core.fleet.follow import CarHour
from evagg_core.fleet.lot import Bid, Circumstances, Lot, Outcome, Total
from evagg_core.fleet.outcome import as_measured, cleared_signal, gains_of, hour_outcome
from evagg_core.fleet.share import share_power_kw
from evagg_core.fleet.stays import carry_in
from evagg_core.market.history import Signal
from evagg_core.market.rules import offer_mw
from evagg_core.settings import SiteSettings

STEPS = 12  # in an hour. The budget is shared anew at each, and at each arrival and departure.
HORIZON_HOURS = 24
_LEAST_UPTAKE = 0.5
_COARSEST_READING_H = 0.51
_UNSEEN_WEIGHT = 1.1  # a peak raised early costs less than one that is forced late, so count on more cars
_HARD_DAY_WEIGHT = 4.0  # late arrivals are few, so their number varies widely


class BudgetLot(Lot):
    has_set_points = False

    def __init__(self, cars: Cars, settings: SiteSettings, day: date, circumstances: Circumstances) -> None:
        super().__init__(replace(cars, discharge_kw=np.zeros(len(cars))), settings, day, circumstances)
        self.hours, self.start_kwh = range(hours_in(day)), cars.arrival_kwh
        self._caution: Caution | None = None
        self._unseen_weight = _UNSEEN_WEIGHT

    @cached_property
    def due_kwh(self) -> np.ndarray:  # type: ignore[override]
        return self._plainly(self.cars)[-1].energy_kwh

    @classmethod
    def by_level(cls, cars: Cars, settings: SiteSettings, total: Total) -> tuple[VirtualBattery, np.ndarray]:
        needed_kwh = (cars.wanted_kwh - cars.arrival_kwh) / settings.efficiency
        battery = _within_site(_shares(cars, needed_kwh, 0).map(total), settings)
        return battery, np.zeros((len(battery.charge_mw), HORIZON_HOURS))

    def informed(self, outcomes: Sequence[Outcome]) -> Self:
        lot = copy.copy(self)
        if meters := self.circumstances.meters:
            lot._caution = Caution.of(meters.is_measured, gains_of(outcomes, self.cars))
        return lot

    def on_a_hard_day(self) -> Self:
        lot = copy.copy(self)
        lot._unseen_weight = _HARD_DAY_WEIGHT
        return lot

    def battery_from(self, hour: int, energy_kwh: np.ndarray) -> VirtualBattery:
        """Return the next 24 hours as a battery that starts empty, and holds what has been drawn since."""
        cars = self.cars
        if caution := self._caution:
            uptake = caution.uptake.clip(_LEAST_UPTAKE)
            cars = replace(cars, charge_kw=cars.charge_kw * uptake, left_h=cars.left_h - caution.spare_h / 2)
        shares = _shares(cars, (cars.wanted_kwh - energy_kwh) / self.settings.efficiency, hour)
        shares.regulation_mw[:, 0] *= cars.is_seen
        return _within_site(shares.map(lambda each: self._weights @ each), self.settings_at(hour))

    def owed_mwh(self, hour: int, energy_kwh: np.ndarray, later_h: np.ndarray) -> np.ndarray:
        """Return what the cars must have drawn by these times after the start of `hour`."""
        cars = self.cars
        left_kwh = cars.charge_kw * (
            cars.left_h - np.maximum(cars.arrival_h, hour + later_h[..., None])
        ).clip(0)
        in_reach_kwh = cars.charge_kw * (cars.left_h - np.maximum(cars.arrival_h, hour)).clip(0)
        needed_kwh = np.minimum((cars.wanted_kwh - energy_kwh) / self.settings.efficiency, in_reach_kwh)
        return (needed_kwh - left_kwh).clip(0) @ self._weights / 1000

    def bid(self, hour: int, energy_kwh: np.ndarray, energy_mw: float, regulation_mw: float) -> Bid:
        return Bid(hour, "bid", energy_mw, regulation_mw)

    def charge_only(self, hour: int, energy_kwh: np.ndarray) -> Bid:
        usual = self._run_hour(energy_kwh, Bid(hour, "charge_only"), Signal(0, 0))[0]
        return Bid(hour, "charge_only", float(usual.drawn_kwh[self.cars.is_seen].sum()) / 1000)

    def final_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        return outcomes[-1].energy_kwh

    def reachable_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        due_kwh = np.minimum(self.due_kwh, self._floors_kwh(self.hours.stop))
        return as_measured(
            np.where(self.cars.left_h > self.hours.stop, due_kwh, self.due_kwh), self, outcomes
        )

    def yardsticks_kwh(self, outcomes: Sequence[Outcome]) -> tuple[np.ndarray, np.ndarray]:
        """Return each step's energy had the same stays been charged at once, and at the last moment."""
        cars, eta = carry_in(self.cars, self.day, {}, self.settings.efficiency), self.settings.efficiency
        if self.circumstances.meters and len(outcomes) == len(self.hours):
            # Plain charging would not have sold a car more than it proved to take.
            taken_kwh = np.maximum(self.final_kwh(outcomes), self.reachable_kwh(outcomes))
            cars = replace(
                cars,
                wanted_kwh=np.where(
                    cars.left_h > self.hours.stop, cars.wanted_kwh, taken_kwh.clip(max=cars.wanted_kwh)
                ),
            )
        plain = self._plainly(cars)
        got_kwh = ((plain[-1].energy_kwh - cars.arrival_kwh) / eta)[:, None]
        edges_h = np.arange(self.hours.stop * STEPS + 1) / STEPS
        latest_kwh = (got_kwh - cars.charge_kw[:, None] * (cars.left_h[:, None] - edges_h).clip(0)).clip(0)
        return steps_kwh(plain), np.diff(latest_kwh.sum(axis=0))

    @property
    def _weights(self) -> np.ndarray:
        return np.where(self.cars.is_seen, 1.0, self._unseen_weight)

    def _plainly(self, cars: Cars) -> list[Outcome]:
        plain = BudgetLot(cars, self.settings, self.day, replace(self.circumstances, meters=None))
        return plain.run({}, [Signal(0, 0)] * DAY_HOURS, self.hours.stop)

    def _floors_kwh(self, end_h: float) -> np.ndarray:
        cars = self.cars
        later_kwh = self.settings.efficiency * cars.charge_kw * (cars.departure_h - end_h).clip(0)
        return np.maximum(cars.wanted_kwh - later_kwh, cars.arrival_kwh)

    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> Outcome:
        signal, meters = cleared_signal(signal, bid), self.circumstances.meters
        done, load_kwh = self._run_hour(energy_kwh, bid, signal)
        outcome = hour_outcome(self, bid, signal, energy_kwh, done, self._floors_kwh(bid.hour + 1))
        planned_kwh = np.maximum(load_kwh, (bid.site_limit_kw or 0.0) / STEPS)
        outcome = replace(outcome, steps_kwh=load_kwh, planned_kwh=planned_kwh)
        if not meters:
            return outcome
        total_kwh = outcome.metered_mwh * 1000
        read_kwh, step_h = meters.between_kwh(bid.hour + np.arange(STEPS + 1) / STEPS) or (load_kwh, np.inf)
        if step_h > _COARSEST_READING_H:  # such a meter gives the hour's total, and says nothing of its peak
            read_kwh = load_kwh * np.clip(total_kwh / max(load_kwh.sum(), 1e-9), 0, 1)
        return replace(
            outcome, steps_kwh=read_kwh + (total_kwh - read_kwh.sum()) / STEPS, read_every_h=step_h
        )

    def _run_hour(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> tuple[CarHour, np.ndarray]:
        cars, eta, hour = self.cars, self.settings.efficiency, bid.hour
        needed_kwh = (cars.wanted_kwh - energy_kwh).clip(0) / eta
        is_busy = (cars.presence_in(hour) > 0) & (needed_kwh > 1e-9)
        stays = np.array([needed_kwh, cars.arrival_h, cars.left_h, cars.departure_h, cars.charge_kw])[
            :, is_busy
        ]
        settings, is_regulating = self.settings_at(hour), bid.regulation_mw > 0
        drawn_kwh, (nothing, most_kw) = np.zeros(len(cars)), (np.zeros(len(cars)), cars.charge_kw * is_busy)
        drawn_kwh[is_busy], load_kwh, performed_kw, response_kw = _share_hour(
            stays.tobytes(),
            hour,
            bid.energy_mw * 1000 if is_regulating else bid.site_limit_kw,
            bid.regulation_mw * 1000,
            (signal.up, signal.down) if is_regulating else (0, 0),
            signal.samples.tobytes() if is_regulating and signal.samples is not None else None,
            settings.least_power_kw,
            settings.import_limit_kw,
        )
        is_led = np.full(len(cars), bid.site_limit_kw is not None)
        energy_kwh = energy_kwh + eta * drawn_kwh
        return CarHour(
            energy_kwh, drawn_kwh, nothing, most_kw, nothing, performed_kw, is_led, response_kw
        ), load_kwh


def believed_kwh(outcomes: Sequence[Outcome]) -> np.ndarray:
    """Return each step's energy as a budget counts it: no reading lifts it above what was planned."""
    planned_kwh = [each.planned_kwh for each in outcomes if each.planned_kwh is not None]
    return np.minimum(steps_kwh(outcomes), np.concatenate([np.zeros(0), *planned_kwh]))


def steps_kwh(outcomes: Sequence[Outcome]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(each.steps_kwh for each in outcomes if each.steps_kwh is not None)])


@lru_cache(maxsize=1024)  # each bid runs the day again from midnight, and few of its hours have changed
def _share_hour(
    stays: bytes,
    hour: int,
    budget_kw: float | None,
    regulation_kw: float,
    means: tuple[float, float],
    samples: bytes | None,
    least_kw: float,
    limit_kw: float | None,
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray | None]:
    """Return the kWh of each car and of each step, the regulation performed, and the response."""
    asked_kwh, arrival_h, left_h, departure_h, most_kw = np.frombuffer(stays).reshape(5, -1)
    needed_kwh, load_kwh = asked_kwh.copy(), np.zeros(STEPS)
    share = partial(share_power_kw, step_h=1 / STEPS, least_kw=least_kw, limit_kw=limit_kw or np.inf)
    # With only its two means, the signal is taken to sit at its ends or at rest.
    signal = np.array([1.0, -1.0, 0.0]) if samples is None else np.frombuffer(samples)
    weights = np.array([*means, max(0.0, 1 - sum(means))])
    response_kw, missed_kw = np.zeros(len(signal)), 0.0

    moments_h = np.concatenate([hour + np.arange(STEPS + 1) / STEPS, arrival_h, left_h]).clip(hour, hour + 1)
    for start_h, end_h in pairwise(np.unique(moments_h.round(9)) if len(needed_kwh) or regulation_kw else ()):
        here = (arrival_h <= start_h + 1e-9) & (start_h < left_h - 1e-9)
        present = needed_kwh[here], departure_h[here] - start_h, most_kw[here]
        total_kw = np.inf if budget_kw is None else budget_kw
        if regulation_kw:
            now = (
                slice(None)
                if samples is None
                else slice(*(round((h - hour) * len(signal)) for h in (start_h, end_h)))
            )
            wished_kw = total_kw - signal[now] * regulation_kw
            able_kw = wished_kw.clip(share(0.0, *present).sum(), share(np.inf, *present).sum())
            response_kw[now] = total_kw - able_kw
            if samples is None:
                missed_kw += weights @ np.abs(able_kw - wished_kw) * (end_h - start_h)
                total_kw = weights @ able_kw
            elif len(able_kw):
                total_kw = able_kw.mean()
        # A car takes no more than it needs, even if its charger cannot offer so little.
        gains_kwh = np.minimum(share(total_kw, *present) * (end_h - start_h), present[0])
        needed_kwh[here] -= gains_kwh
        load_kwh[int((start_h - hour) * STEPS + 1e-6)] += gains_kwh.sum()
    performed_kw = max(0.0, regulation_kw - missed_kw / max(sum(means), 1e-9))
    return asked_kwh - needed_kwh, load_kwh, performed_kw, None if samples is None else response_kw


def _shares(cars: Cars, needed_kwh: np.ndarray, hour: int) -> VirtualBattery:
    """By an hour's end a car has drawn at most what it could, and at least what cannot wait."""
    ends_h = hour + 1 + np.arange(HORIZON_HOURS)
    hours_in = (
        np.minimum(cars.left_h[:, None], ends_h) - np.maximum(cars.arrival_h[:, None], ends_h - 1)
    ).clip(0)
    needed_mwh = needed_kwh.clip(0)[:, None] / 1000
    hourly_mwh = np.minimum(cars.charge_kw[:, None] * hours_in / 1000, needed_mwh)
    most_mwh = np.minimum(hourly_mwh.cumsum(axis=1), needed_mwh)
    later_mwh = hourly_mwh.sum(axis=1, keepdims=True) - hourly_mwh.cumsum(axis=1)
    least_mwh = (most_mwh[:, -1:] - later_mwh).clip(0)
    nothing = np.zeros_like(most_mwh)
    swing_mw = hourly_mwh * (hours_in > 1 - 1e-9) / 2
    return VirtualBattery(hourly_mwh, nothing, swing_mw, most_mwh, nothing, nothing, nothing, least_mwh)


def _within_site(battery: VirtualBattery, settings: SiteSettings) -> VirtualBattery:
    battery = within_site(battery, settings)
    return replace(
        battery, regulation_mw=offer_mw(np.minimum(battery.regulation_mw, battery.charge_mw / 2), settings)
    )
