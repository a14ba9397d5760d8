"""What every control is asked: to price a day for its plan, and to bid an hour."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import compress
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from evagg_core.bidding.battery import VirtualBattery
from evagg_core.bidding.bounds import Bound, bounds_of
from evagg_core.bidding.coefficients import Coefficients, Terms
from evagg_core.bidding.limits import Limits, make_limits
from evagg_core.bidding.solve import Solution, solve
from evagg_core.control.bid import Bid
from evagg_core.control.lot import Lot
from evagg_core.control.service import Recent
from evagg_core.forecast.series import Forecast
from evagg_core.market.history import Signal
from evagg_core.market.products import by_direction
from evagg_core.market.rules import rules_of
from evagg_core.settings import SiteSettings
from evagg_core.stays.attendance import Attendance
from evagg_core.stays.cars import Cars
from evagg_core.stays.wiring import Total, Wiring

AnyLot = TypeVar("AnyLot", bound=Lot[Any], covariant=True)

# A missed MW loses its own pay, and also lowers the rolling score that qualifies the site.
_MISSED_WEIGHT = 2.0
# By a later hour the drift has added up, but there is also time to undo it with an energy bid.
_LATER_SPREAD, _LATER_MISSED_WEIGHT = 2.0, 0.5


class Stance(NamedTuple):
    """How cautiously a site bids. These are its policy's attributes of the same names."""

    margin: float
    expected_score: float
    kept_pay_share: float
    later_pay_share: float


class Commanded(NamedTuple):
    """A day's lot, with its bids and signals so far."""

    lot: Lot[Any]
    bids: Mapping[int, Bid]
    signals: Sequence[Signal]


@dataclass(frozen=True)
class Sight:
    """What has happened by the moment of a bid. A bidder is shown only what a charger could know of it."""

    today: Commanded
    attendance: Attendance
    now_h: float
    recent: Recent
    yesterday: Callable[[], tuple[Commanded, bool]]  # and whether that day had a plan


@dataclass(frozen=True)
class Prospect:
    """A day as its plan sees it at one incentive."""

    cars: Cars
    limits: Limits
    solution: Solution
    coefficients: Coefficients
    pay_usd_mw: np.ndarray  # for regulation, by product and hour of the horizon
    caution: float  # the factor that `coefficients` put on that pay
    limits_unpaid: Callable[[], Limits]  # those of the cars that come with no incentive
    as_bid: Callable[[], tuple[Coefficients, Recent]]  # what a bid at midnight would go by


@dataclass(frozen=True)
class Control(ABC):
    """One way of commanding a site's cars. It prices a day, and makes that day's lot and its bidders."""

    settings: SiteSettings
    stance: Stance
    two_way_share: float = 1.0  # how much of the chargers' power can also flow back

    lot: ClassVar[type[Lot[Any]]]

    def horizon(self, hour: int) -> tuple[int, slice]:
        """Return the first of the 24 hours that a decision at `hour` prices, and those that it solves."""
        return 0, slice(self.settings.hours.start, self.settings.hours.stop)

    def seen_by(self, moment: datetime) -> datetime:
        """Return the last moment whose load a bid that is made at `moment` may use."""
        return moment

    def hindrance(self, forecast: Forecast) -> str:
        """Return why no day or hour can be decided on this forecast, or ""."""
        return forecast.lack(self.settings)

    def as_expected(self, cars: Cars) -> Cars:
        """Return a past day's stays as a plan should count on them: as their bids would have seen them."""
        return replace(cars.as_planned(), left_h=np.where(cars.is_sure, cars.left_h, cars.departure_h))

    @abstractmethod
    def by_level(self, cars: Cars, total: Total, products: int) -> tuple[Limits, np.ndarray]:
        """Return the limits at each incentive, and the MWh drawn outside the battery in each hour of the day.

        `cars` are a fleet's steps, and `total` sums values by step into values by incentive.
        """

    def coefficients(self, terms: Terms, forecast: Forecast, hour: int | None = None) -> Coefficients:
        """Value the operating hours, for the bid of `hour` or else for a plan.

        Given the signal's spread, the model also prices the regulation that it would miss.
        """
        settings, hours, rules = self.settings, self.horizon(0)[1], rules_of(self.settings)
        up, down = forecast.prices.signal_parts[..., hours]
        is_later = np.array([hour is not None and each > hour for each in settings.hours])
        pay = terms.regulation_usd_mw[:, hours] * np.where(is_later, self.stance.later_pay_share, 1.0)
        energy, wear = terms.energy_usd_mwh[hours], terms.throughput_usd_mwh
        drift = rules.drift_mwh_mw(up, down, settings.efficiency, self.two_way_share)
        drift_errors = forecast.drift_errors[:, None, None] / len(drift)  # the products share each
        regulation_usd_mw = (
            pay * self.stance.expected_score
            - energy * rules.regulation_mwh_mw(up, down)
            - wear * up * self.two_way_share
        )
        return Coefficients(
            purchase_usd_mwh=energy,
            sale_usd_mwh=energy - wear,
            regulation_usd_mw=regulation_usd_mw,
            is_paid=regulation_usd_mw > 0,
            drift_mwh_mw=drift,
            efficiency=settings.efficiency,
            missed_usd_mw=np.where(is_later, _LATER_MISSED_WEIGHT, _MISSED_WEIGHT) * pay.clip(0),
            drift_cases_mwh_mw=drift + np.where(is_later, _LATER_SPREAD, 1.0) * drift_errors,
            peaks=tuple(peak._replace(headroom_mw=peak.headroom_mw[hours]) for peak in terms.peaks),
        )

    def worth_usd(self, prospect: Prospect) -> tuple[np.ndarray, float]:
        """Return what running a day brings: each hour's pay for regulation, and the rest of its credit."""
        solution, coefficients, x = prospect.solution, prospect.coefficients, prospect.solution.x
        rest_usd = (
            coefficients.sale_usd_mwh @ x.discharge_mw
            - coefficients.purchase_usd_mwh @ x.charge_mw
            - coefficients.peak_usd_mw @ solution.peak_rises_mw
            + np.vdot(coefficients.regulation_usd_mw - prospect.pay_usd_mw * prospect.caution, x.offers_mw)
        )
        return (prospect.pay_usd_mw * (x.offers_mw - solution.missed_mw)).sum(axis=0), float(rest_usd)

    def cars_counted(self, cars: Cars, hour: int) -> int:
        """Return how many of these cars the model counts on in an hour."""
        return int((cars.is_usable(hour) & cars.is_seen).sum())

    @abstractmethod
    def bidder(self, sight: Sight, hour: int) -> "Bidder[Any]":
        """Return the bidder of an hour, with its cars projected to that hour's start."""


