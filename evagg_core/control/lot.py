"""A day's cars as they follow their bids: the simulation, with meters in its place where they reach."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import ClassVar, Generic, Literal, Self, TypeVar

import numpy as np

from evagg_core.control.bid import Bid
from evagg_core.market.history import Signal
from evagg_core.metering.meters import Meters
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import HOURS, CarHour, Cars
from evagg_core.stays.reported import carry_in
from evagg_core.stays.wiring import Wiring

_UNHEARD = Signal(0, 0)  # by a lot that has made no offer


@dataclass(frozen=True)
class Outcome:
    """What the lot did in one hour."""

    hour: int
    energy_kwh: np.ndarray  # carried into the next hour: by car, or one entry for one battery
    stored_mwh: float
    least_mwh: float
    capacity_mwh: float
    metered_mwh: float
    throughput_mwh: float
    missed_mw: float = 0.0
    score: float | None = None  # of both directions together
    scores: np.ndarray = field(default_factory=lambda: np.full(2, np.nan))  # of each that has an award
    score_method: Literal["meter", "two_second", "hourly"] = "hourly"
    cars: CarHour | None = None
    model_mwh: float | None = None  # where meters took the model's place
    is_metered: bool = False
    followed_kw: np.ndarray | None = None  # the regulation asked and given at each sample, for a pool's score
    gains_kwh: np.ndarray | None = None  # what meters show that each battery was given, and took


@dataclass(frozen=True)
class Steps:
    """A lot's load through some whole hours, in steps of five minutes."""

    kwh: Mapping[str, np.ndarray]  # by column of `loads`
    read_every_h: np.ndarray  # how often the meter behind each hour was read; infinite with none


AnyOutcome = TypeVar("AnyOutcome", bound=Outcome)


@dataclass(eq=False)
class Lot(ABC, Generic[AnyOutcome]):
    """One day's cars, under one way of commanding them.

    It keeps no state: the cars' energy is always the result of the day's bids and signals so far.
    """

    cars: Cars
    settings: SiteSettings
    day: date
    is_certain: bool = True  # that the cars are just those expected
    meters: Meters | None = None
    limits: Mapping[int, SiteSettings] = field(default_factory=dict)  # from each hour, if a limit changed
    _done: list[tuple[tuple[object, ...], AnyOutcome]] = field(default_factory=list, init=False)
    _eased: dict[object, Self] = field(default_factory=dict, init=False)

    has_set_points: ClassVar = False

    @property
    @abstractmethod
    def hours(self) -> range:
        """The hours of the day that are simulated."""

    @property
    def start_kwh(self) -> np.ndarray:
        return self.cars.arrival_kwh

    def settings_at(self, hour: int) -> SiteSettings:
        since = max((each for each in self.limits if each <= hour), default=-1)
        return self.limits.get(since, self.settings)

    def under(self, settings: SiteSettings) -> Self:
        """Return this lot with the limits of these settings."""
        key = settings.import_limit_kw, settings.export_limit_kw, settings.circuits
        if key not in self._eased:
            self._eased[key] = replace(self, settings=settings, limits={})
        return self._eased[key]

    def run(self, bids: Mapping[int, Bid], signals: Sequence[Signal], until: int) -> list[AnyOutcome]:
        """Return the outcome of each hour before `until`. Hours whose inputs are unchanged are not rerun."""
        outcomes: list[AnyOutcome] = []
        for step, hour in enumerate(range(self.hours.start, min(self.hours.stop, until))):
            bid = bids.get(hour)
            signal = signals[min(hour, len(signals) - 1)] if bid and bid.has_offer else _UNHEARD
            inputs = bid, signal, signal.samples is None
            if step >= len(self._done) or self._done[step][0] != inputs:
                outcome = self._advance(self.held_kwh(outcomes), bid or Bid(hour, "not_bid"), signal)
                self._done[step:] = [(inputs, outcome)]
            outcomes.append(self._done[step][1])
        return outcomes

    def held_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        """Return the energy that these hours hand on to the next."""
        return outcomes[-1].energy_kwh if outcomes else self.start_kwh

    def final_kwh(self, outcomes: Sequence[AnyOutcome]) -> np.ndarray:
        """Return what each car left with, or holds so far."""
        return self.held_kwh(outcomes)

    def gains_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        """Return what each battery was given and took, shaped (hour, 2, car)."""
        gains_kwh = [each.gains_kwh for each in outcomes if each.gains_kwh is not None]
        return np.array(gains_kwh).reshape(len(gains_kwh), 2, len(self.cars))

    @abstractmethod
    def due_kwh(self, outcomes: Sequence[AnyOutcome]) -> np.ndarray:
        """Return what plain charging would have given each car, which its driver can hold evagg to."""

    @cached_property
    def held_back_kwh(self) -> np.ndarray:
        """How far the site's limits would have left plain charging of each stay behind, by the day's end."""
        if not (self.settings.all_circuits() or self.limits):
            return np.zeros(len(self.cars))
        unlimited_kwh = self.cars.unlimited_kwh(self.hours.stop, self.settings.efficiency)
        return (unlimited_kwh - self.final_kwh(self._plain_from_plug_in)).clip(0)

    @cached_property
    def _plain(self) -> list[AnyOutcome]:
        return self._plainly(self.cars)

    @cached_property
    def _plain_from_plug_in(self) -> list[AnyOutcome]:
        cars = carry_in(self.cars, self.day, {}, self.settings.efficiency)
        return self._plain if cars is self.cars else self._plainly(cars)

    @property
    def plain_mwh(self) -> np.ndarray:
        """The energy that would be settled in each hour of the day with no bids at all."""
        outcomes = self._plainly(self.cars)
        hours, metered_mwh = [each.hour for each in outcomes], [each.metered_mwh for each in outcomes]
        return np.bincount(hours, metered_mwh, len(HOURS))

    def steps(self, outcomes: Sequence[AnyOutcome]) -> Steps | None:
        """Return the load in steps shorter than an hour, if it is simulated so."""
        return None

    def circuit_loads_kw(self, outcome: AnyOutcome) -> np.ndarray:
        """Return the mean load of each of `circuits` in an hour, shaped (step, circuit)."""
        wiring = Wiring.of(self.settings_at(outcome.hour).circuits, self.cars.charger_id)
        return wiring.loads_kw(self._car_steps_kw(outcome))

    def _car_steps_kw(self, outcome: AnyOutcome) -> np.ndarray:
        done = outcome.cars
        return (done.drawn_kwh - done.fed_kwh)[None] if done else np.zeros((0, len(self.cars)))

    def _plainly(self, cars: Cars) -> list[AnyOutcome]:
        return replace(self, cars=cars, meters=None).run({}, [], self.hours.stop)

    @abstractmethod
    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> AnyOutcome: ...
