"""A lot of single cars, each with its own floor and set-point."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any, Self

import numpy as np

from evagg_core.fleet.battery import VirtualBattery, car_shares, energy_before, within_site
from evagg_core.fleet.cars import HOURS, Cars
from evagg_core.fleet.caution import Caution
from evagg_core.fleet.dispatch import Flexibility, dispatch, find_flexibility, grant_power_kw
from evagg_core.fleet.follow import follow
from evagg_core.fleet.lot import Bid, Circumstances, Lot, Outcome, Total
from evagg_core.fleet.outcome import as_measured, cleared_signal, gains_of, hour_outcome
from evagg_core.fleet.promise import Promise, make_promise
from evagg_core.fleet.stays import carry_in
from evagg_core.market.history import Signal
from evagg_core.market.rules import offer_mw
from evagg_core.settings import SiteSettings


class CarLot(Lot):
    def __init__(self, cars: Cars, settings: SiteSettings, day: date, circumstances: Circumstances) -> None:
        super().__init__(cars, settings, day, circumstances)
        self._caution: Caution | None = None
        self._promises: dict[int, Promise] = {}
        busy = circumstances.meters.busy_hours if circumstances.meters else np.zeros(0)
        first = np.min([settings.first_hour, *cars.arrival_h, *busy]).clip(0)
        end = np.ceil(np.max([settings.hours.stop, *cars.left_h, *(busy + 1)])).clip(max=len(HOURS))
        self.hours = range(int(first), int(end))
        self.start_kwh, self.due_kwh = cars.arrival_kwh, self._promise(len(HOURS)).due_kwh

    def informed(self, outcomes: Sequence[Outcome]) -> Self:
        if (meters := self.circumstances.meters) is None:
            return self
        lot = copy.copy(self)
        lot._caution, lot._promises = Caution.of(meters.is_measured, gains_of(outcomes, self.cars)), {}
        return lot

    def reachable_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        due_kwh = np.where(
            self.cars.left_h > len(HOURS), self._promise(len(HOURS)).floors_kwh[:, -1], self.due_kwh
        )
        return as_measured(due_kwh, self, outcomes)

    @property
    def plain_mwh(self) -> np.ndarray:
        plain = self
        if (self.cars.arrival_h < 0).any():  # plain charging would not have left any of yesterday's for today
            cars = carry_in(self.cars, self.day, {}, self.settings.efficiency)
            plain = type(self)(cars, self.settings, self.day, self.circumstances)
        gains_kwh = np.diff(plain._promise(len(HOURS)).plain_kwh, prepend=plain.cars.arrival_kwh[:, None])
        return gains_kwh.sum(axis=0) / self.settings.efficiency / 1000

    @classmethod
    def by_level(cls, cars: Cars, settings: SiteSettings, total: Total) -> tuple[VirtualBattery, np.ndarray]:
        # Steps add up only without the site's limit, so here it bounds the sums instead.
        promise = make_promise(cars, settings.efficiency, None)
        first = np.maximum(cars.first_hour, settings.first_hour)
        last = np.minimum(cars.last_hour, settings.last_hour)
        entry_kwh = energy_before(cars, promise.plain_kwh, first)
        shares = car_shares(cars, settings, first, entry_kwh, promise.floors_kwh)

        is_pooled = (first <= last)[:, None]
        exit_kwh = shares.need_mwh.sum(axis=1, keepdims=True) * 1000
        gains_kwh = settings.efficiency * cars.charge_kw[:, None] * cars.presence * (last[:, None] < HOURS)
        topped_up_kwh = np.minimum(gains_kwh.cumsum(axis=1), (cars.wanted_kwh[:, None] - exit_kwh).clip(0))
        plain_kwh = np.diff(promise.plain_kwh, prepend=cars.arrival_kwh[:, None])
        pooled_kwh = plain_kwh * (first[:, None] > HOURS) + np.diff(topped_up_kwh, prepend=0)
        outside_mwh = total(np.where(is_pooled, pooled_kwh, plain_kwh) / settings.efficiency / 1000)
        return _offerable(shares.map(total), settings, outside_mwh[:, settings.hours]), outside_mwh

    def battery_from(self, hour: int, energy_kwh: np.ndarray) -> VirtualBattery:
        cars, settings, plain_kwh = self.cars, self.settings_at(hour), self._promise(hour).plain_kwh
        first = np.maximum(cars.first_hour, hour + ~cars.is_seen)
        entry_kwh = np.where(first == hour, energy_kwh, energy_before(cars, plain_kwh, first))
        shares = car_shares(cars, settings, first, entry_kwh, self._promise(hour).floors_kwh)
        waiting_kwh = np.diff(plain_kwh, prepend=cars.arrival_kwh[:, None]) * (first[:, None] > HOURS)
        other_load_mw = waiting_kwh.sum(axis=0)[settings.hours] / settings.efficiency / 1000
        if self._caution:
            shares = replace(shares, regulation_mw=shares.regulation_mw * self._caution.uptake[:, None])
        battery = _offerable(shares.map(lambda each: each.sum(axis=0)), settings, other_load_mw)

        # For the coming hour, each car's own state says what it can really give.
        flexibility, at = self._flexibility(hour, energy_kwh), hour - settings.first_hour
        battery.charge_mw[at] = flexibility.charge_kw.sum() / 1000
        battery.regulation_mw[at] = offer_mw(flexibility.most_regulation_kw().sum() / 1000, settings)
        return battery

    def bid(self, hour: int, energy_kwh: np.ndarray, energy_mw: float, regulation_mw: float) -> Bid:
        flexibility = self._flexibility(hour, energy_kwh)
        points = dispatch(flexibility, energy_mw, regulation_mw, self.settings)
        offered_mw = float(offer_mw(points.regulation_kw.sum() / 1000, self.settings))
        return Bid(hour, "bid", float(points.base_kw.sum()) / 1000, offered_mw, points)

    def charge_only(self, hour: int, energy_kwh: np.ndarray) -> Bid:
        cars, nobody = self.cars, np.zeros(len(self.cars), dtype=bool)
        usual_kw = grant_power_kw(
            cars, self._promise(hour), energy_kwh, hour, nobody, cars.charge_kw, self.settings_at(hour)
        )
        # No set-points: chargers that have none charge as usual, from the energy that they really hold.
        return Bid(hour, "charge_only", float(usual_kw[cars.is_usable(hour) & cars.is_seen].sum()) / 1000)

    def final_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        return outcomes[-1].energy_kwh

    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> Outcome:
        cars, hour, promise = self.cars, bid.hour, self._promise(bid.hour)
        signal = cleared_signal(signal, bid)
        done = follow(cars, promise, energy_kwh, hour, bid.set_points, signal, self.settings_at(hour))
        return hour_outcome(self, bid, signal, energy_kwh, done, promise.floors_kwh[:, hour])

    def _flexibility(self, hour: int, energy_kwh: np.ndarray) -> Flexibility:
        promise, settings = self._promise(hour), self.settings_at(hour)
        return find_flexibility(self.cars, promise, energy_kwh, hour, settings, self._caution)

    def _promise(self, hour: int) -> Promise:
        """Return the promise as it stood for an hour. A lower limit makes a new one from then on."""
        since = max((each for each in self.circumstances.limits if each <= hour), default=-1)
        if since not in self._promises:
            limit_kw: Any = self.settings.import_limit_kw
            if any(
                by_hour := [
                    self.settings_at(min(h, since)).import_limit_kw for h in range(len(HOURS)) if since >= 0
                ]
            ):
                limit_kw = np.array([kw or np.inf for kw in by_hour])
            self._promises[since] = make_promise(
                self.cars, self.settings.efficiency, limit_kw, self.circumstances.is_certain, self._caution
            )
        return self._promises[since]


def _offerable(battery: VirtualBattery, settings: SiteSettings, other_load_mw: np.ndarray) -> VirtualBattery:
    """Apply the site's limits, and PJM's least offer."""
    battery = within_site(battery, settings, other_load_mw)
    swing_mw = np.minimum(battery.regulation_mw, (battery.charge_mw + battery.discharge_mw) / 2)
    return replace(battery, regulation_mw=offer_mw(swing_mw, settings))