@dataclass(frozen=True, eq=False)
class Bidder(ABC, Generic[AnyLot]):
    """The maker of one hour's bid. Its lot holds no more of any stay than a charger could know."""

    control: Control
    lot: AnyLot
    hour: int
    recent: Recent
    pressure: float = 0.0  # how far drivers who were left short are to lift the month's peaks
    drawn_kwh: np.ndarray = field(default_factory=lambda: np.zeros(0))  # in steps, since yesterday began

    @abstractmethod
    def bid(self, coefficients: Coefficients, most_mw: np.ndarray) -> Bid:
        """Solve the model from this hour on, and return a bid that the cars can deliver.

        `most_mw` limits each product's offer.
        """

    @abstractmethod
    def charge_only(self, coefficients: Coefficients) -> Bid:
        """Return the bid that offers nothing, and just charges the cars."""

    @property
    def cars_counted(self) -> int:
        return self.control.cars_counted(self.lot.cars, self.hour)

    @property
    def full_circuits(self) -> tuple[Bound, ...]:
        """The circuits that carry less than the cars that are known to be there in the hour could draw."""
        cars, circuits = self.lot.cars, self.lot.settings_at(self.hour).circuits
        asked_kw = cars.charge_kw * cars.is_seen * (cars.presence_in(self.hour) > 0)
        full = compress(circuits, Wiring.of(circuits, cars.charger_id).is_passed_by(asked_kw))
        return tuple(Bound("circuit", each.name, each.limit_kw) for each in full)

    def _first_step(
        self,
        battery: VirtualBattery,
        coefficients: Coefficients,
        most_mw: np.ndarray,
        power_mw: Callable[[SiteSettings], Sequence[float]],
    ) -> Bid:
        """Solve the rest of the operating hours, and keep the coming one.

        `power_mw` gives the most that the lot can charge, discharge and regulate in it, under other limits.
        """

        def limits_under(settings: SiteSettings) -> Limits:
            charge, discharge, regulation = np.outer(power_mw(settings), np.ones_like(limits.top_mwh))
            return replace(limits, charge_mw=charge, discharge_mw=discharge, regulation_mw=regulation)

        settings = self.lot.settings_at(self.hour)
        at = self.hour - settings.first_hour
        limits = make_limits(battery, self.control.stance.margin, settings.efficiency, at)
        limits = limits.offering(np.where(np.arange(len(settings.hours)) == at, most_mw[:, None], np.inf))
        solution = solve(limits, coefficients, settings.solver_limit_s)
        x, bounds = solution.x, bounds_of(solution, limits, coefficients, settings, limits_under)(at)
        energy_mw, offers_mw = x.charge_mw[at] - x.discharge_mw[at], by_direction(x.offers_mw[:, at])
        return Bid(self.hour, "bid", energy_mw, offers_mw, yielded=limits.yielded, bounds=bounds)


def seen_lot(sight: Sight, held_kwh: np.ndarray | None = None) -> Lot[Any]:
    """Return the cars that have come, as chargers see them, with the plan's that may still come."""
    lot = sight.today.lot
    if sight.attendance.is_certain:
        return lot
    cars = sight.attendance.seen_at(sight.now_h, held_kwh).drained_at_most(lot.settings.max_drain_pct)
    return replace(lot, cars=cars, meters=lot.meters and lot.meters.of_cars(cars))
