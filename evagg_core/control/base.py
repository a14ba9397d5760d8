"""What every control can be asked, and the values that it takes and returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, ClassVar, Literal, Self

import numpy as np

from evagg_core.bidding.battery import VirtualBattery
from evagg_core.bidding.bounds import Bound, bounds_of
from evagg_core.bidding.coefficients import Coefficients, Terms
from evagg_core.bidding.limits import Limits, make_limits
from evagg_core.bidding.solve import solve
from evagg_core.control.caution import Caution
from evagg_core.control.dispatch import SetPoints
from evagg_core.control.service import Recent
from evagg_core.forecast.series import Forecast
from evagg_core.market.history import Signal
from evagg_core.market.rules import rules_of
from evagg_core.metering.meters import Meters
from evagg_core.settings import SiteSettings
from evagg_core.stays.attendance import Attendance
from evagg_core.stays.cars import HOURS, CarHour, Cars

Total = Callable[[np.ndarray], np.ndarray]

# A missed MW loses its own pay, and also lowers the rolling score that qualifies the site.
_MISSED_WEIGHT = 2.0
# By a later hour the drift has added up, but there is also time to undo it with an energy bid.
_LATER_SPREAD, _LATER_MISSED_WEIGHT = 2.0, 0.5
# Later hours are bid again, on other prices and less room than the model sees, so pay now is worth more.
_LATER_PAY_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Bid:
    """The decision for one hour."""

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
    bounds: tuple[Bound, ...] = ()
    explanation: Mapping[str, Any] | None = None

    @property
    def cleared(self) -> np.ndarray:
        """The share of the offer that stands in each half hour."""
        return (
            np.fmin(np.array(self.awards_mw) / self.regulation_mw, 1) if self.regulation_mw else np.zeros(2)
        )

    @property
    def awarded_mw(self) -> float:
        return self.regulation_mw and self.regulation_mw * float(self.cleared.mean())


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
    score: float | None = None
    score_method: Literal["meter", "two_second", "hourly"] = "hourly"
    surplus_mwh: float = 0.0  # what one battery handed to leaving cars beyond their need
    cars: CarHour | None = None
    model_mwh: float | None = None  # where meters took the model's place
    is_metered: bool = False
    steps_kwh: np.ndarray = field(default_factory=lambda: np.zeros(0))  # under a budget, the load in steps
    planned_kwh: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the most meant for each
    read_every_h: float = np.inf  # how often the meter behind them was read
    path_kwh: np.ndarray | None = None  # what each battery held after each of those steps
    followed_kw: np.ndarray | None = None  # the regulation asked and given at each sample, for a pool's score
    gains_kwh: np.ndarray | None = None  # what meters show that each battery was given, and took


@dataclass(eq=False)
class Control(ABC):
    """One day's cars, under one way of commanding them.

    It keeps no state: the cars' energy is always the result of the day's bids and signals so far.
    """

    cars: Cars
    settings: SiteSettings
    day: date
    is_certain: bool = True  # that the cars are just those expected
    meters: Meters | None = None
    limits: Mapping[int, SiteSettings] = field(default_factory=dict)  # from each hour, if a limit changed
    caution: Caution | None = None
    recent: Recent = field(default_factory=Recent)  # for a decision: the days that stand for this one
    _done: list[tuple[tuple[object, ...], Outcome]] = field(default_factory=list, init=False)
    _eased: dict[object, Self] = field(default_factory=dict, init=False)  # this lot, under other limits

    has_set_points: ClassVar = False

    @property
    @abstractmethod
    def hours(self) -> range:
        """The hours of the day that are simulated."""

    @property
    def start_kwh(self) -> np.ndarray:
        return self.cars.arrival_kwh

    @classmethod
    def horizon(cls, settings: SiteSettings, hour: int) -> tuple[int, slice]:
        """Return the first of the 24 hours that a decision at `hour` prices, and those that it solves."""
        return 0, slice(settings.hours.start, settings.hours.stop)

    @classmethod
    @abstractmethod
    def by_level(
        cls, cars: Cars, settings: SiteSettings, margin: float, total: Total
    ) -> tuple[Limits, np.ndarray]:
        """Return the limits at each incentive, and the MWh drawn outside the battery in each hour of the day.

        `cars` are a fleet's steps, and `total` sums values by step into values by incentive.
        """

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
        """Value the operating hours, for the bid of `hour` or else for a plan.

        If the forecast has the signal's spread, the model works out the score for itself.
        """
        hours, rules, errors = cls.horizon(settings, 0)[1], rules_of(settings), forecast.drift_errors
        up, down = forecast.prices.signal_up[hours], forecast.prices.signal_down[hours]
        is_later = np.array([hour is not None and each > hour for each in settings.hours])
        pay = terms.regulation_usd_mw[hours] * np.where(
            is_later & (errors is not None), _LATER_PAY_SHARE, 1.0
        )
        energy, wear = terms.energy_usd_mwh[hours], terms.throughput_usd_mwh
        drift = rules.drift_mwh_mw(up, down, settings.efficiency, two_way_share)
        weight = np.where(is_later, _LATER_MISSED_WEIGHT, _MISSED_WEIGHT)
        spread = np.where(is_later, _LATER_SPREAD, 1.0)
        return Coefficients(
            purchase_usd_mwh=energy,
            sale_usd_mwh=energy - wear,
            regulation_usd_mw=pay * score
            - energy * rules.regulation_mwh_mw(up, down)
            - wear * up * two_way_share,
            drift_mwh_mw=drift,
            efficiency=settings.efficiency,
            missed_usd_mw=None if errors is None else weight * pay.clip(0),
            drift_cases_mwh_mw=None if errors is None else drift + spread * errors[:, None],
            peaks=tuple(peak._replace(headroom_mw=peak.headroom_mw[hours]) for peak in terms.peaks),
        )

    @abstractmethod
    def bid(
        self, hour: int, energy_kwh: np.ndarray, coefficients: Coefficients, margin: float, most_mw: float
    ) -> Bid:
        """Solve the model from `hour` on, and return a bid that the cars can deliver, up to `most_mw`."""

    @abstractmethod
    def charge_only(self, hour: int, energy_kwh: np.ndarray, coefficients: Coefficients) -> Bid:
        """Return the bid that offers nothing, and just charges the cars."""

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

    def cars_counted(self, hour: int) -> float:
        """Return how many cars a decision counts on in an hour."""
        return int((self.cars.is_usable(hour) & self.cars.is_seen).sum())

    def settings_at(self, hour: int) -> SiteSettings:
        return self.limits.get(
            max((since for since in self.limits if since <= hour), default=-1), self.settings
        )

    def seen_at(
        self, attendance: Attendance, now_h: float, bids: Mapping[int, Bid], signals: Sequence[Signal]
    ) -> Self:
        """Return the lot that a decision at `now_h` may see: this one, less what a charger cannot know."""
        held_kwh = None
        if not self.cars.is_sure.all() and (outcomes := self.run(bids, signals, until=int(now_h))):
            held_kwh = self.final_kwh(outcomes) if self.has_set_points else None
        cars = attendance.seen_at(now_h, held_kwh).drained_at_most(self.settings.max_drain_pct)
        return replace(self, cars=cars, meters=self.meters and self.meters.of_cars(cars))

    def projected(
        self, bids: Mapping[int, Bid], signals: Sequence[Signal], hour: int
    ) -> tuple[Self, np.ndarray]:
        """Return the lot to bid for, given what meters have shown of its cars, and its energy at `hour`."""
        outcomes = self.run(bids, signals, until=hour)
        caution = self.meters and Caution.of(self.meters.is_measured, self.gains_kwh(outcomes))
        return replace(self, caution=caution) if caution else self, outcomes[
            -1
        ].energy_kwh if outcomes else self.start_kwh

    def gains_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        """Return what each battery was given and took, shaped (hour, 2, car)."""
        gains_kwh = [each.gains_kwh for each in outcomes if each.gains_kwh is not None]
        return np.array(gains_kwh).reshape(len(gains_kwh), 2, len(self.cars))

    @abstractmethod
    def due_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        """Return what plain charging would have given each car, which its driver can hold evagg to."""

    def final_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        """Return what each car left with."""
        return outcomes[-1].energy_kwh

    @property
    def plain_mwh(self) -> np.ndarray:
        """The energy that would be settled in each hour of the day with no bids at all."""
        outcomes = self._plainly(self.cars)
        return np.bincount(
            [each.hour for each in outcomes], [each.metered_mwh for each in outcomes], len(HOURS)
        )

    def steps_kwh(self, outcomes: Sequence[Outcome]) -> dict[str, np.ndarray]:
        """Return the load in steps shorter than an hour, by its column in `loads`, if it is simulated so."""
        return {}

    def drawn_kwh(self, bids: Mapping[int, Bid], signals: Sequence[Signal], until_h: float) -> np.ndarray:
        """Return those steps until a moment, as a budget counts them: no reading lifts one above the plan."""
        return np.zeros(0)

    def _plainly(self, cars: Cars) -> list[Outcome]:
        return replace(self, cars=cars, meters=None).run({}, [Signal(0, 0)], self.hours.stop)

    def _first_step(
        self,
        battery: VirtualBattery,
        hour: int,
        coefficients: Coefficients,
        margin: float,
        most_mw: float,
        power_mw: Callable[[Self], Sequence[float]],
    ) -> Bid:
        """Solve the rest of the operating hours, and keep the coming one.

        `power_mw` gives the most that a lot can charge, discharge and regulate in that hour.
        """

        def limits_under(settings: SiteSettings) -> Limits:
            if (key := (settings.import_limit_kw, settings.export_limit_kw)) not in self._eased:
                self._eased[key] = replace(self, settings=settings, limits={})
            charge, discharge, regulation = np.outer(power_mw(self._eased[key]), np.ones_like(limits.top_mwh))
            return replace(limits, charge_mw=charge, discharge_mw=discharge, regulation_mw=regulation)

        at = hour - self.settings.first_hour
        limits = make_limits(battery, margin, self.settings.efficiency, at)
        limits.regulation_mw[at] = min(limits.regulation_mw[at], most_mw)
        solution = solve(limits, coefficients, self.settings.solver_limit_s)
        x = solution.x
        bounds = bounds_of(solution, limits, coefficients, self.settings_at(hour), limits_under)
        energy_mw = x.charge_mw[at] - x.discharge_mw[at]
        return Bid(hour, "bid", energy_mw, x.regulation_mw[at], yielded=limits.yielded, bounds=bounds(at))

    @abstractmethod
    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> Outcome: ...
