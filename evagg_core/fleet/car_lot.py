"""A lot of single cars, each with its own floor and set-point."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from evagg_core.fleet.battery import VirtualBattery, car_shares, energy_before, within_site
from evagg_core.fleet.cars import HOURS, Cars
from evagg_core.fleet.dispatch import dispatch, find_flexibility, grant_power_kw
from evagg_core.fleet.follow import follow
from evagg_core.fleet.lot import Bid, Lot, Outcome, Total
from evagg_core.fleet.promise import make_promise
from evagg_core.market.history import Signal
from evagg_core.market.rules import REDESIGN, whole_steps_mw
from evagg_core.market.score import performance_score, precision
from evagg_core.settings import SiteSettings


class CarLot(Lot):
    def __init__(self, cars: Cars, settings: SiteSettings, day: date, is_certain: bool) -> None:
        super().__init__(cars, settings, day, is_certain)
        self._promise = make_promise(cars, settings.efficiency, settings.import_limit_kw, is_certain)
        first = min(settings.first_hour, int(cars.arrival_h.min(initial=settings.first_hour)))
        self.hours = range(first, max(settings.hours.stop, int(np.ceil(cars.left_h.max(initial=0)))))
        self.start_kwh, self.due_kwh = cars.arrival_kwh, self._promise.due_kwh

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
        cars, settings, plain_kwh = self.cars, self.settings, self._promise.plain_kwh
        first = np.maximum(cars.first_hour, hour + ~cars.is_seen)
        entry_kwh = np.where(first == hour, energy_kwh, energy_before(cars, plain_kwh, first))
        shares = car_shares(cars, settings, first, entry_kwh, self._promise.floors_kwh)
        waiting_kwh = np.diff(plain_kwh, prepend=cars.arrival_kwh[:, None]) * (first[:, None] > HOURS)
        other_load_mw = waiting_kwh.sum(axis=0)[settings.hours] / settings.efficiency / 1000
        battery = _offerable(shares.map(lambda each: each.sum(axis=0)), settings, other_load_mw)

        # For the coming hour, each car's own state says what it can really give.
        flexibility, at = (
            find_flexibility(cars, self._promise, energy_kwh, hour, settings),
            hour - settings.first_hour,
        )
        battery.charge_mw[at] = flexibility.charge_kw.sum() / 1000
        battery.regulation_mw[at] = whole_steps_mw(flexibility.most_regulation_kw().sum() / 1000)
        return battery

    def bid(self, hour: int, energy_kwh: np.ndarray, energy_mw: float, regulation_mw: float) -> Bid:
        flexibility = find_flexibility(self.cars, self._promise, energy_kwh, hour, self.settings)
        points = dispatch(flexibility, energy_mw, regulation_mw)
        offer_mw = float(whole_steps_mw(points.regulation_kw.sum() / 1000))
        return Bid(hour, "bid", float(points.base_kw.sum()) / 1000, offer_mw, points)

    def charge_only(self, hour: int, energy_kwh: np.ndarray) -> Bid:
        cars, nobody = self.cars, np.zeros(len(self.cars), dtype=bool)
        usual_kw = grant_power_kw(
            cars, self._promise, energy_kwh, hour, nobody, cars.charge_kw, self.settings
        )
        # No set-points: chargers that have none charge as usual, from the energy that they really hold.
        return Bid(hour, "charge_only", float(usual_kw[cars.is_usable(hour) & cars.is_seen].sum()) / 1000)

    def final_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        return outcomes[-1].energy_kwh

    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> Outcome:
        cars, hour, offer_kw = self.cars, bid.hour, bid.regulation_mw * 1000
        done = follow(cars, self._promise, energy_kwh, hour, bid.set_points, signal, self.settings)
        is_here = cars.presence[:, hour] > 0
        outcome = Outcome(
            hour,
            done.energy_kwh,
            done.energy_kwh[is_here].sum() / 1000,
            self._promise.floors_kwh[is_here, hour].sum() / 1000,
            cars.capacity_kwh[is_here].sum() / 1000,
            metered_mwh=(done.drawn_kwh - done.fed_kwh).sum() / 1000,
            throughput_mwh=done.fed_kwh.sum() / 1000,
            cars=done,
        )
        if not offer_kw:
            return outcome
        if signal.samples is None or done.response_kw is None:
            score = followed = min(1.0, done.performed_kw / offer_kw)
        else:
            response = done.response_kw / offer_kw
            score = performance_score(signal.samples, response, is_precision_only=self.day >= REDESIGN)
            followed = precision(signal.samples, response)
        missed_mw = bid.regulation_mw * (1 - followed)
        return replace(outcome, missed_mw=missed_mw, score=score, is_replayed=signal.samples is not None)


def _offerable(battery: VirtualBattery, settings: SiteSettings, other_load_mw: np.ndarray) -> VirtualBattery:
    """Apply the site's limits, and PJM's least offer."""
    battery = within_site(battery, settings, other_load_mw)
    swing_mw = np.minimum(battery.regulation_mw, (battery.charge_mw + battery.discharge_mw) / 2)
    return replace(battery, regulation_mw=whole_steps_mw(swing_mw))
