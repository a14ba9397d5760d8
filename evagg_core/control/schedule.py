"""Choose the coming hours' budgets and offers.

The budget is whatever adds nothing to the month's peaks. The model is solved only where it can do better:
if the cars need a new peak, if a later hour is cheaper, or if regulation pays.
"""

from dataclasses import dataclass, replace

import numpy as np

from evagg_core.bidding.battery import VirtualBattery
from evagg_core.bidding.bounds import Bound
from evagg_core.bidding.coefficients import Coefficients
from evagg_core.bidding.limits import make_limits
from evagg_core.bidding.solve import Solution, solve
from evagg_core.clock import DAY_HOURS
from evagg_core.control.bid import Bid
from evagg_core.control.simulate import Stays
from evagg_core.market.products import by_direction
from evagg_core.market.rules import offer_mw
from evagg_core.settings import SiteSettings

_NOTICEABLE_KW = 1e-3
_TIE_USD = 1e-4


@dataclass(frozen=True, eq=False)
class Choice:
    """A schedule for 24 hours, in kW, and what it is expected to do."""

    free_kw: np.ndarray  # the most that adds nothing to the peaks that the schedule takes on
    budget_kw: np.ndarray  # with the signal at rest
    offers_kw: np.ndarray  # (direction, hour)
    load_kw: float = 0.0  # in the first hour
    offers_usd: float = 0.0  # what the offers add to the best schedule that has none
    yielded: str = "nothing"
    carried_kw: float = (
        0.0  # the largest mean offer that the cars could make in the first hour, with no limit
    )

    @classmethod
    def of(cls, free_kw: np.ndarray) -> "Choice":
        return cls(free_kw, free_kw, np.zeros((2, DAY_HOURS)))

    def bid(self, hour: int) -> Bid:
        def limit(kw: float) -> float | None:
            return round(float(kw), 6) if kw < np.inf else None

        offers_kw = self.offers_kw[:, 0]
        return Bid(
            hour,
            "bid",
            energy_mw=(self.budget_kw[0] if offers_kw.any() else self.load_kw) / 1000,
            offers_mw=(offers_kw / 1000).round(6),
            yielded=self.yielded,
            site_limit_kw=limit(self.budget_kw[0] + offers_kw[1]),  # an up offer only ever draws less
            fallback_limits_kw=tuple(map(limit, self.free_kw)),
        )

    def budget_bound(self, coefficients: Coefficients, most: Bound) -> Bound:
        """Return what sets the first hour's budget."""
        free, paid_kw = self.free_kw[0], free_kw(coefficients, most.limit_kw or np.inf)[0]
        if self.budget_kw[0] + self.offers_kw[1, 0] < free - _NOTICEABLE_KW:
            if self.offers_kw[:, 0].any():
                return Bound("base_point", "prices")
            return Bound("later_offers" if self.offers_kw.any() else "cheaper_later", "prices")
        if free == np.inf:
            return Bound("no_budget", "prices")
        if free == most.limit_kw:
            return most
        if coefficients.peaks and not coefficients.peak_usd_mw[coefficients.headroom_mw[:, 0].argmin()]:
            return Bound("cheaper_later", "prices")
        return Bound("new_peak" if free > paid_kw + _NOTICEABLE_KW else "peak", "demand_charge", paid_kw)

    def offer_bound(self, settings: SiteSettings, products: int, most: Bound) -> Bound:
        """Return what sets the first hour's offer, given that regulation pays."""
        wired_kw = np.inf if most.cause == "cars" else most.limit_kw or np.inf
        allowed_kw = 1000 * offer_mw(wired_kw / 2000, settings, products)
        if self.offers_kw[:, 0].mean() < min(self.carried_kw, allowed_kw) - _NOTICEABLE_KW:
            return Bound("unpaid", "prices")
        if allowed_kw < self.carried_kw:
            return most._replace(rule="offer")
        return Bound("offer", "cars", self.carried_kw)


