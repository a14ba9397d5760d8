"""A day's cars, hour by hour: as one pooled battery under `paper` rules, and singly under `pjm`.

A lot keeps no state of its own. Its energy is always the result of the day's bids and signals so far.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

import numpy as np

from evagg_core.fleet.cars import HOURS, Cars
from evagg_core.fleet.dispatch import SetPoints, dispatch, find_leeway, grant_power_kw
from evagg_core.fleet.pool import Pool, car_shares, energy_before, paper_shares, within_site
from evagg_core.fleet.promise import make_promise
from evagg_core.known import Signal
from evagg_core.pjm.rules import REDESIGN, whole_steps_mw
from evagg_core.settings import Terms
from evagg_core.settlement.drivers import share_out
from evagg_core.settlement.follow import CarHour, follow
from evagg_core.settlement.post_process import post_process
from evagg_core.settlement.score import performance_score, precision


@dataclass(frozen=True, eq=False)
class Bid:
    hour: int
    status: Literal["bid", "charge_only", "not_bid"]
    energy_mw: float = 0.0  # positive is charging
    regulation_mw: float = 0.0
    set_points: SetPoints | None = None
    yielded: str = "nothing"
    reason: str = ""


@dataclass(frozen=True)
class Outcome:
    hour: int
    energy_kwh: np.ndarray  # carried into the next hour: by car, or one entry for a pool
    stored_mwh: float
    least_mwh: float
    capacity_mwh: float
    metered_mwh: float
    throughput_mwh: float
    missed_mw: float = 0.0
    score: float | None = None
    is_replayed: bool = False
    surplus_mwh: float = 0.0  # what a pool handed to leaving cars beyond their need
    cars: CarHour | None = None


class Lot(ABC):
    hours: range
    start_kwh: np.ndarray
    due_kwh: np.ndarray

    def __init__(self, cars: Cars, terms: Terms) -> None:
        self.cars, self.terms = cars, terms
        self._done: list[tuple[tuple[object, ...], Outcome]] = []

    def run(self, bids: Mapping[int, Bid], signals: Sequence[Signal], until: int) -> list[Outcome]:
        """Return the outcome of each hour before `until`. Hours whose inputs are unchanged are not rerun."""
        outcomes: list[Outcome] = []
        for step, hour in enumerate(range(self.hours.start, min(self.hours.stop, until))):
            bid, signal = bids.get(hour), signals[hour]
            inputs = (bid, signal, signal.samples is None) if bid and bid.regulation_mw else (bid,)
            if step >= len(self._done) or self._done[step][0] != inputs:
                energy_kwh = outcomes[-1].energy_kwh if outcomes else self.start_kwh
                self._done[step:] = [(inputs, self._advance(energy_kwh, bid or Bid(hour, "not_bid"), signal))]
            outcomes.append(self._done[step][1])
        return outcomes

    @abstractmethod
    def pool_from(self, hour: int, energy_kwh: np.ndarray) -> Pool:
        """Return the pool for the rest of the day, with all that it holds arriving at `hour`."""

    @abstractmethod
    def bid(self, hour: int, energy_kwh: np.ndarray, energy_mw: float, regulation_mw: float) -> Bid:
        """Turn the model's answer into a bid that the cars can deliver."""

    @abstractmethod
    def charge_only(self, hour: int, energy_kwh: np.ndarray) -> Bid:
        """Return the bid that just charges the cars."""

    @abstractmethod
    def final_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        """Return what each car left with."""

    @abstractmethod
    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> Outcome: ...


class PooledLot(Lot):
    def __init__(self, cars: Cars, terms: Terms) -> None:
        super().__init__(cars, terms)
        self.hours, self.start_kwh, self.due_kwh = terms.hours, np.zeros(1), cars.wanted_kwh
        self._pool = within_site(paper_shares(cars, terms.hours).map(lambda each: each.sum(axis=0)), terms)

    def pool_from(self, hour: int, energy_kwh: np.ndarray) -> Pool:
        pool = self._pool.map(lambda values: values * (hour <= HOURS[self.hours]))
        pool.arriving_mwh[hour - self.hours.start] += energy_kwh[0] / 1000
        return pool

    def bid(self, hour: int, energy_kwh: np.ndarray, energy_mw: float, regulation_mw: float) -> Bid:
        return Bid(hour, "bid", energy_mw, regulation_mw)

    def charge_only(self, hour: int, energy_kwh: np.ndarray) -> Bid:
        at = hour - self.hours.start
        wanted_mwh = self.cars.wanted_kwh[self.cars.is_usable(hour)].sum() / 1000
        lacking_mwh = max(0.0, wanted_mwh - energy_kwh[0] / 1000 - self._pool.arriving_mwh[at])
        return Bid(hour, "charge_only", min(lacking_mwh / self.terms.efficiency, self._pool.charge_mw[at]))

    def final_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        # The paper leaves cars with no whole hour outside its books, and takes them to be charged.
        outside_kwh = np.maximum(self.cars.arrival_kwh, self.cars.wanted_kwh)
        return pooled_final_kwh(self.cars, self.terms, outcomes, self.cars.wanted_kwh, outside_kwh)

    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> Outcome:
        if bid.status == "not_bid":
            bid = self.charge_only(bid.hour, energy_kwh)
        pool, at = self._pool, bid.hour - self.hours.start
        done = post_process(
            energy_kwh[0] / 1000 + pool.arriving_mwh[at],
            bid.energy_mw,
            bid.regulation_mw,
            signal,
            need_mwh=pool.need_mwh[at],
            capacity_mwh=pool.capacity_mwh[at],
            leaving_mwh=pool.leaving_mwh[at],
            efficiency=self.terms.efficiency,
        )
        performed_mw = bid.regulation_mw - done.missed_mw
        return Outcome(
            bid.hour,
            np.array([max(0.0, done.stored_mwh - done.handed_mwh) * 1000]),
            done.stored_mwh,
            pool.need_mwh[at],
            pool.capacity_mwh[at],
            metered_mwh=done.energy_mw,
            throughput_mwh=max(0.0, -done.energy_mw) + performed_mw * signal.up,
            missed_mw=done.missed_mw,
            score=performed_mw / bid.regulation_mw if bid.regulation_mw else None,
            surplus_mwh=done.handed_mwh - pool.need_mwh[at],
        )


