"""A day's cars, hour by hour: what every kind of lot can be asked.

A lot keeps no state of its own. Its energy is always the result of the day's bids and signals so far.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Literal, Self

import numpy as np

from evagg_core.fleet.battery import VirtualBattery
from evagg_core.fleet.cars import HOURS, Cars
from evagg_core.fleet.dispatch import SetPoints
from evagg_core.fleet.drivers import share_out
from evagg_core.fleet.follow import CarHour
from evagg_core.fleet.meters import Meters
from evagg_core.market.history import Signal
from evagg_core.settings import SiteSettings

Total = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Bid:
    hour: int
    status: Literal["bid", "charge_only", "not_bid"]
    energy_mw: float = 0.0  # positive is charging
    regulation_mw: float = 0.0
    set_points: SetPoints | None = None
    yielded: str = "nothing"
    reason: str = ""
    site_limit_kw: float | None = None
    pool_regulation_mw: float | None = None
    fallback_limits_kw: tuple[
        float | None, ...
    ] = ()  # for this hour and the next 23, should they have no bid
    awards_mw: tuple[float, float] = (np.nan, np.nan)  # in each half of the hour; NaN with none on file

    def awarded(self, awards_mw: tuple[float, float]) -> "Bid":
        return replace(self, awards_mw=awards_mw)

    @property
    def cleared(self) -> np.ndarray:
        """The share of the offer that stands in each half hour."""
        return (
            np.fmin(np.array(self.awards_mw) / self.regulation_mw, 1) if self.regulation_mw else np.zeros(2)
        )

    @property
    def awarded_mw(self) -> float:
        return self.regulation_mw * float(self.cleared.mean())


@dataclass(frozen=True)
class Circumstances:
    is_certain: bool = True  # that the cars are just those expected
    meters: Meters | None = None
    limits: Mapping[int, SiteSettings] = field(default_factory=dict)  # from each hour, if a limit changed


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
    score_method: Literal["meter", "two_second", "hourly"] = "hourly"
    surplus_mwh: float = 0.0  # what a pool handed to leaving cars beyond their need
    cars: CarHour | None = None
    model_mwh: float | None = None  # where meters took the model's place
    is_metered: bool = False
    steps_kwh: np.ndarray | None = None  # the hour's load in finer steps, where demand is billed
    planned_kwh: np.ndarray | None = None  # the most that each of those steps was meant to hold
    read_every_h: float = np.inf  # how often the meter behind them was read
    followed_kw: np.ndarray | None = None  # the regulation asked and given at each sample, for a pool's score
    gains_kwh: np.ndarray | None = None  # what meters show that each battery was given, and took


class Lot(ABC):
    has_set_points = True
    hours: range
    start_kwh: np.ndarray
    due_kwh: np.ndarray  # what plain charging would give each car

    def __init__(self, cars: Cars, settings: SiteSettings, day: date, circumstances: Circumstances) -> None:
        self.cars, self.settings, self.day, self.circumstances = cars, settings, day, circumstances
        self._done: list[tuple[tuple[object, ...], Outcome]] = []

    def run(self, bids: Mapping[int, Bid], signals: Sequence[Signal], until: int) -> list[Outcome]:
        """Return the outcome of each hour before `until`. Hours whose inputs are unchanged are not rerun."""
        outcomes: list[Outcome] = []
        for step, hour in enumerate(range(self.hours.start, min(self.hours.stop, until))):
            bid, signal = bids.get(hour), signals[min(hour, len(signals) - 1)]
            inputs = (bid, signal, signal.samples is None) if bid and bid.regulation_mw else (bid,)
            if step >= len(self._done) or self._done[step][0] != inputs:
                energy_kwh = outcomes[-1].energy_kwh if outcomes else self.start_kwh
                self._done[step:] = [(inputs, self._advance(energy_kwh, bid or Bid(hour, "not_bid"), signal))]
            outcomes.append(self._done[step][1])
        return outcomes

    def settings_at(self, hour: int) -> SiteSettings:
        limits = self.circumstances.limits
        return limits.get(max((since for since in limits if since <= hour), default=-1), self.settings)

    def informed(self, outcomes: Sequence[Outcome]) -> Self:
        """Return the lot to bid for, given how its cars have behaved so far."""
        return self

    def reachable_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        """Return what each driver can hold evagg to."""
        return self.due_kwh

    @property
    def plain_mwh(self) -> np.ndarray:
        """The energy that would be settled in each hour of the day with no bids at all."""
        plain = type(self)(self.cars, self.settings, self.day, replace(self.circumstances, meters=None))
        outcomes = plain.run({}, [Signal(0, 0)] * self.hours.stop, self.hours.stop)
        return np.bincount(
            [each.hour for each in outcomes], [each.metered_mwh for each in outcomes], len(HOURS)
        )

    def shared_out_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        """Return what each car left with, if the outcomes are those of one battery."""
        cars, settings = self.cars, self.settings
        last = np.minimum(cars.last_hour, settings.last_hour)
        is_pooled = np.maximum(cars.first_hour, settings.first_hour) <= last
        owed_kwh = np.where(is_pooled, np.minimum(cars.wanted_kwh, self.due_kwh), self.due_kwh)
        surplus_kwh = {outcome.hour: outcome.surplus_mwh * 1000 for outcome in outcomes}
        return share_out(cars, owed_kwh, np.where(is_pooled, last, -1), surplus_kwh)

    @classmethod
    @abstractmethod
    def by_level(cls, cars: Cars, settings: SiteSettings, total: Total) -> tuple[VirtualBattery, np.ndarray]:
        """Return the battery at each incentive, and the MWh drawn outside it in each of the day's hours.

        `cars` are a fleet's steps, and `total` sums values by step into values by incentive.
        """

    @abstractmethod
    def battery_from(self, hour: int, energy_kwh: np.ndarray) -> VirtualBattery:
        """Return the battery for the rest of the day, with all that it holds arriving at `hour`."""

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