def free_kw(coefficients: Coefficients, most_kw: float, rises_mw: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the most that the lot can draw in each hour, and add no more than `rises_mw` to any peak."""
    rooms_kw = 1000 * (coefficients.headroom_mw.T + rises_mw)
    return rooms_kw.min(axis=1, initial=most_kw).clip(0)


def battery_of(stays: Stays, hour: int) -> VirtualBattery:
    """Return each car's part, shaped (car, hour): what it could and must have drawn by then."""
    ends_h, told = hour + 1.0 + np.arange(DAY_HOURS), stays.told
    most_mwh, least_mwh = (
        (kwh(hour, ends_h) - stays.taken_kwh).T / 1000 for kwh in (stays.plain_kwh, stays.latest_kwh)
    )
    hours_in = np.minimum(stays.left_h[:, None], ends_h) - np.maximum(told.arrival_h[:, None], ends_h - 1)
    hourly_mwh = np.minimum(told.most_kw[:, None] * hours_in.clip(0) / 1000, most_mwh[:, -1:])
    nothing, swing_mw = np.zeros_like(most_mwh), hourly_mwh * (hours_in > 1 - 1e-9) / 2
    return VirtualBattery(
        hourly_mwh, nothing, swing_mw, most_mwh, nothing, nothing, nothing, np.minimum(least_mwh, most_mwh)
    )


def offerable(
    battery: VirtualBattery, settings: SiteSettings, most_kw: np.ndarray | float, products: int
) -> VirtualBattery:
    """Apply the most that the lot may draw, and PJM's least offer."""
    charge_mw = np.minimum(battery.charge_mw, most_kw / 1000)
    regulation_mw = offer_mw(np.minimum(battery.regulation_mw, charge_mw / 2), settings, products)
    return replace(battery, charge_mw=charge_mw, regulation_mw=regulation_mw)


def fits(battery: VirtualBattery, budgets_kw: np.ndarray) -> bool:
    """Say whether a battery that draws all that these budgets allow is always ready in time."""
    given_mwh = np.minimum(battery.charge_mw, budgets_kw / 1000).cumsum()
    spilt_mwh = np.maximum.accumulate((given_mwh - battery.capacity_mwh).clip(0))
    return bool((given_mwh - spilt_mwh >= battery.floor_mwh - _NOTICEABLE_KW / 1000).all())


def solve_schedule(
    cars: VirtualBattery,
    coefficients: Coefficients,
    settings: SiteSettings,
    most_kw: np.ndarray | float,
    most_mw: np.ndarray,
    may_wait: bool,
) -> Choice:
    """Return the model's schedule for the cars' summed battery, with offers of up to `most_mw`."""
    battery = offerable(cars, settings, most_kw, coefficients.products)
    limits = make_limits(battery, 0.0, 1.0)

    def solved(offers_mw: np.ndarray) -> Solution:
        return solve(limits.offering(offers_mw), coefficients, settings.solver_limit_s)

    # A pool that takes only part of this offer will do the same with later ones.
    later_mw = np.where(most_mw > 0, most_mw, np.inf)[:, None]
    offers_mw = np.minimum(limits.up_mw, later_mw) * coefficients.is_paid
    offers_mw[:, 0] = np.minimum(offers_mw[:, 0], most_mw)
    best = plain = solved(0 * offers_mw)
    if may_wait and offers_mw.any():
        offering = solved(offer_mw(solved(offers_mw).x.offers_mw, settings))
        if offering.value_usd > plain.value_usd + _TIE_USD:
            best = offering
    x, free = best.x, np.minimum(free_kw(coefficients, np.inf, best.peak_rises_mw), most_kw)
    charge_kw, offers_kw = 1000 * x.charge_mw, 1000 * by_direction(offer_mw(x.offers_mw, settings))
    could_kw = 1000 * np.minimum(battery.charge_mw, battery.capacity_mwh - x.stored_mwh + x.charge_mw)
    # Cars that come unannounced may have whatever costs no more, unless a later hour is cheaper.
    is_waiting = (charge_kw < np.minimum(could_kw, free) - _NOTICEABLE_KW) & may_wait
    budget_kw = np.where(is_waiting | offers_kw.any(axis=0), charge_kw, free)
    return Choice(
        free, budget_kw, offers_kw, offers_usd=best.value_usd - plain.value_usd, yielded=limits.yielded
    )