class CarLot(Lot):
    def __init__(self, cars: Cars, terms: Terms, day: date, is_certain: bool) -> None:
        super().__init__(cars, terms)
        self._day = day
        self._promise = make_promise(cars, terms.efficiency, terms.import_limit_kw, is_certain)
        first = min(terms.first_hour, int(cars.arrival_h.min(initial=terms.first_hour)))
        self.hours = range(first, max(terms.hours.stop, int(np.ceil(cars.left_h.max(initial=0)))))
        self.start_kwh, self.due_kwh = cars.arrival_kwh, self._promise.due_kwh

    def pool_from(self, hour: int, energy_kwh: np.ndarray) -> Pool:
        cars, terms, plain_kwh = self.cars, self.terms, self._promise.plain_kwh
        first = np.maximum(cars.first_hour, hour + ~cars.is_seen)
        entry_kwh = np.where(first == hour, energy_kwh, energy_before(cars, plain_kwh, first))
        shares = car_shares(cars, terms, first, entry_kwh, self._promise.floors_kwh)
        waiting_kwh = np.diff(plain_kwh, prepend=cars.arrival_kwh[:, None]) * (first[:, None] > HOURS)
        other_load_mw = waiting_kwh.sum(axis=0)[terms.hours] / terms.efficiency / 1000
        pool = within_site(shares.map(lambda each: each.sum(axis=0)), terms, other_load_mw)

        # For the coming hour, each car's own state says what it can really give.
        leeway, at = find_leeway(cars, self._promise, energy_kwh, hour, terms), hour - terms.first_hour
        pool.charge_mw[at] = leeway.charge_kw.sum() / 1000
        pool.regulation_mw[at] = whole_steps_mw(leeway.most_regulation_kw().sum() / 1000)
        return pool

    def bid(self, hour: int, energy_kwh: np.ndarray, energy_mw: float, regulation_mw: float) -> Bid:
        leeway = find_leeway(self.cars, self._promise, energy_kwh, hour, self.terms)
        points = dispatch(leeway, energy_mw, regulation_mw)
        offer_mw = float(whole_steps_mw(points.regulation_kw.sum() / 1000))
        return Bid(hour, "bid", float(points.base_kw.sum()) / 1000, offer_mw, points)

    def charge_only(self, hour: int, energy_kwh: np.ndarray) -> Bid:
        cars, nobody = self.cars, np.zeros(len(self.cars), dtype=bool)
        usual_kw = grant_power_kw(cars, self._promise, energy_kwh, hour, nobody, cars.charge_kw, self.terms)
        # No set-points: chargers that have none charge as usual, from the energy that they really hold.
        return Bid(hour, "charge_only", float(usual_kw[cars.is_usable(hour) & cars.is_seen].sum()) / 1000)

    def final_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        return outcomes[-1].energy_kwh

    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> Outcome:
        cars, hour, offer_kw = self.cars, bid.hour, bid.regulation_mw * 1000
        done = follow(cars, self._promise, energy_kwh, hour, bid.set_points, signal, self.terms)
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
            score = performance_score(signal.samples, response, is_precision_only=self._day >= REDESIGN)
            followed = precision(signal.samples, response)
        missed_mw = bid.regulation_mw * (1 - followed)
        return replace(outcome, missed_mw=missed_mw, score=score, is_replayed=signal.samples is not None)


def make_lot(cars: Cars, terms: Terms, day: date, is_certain: bool) -> Lot:
    return PooledLot(cars, terms) if terms.rules == "paper" else CarLot(cars, terms, day, is_certain)


def pooled_final_kwh(
    cars: Cars, terms: Terms, outcomes: Sequence[Outcome], owed_kwh: np.ndarray, outside_kwh: np.ndarray
) -> np.ndarray:
    last = np.minimum(cars.last_hour, terms.last_hour)
    is_pooled = np.maximum(cars.first_hour, terms.first_hour) <= last
    surplus_kwh = {outcome.hour: outcome.surplus_mwh * 1000 for outcome in outcomes}
    return share_out(
        cars, np.where(is_pooled, owed_kwh, outside_kwh), np.where(is_pooled, last, -1), surplus_kwh
    )
