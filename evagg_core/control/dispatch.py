"""Split an hour's bid into a base point and shares of the offers for each car."""

from dataclasses import dataclass

import numpy as np

from evagg_core.control.caution import Caution
from evagg_core.control.promise import Promise, least_slack_first, power_to_reach_kw
from evagg_core.market.rules import offer_mw
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import HOURS, Cars
from evagg_core.stays.wiring import Wiring

_ROUNDS = 4  # each at least halves the gap between the energy that is meant and that which is drawn
_ONE_SIDED_HOURS = 0.25  # the signal's usual mean each way, which an offer one way does not get back


@dataclass(frozen=True, eq=False)
class SetPoints:
    """Each car's part of a bid. It draws `base_kw` less the signal times its share in that direction."""

    vehicle_id: np.ndarray
    base_kw: np.ndarray  # negative feeds back
    shares_kw: np.ndarray  # (direction, car)


@dataclass(frozen=True)
class Flexibility:
    """What each car that takes a set-point can do in one hour."""

    vehicle_id: np.ndarray
    charge_kw: np.ndarray  # its charger, less what the site's limits take
    discharge_kw: np.ndarray
    to_floor_kw: np.ndarray  # the steady power that would end the hour on its floor
    to_full_kw: np.ndarray
    to_middle_kw: np.ndarray  # and midway between full and next hour's floor
    useful_kw: np.ndarray  # more would go beyond the driver's wish into a car that cannot give it back
    uptake: np.ndarray  # the share of a change in its power that it is counted on to make
    least_kw: np.ndarray  # a one-way charger gives this much or nothing, so it regulates above it
    headroom_hours: float

    @property
    def _lean_hours(self) -> float:
        """What a share's excess over the other adds to its reserve: its drift, less half of the headroom."""
        return max(0.0, _ONE_SIDED_HOURS - self.headroom_hours / 2)

    def base_range_kw(self, shares_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and highest base points at which each car can carry its up and down shares."""
        up_kw, down_kw = shares_kw
        reserves_kw = (
            self.headroom_hours * shares_kw + self._lean_hours * (shares_kw - shares_kw[::-1])
        ).clip(0)
        high_kw = np.minimum(self.charge_kw - down_kw, self.to_full_kw - reserves_kw[1])
        low_kw = np.maximum(
            up_kw - self.discharge_kw + self.least_kw * (up_kw > 0), self.to_floor_kw + reserves_kw[0]
        )
        return np.minimum(low_kw, high_kw), high_kw

    def most_regulation_kw(self) -> np.ndarray:
        """Return the largest two-way share for which each car's range of base points is not empty."""
        hours = self.headroom_hours
        limits_kw = [
            (self.charge_kw + self.discharge_kw - self.least_kw) / 2,
            (self.charge_kw - self.to_floor_kw) / (1 + hours),
            (self.discharge_kw - self.least_kw + self.to_full_kw) / (1 + hours),
            (self.to_full_kw - self.to_floor_kw) / max(2 * hours, 1e-9),
        ]
        return np.min(limits_kw, axis=0).clip(0) * self.uptake

    def shares_at_kw(self, base_kw: np.ndarray) -> np.ndarray:
        """Return the largest up and down shares that each car can carry together at these base points."""
        hours, lean = max(self.headroom_hours, 1e-9), self._lean_hours
        bands_kwh = np.array([base_kw - self.to_floor_kw, self.to_full_kw - base_kw]).clip(0)
        power_kw = np.array([base_kw + self.discharge_kw - self.least_kw, self.charge_kw - base_kw]).clip(0)
        # The other share is held by its power, or else by its own reserve.
        both_held_kw = ((hours + lean) * bands_kwh + lean * bands_kwh[::-1]) / (hours * (hours + 2 * lean))
        held_kw = (bands_kwh + lean * power_kw[::-1]) / (hours + lean)
        return np.min([power_kw, held_kw, both_held_kw], axis=0) * self.uptake

    def most_mean_kw(self, products: int) -> float:
        """Return the most that the mean of the up and down offers can be."""
        most_kw = self.most_regulation_kw()
        if products > 1:
            bases_kw = np.linspace(*self.base_range_kw(np.zeros((2, len(most_kw)))), 9)
            most_kw = np.maximum(most_kw, self.shares_at_kw(bases_kw).mean(axis=0).max(axis=0))
        return most_kw.sum()


def steady_power_kw(change_kwh: np.ndarray, efficiency: float) -> np.ndarray:
    """Return the power at the plug that changes a battery by `change_kwh` in an hour."""
    return np.where(change_kwh > 0, change_kwh / efficiency, change_kwh * efficiency)


def find_flexibility(
    cars: Cars,
    promise: Promise,
    energy_kwh: np.ndarray,
    hour: int,
    settings: SiteSettings,
    caution: Caution | None = None,
) -> Flexibility:
    eta, floors_kwh = settings.efficiency, promise.floors_kwh
    is_controlled = cars.is_usable(hour) & cars.is_seen
    uptake = np.ones(len(cars))
    if caution:
        is_controlled, uptake = is_controlled & ~caution.is_released(cars, hour), caution.uptake
    to_floor_kw = steady_power_kw(promise.floor_at(cars, hour, energy_kwh) - energy_kwh, eta)
    charge_kw = grant_power_kw(
        cars, promise, energy_kwh, hour, is_controlled, cars.charge_kw * is_controlled, settings
    )
    feeding = Wiring.of(settings.all_circuits(is_feeding=True), cars.charger_id)
    discharge_kw = feeding.evenly(cars.discharge_kw * is_controlled)[is_controlled]
    middle_kwh = (floors_kwh[:, min(hour + 1, HOURS[-1])] + cars.capacity_kwh) / 2
    return Flexibility(
        cars.vehicle_id[is_controlled],
        charge_kw[is_controlled],
        discharge_kw,
        np.where(to_floor_kw > 0, to_floor_kw / uptake.clip(1e-3), to_floor_kw)[is_controlled],
        steady_power_kw(cars.capacity_kwh - energy_kwh, eta)[is_controlled],
        steady_power_kw(middle_kwh - energy_kwh, eta)[is_controlled],
        np.where(cars.discharge_kw > 0, np.inf, (cars.wanted_kwh - energy_kwh).clip(0) / eta)[is_controlled],
        uptake[is_controlled],
        np.minimum(settings.least_power_kw, charge_kw[is_controlled])
        * (cars.discharge_kw[is_controlled] == 0),
        settings.headroom_hours,
    )


def grant_power_kw(
    cars: Cars,
    promise: Promise,
    energy_kwh: np.ndarray,
    hour: int,
    is_controlled: np.ndarray,
    peak_kw: np.ndarray,
    settings: SiteSettings,
) -> np.ndarray:
    """Share out the circuits' limits. The result is the most that each car may draw at any moment.

    Floors come first, then cars that charge as usual, then the `peak_kw` of cars that follow a set-point.
    """
    eta = settings.efficiency
    owed_kw = power_to_reach_kw(cars, promise.floors_kwh[:, hour] - energy_kwh, hour, eta)
    usual_kw = power_to_reach_kw(cars, cars.wanted_kwh - energy_kwh, hour, eta)
    asked_kw = np.maximum(owed_kw, np.where(is_controlled, np.minimum(peak_kw, cars.charge_kw), usual_kw))
    wiring = Wiring.of(settings.all_circuits(), cars.charger_id)
    if not (len(wiring) and wiring.is_passed_by(asked_kw).any()):
        return asked_kw
    granted_kw = least_slack_first(cars, energy_kwh, hour, owed_kw, wiring, eta)
    more_kw = (asked_kw - granted_kw) * ~is_controlled
    granted_kw = granted_kw + least_slack_first(cars, energy_kwh, hour, more_kw, wiring.less(granted_kw), eta)
    return granted_kw + wiring.less(granted_kw).evenly((asked_kw - granted_kw) * is_controlled)


def dispatch(
    flexibility: Flexibility,
    base_mw: float,
    offers_mw: np.ndarray,
    most_mw: np.ndarray,
    settings: SiteSettings,
) -> tuple[SetPoints, np.ndarray]:
    """Come as near the model's answer as the cars allow. The sums of the result are the bid.

    `offers_mw` is that answer by product. Offers that are apart may grow to `most_mw`, at the same energy.
    Also return each product's offer in kW, as it was before it was rounded.
    """

    def shared_kw(wanted_kw: float, room_kw: np.ndarray) -> np.ndarray:
        offer_kw = float(offer_mw(min(wanted_kw, room_kw.sum()) / 1000, settings)) * 1000
        return room_kw * (offer_kw / room_kw.sum() if offer_kw > 0 else 0)

    net_kw = 1000 * (base_mw - _forgone(offers_mw))
    if len(offers_mw) == 1:
        preferred_kw = flexibility.to_middle_kw
        wanted_kw = 1000 * offers_mw
        shares_kw = np.tile(shared_kw(wanted_kw[0], flexibility.most_regulation_kw()), (2, 1))
    else:
        preferred_kw = _bases_apart_kw(flexibility, net_kw, 1000 * offers_mw, 1000 * most_mw)
        room_kw = flexibility.shares_at_kw(preferred_kw)
        wanted_kw = np.minimum(1000 * most_mw, room_kw.sum(axis=1))
        # What is offered both ways is shared out first, so that the cars' smaller shares add up to it.
        both_kw, larger = shared_kw(wanted_kw.min(), room_kw.min(axis=0)), wanted_kw.argmax()
        wanted_kw[1 - larger] = min(wanted_kw.min(), room_kw.min(axis=0).sum())
        shares_kw = np.tile(both_kw, (2, 1))
        shares_kw[larger] += shared_kw(wanted_kw[larger] - both_kw.sum(), room_kw[larger] - both_kw)
    low_kw, high_kw = flexibility.base_range_kw(shares_kw)
    high_kw = flexibility.useful_kw.clip(low_kw, high_kw)
    base_kw = _level(preferred_kw, low_kw, high_kw, net_kw + _forgone(shares_kw.sum(axis=1)))
    # What a charger cannot give becomes nothing; or its least, if the car's floor needs some.
    is_too_low = (base_kw > 0) & (base_kw < flexibility.least_kw)
    base_kw = np.where(is_too_low, flexibility.least_kw * (low_kw > 0), base_kw)
    return SetPoints(flexibility.vehicle_id, base_kw, shares_kw), wanted_kw


def _forgone(offers: np.ndarray) -> float:
    """Return how much less than their base point offers are expected to draw, in their own unit."""
    return _ONE_SIDED_HOURS * (offers[0] - offers[-1])


def _bases_apart_kw(
    cars: Flexibility, net_kw: float, offers_kw: np.ndarray, most_kw: np.ndarray
) -> np.ndarray:
    """Return base points that leave room for offers of up to `most_kw`, and with them draw `net_kw`."""
    two_way_kw = cars.most_regulation_kw()
    reserves_kw = (
        cars.headroom_hours * two_way_kw * (offers_kw[:, None] / max(two_way_kw.sum(), 1e-9)).clip(max=1)
    )
    low_kw, high_kw = cars.base_range_kw(np.zeros_like(reserves_kw))
    high_kw = (cars.to_full_kw - reserves_kw[1]).clip(low_kw, high_kw)
    low_kw = (cars.to_floor_kw + reserves_kw[0]).clip(low_kw, high_kw)
    # At `even_kw` a car's two shares are equal. A car that leans against the others wastes its larger one.
    even_kw = ((cars.charge_kw - cars.discharge_kw + cars.least_kw) / 2).clip(low_kw, high_kw)
    total_kw = net_kw + _forgone(offers_kw)
    for _ in range(_ROUNDS):
        bounds_kw = (even_kw, high_kw) if total_kw > even_kw.sum() else (low_kw, even_kw)
        bases_kw = _level(2 * cars.to_middle_kw, *bounds_kw, total_kw)
        bases_kw = np.where(bases_kw > 0, np.maximum(bases_kw, cars.least_kw), bases_kw)
        total_kw = net_kw + _forgone(np.minimum(most_kw, cars.shares_at_kw(bases_kw).sum(axis=1)))
    return bases_kw


def _level(preferred_kw: np.ndarray, low_kw: np.ndarray, high_kw: np.ndarray, total_kw: float) -> np.ndarray:
    """Move every preferred power by one amount, within its own bounds, until they add up to `total_kw`."""
    if not len(preferred_kw):
        return preferred_kw
    # The sum is piecewise linear in that amount, with a corner wherever a car meets a bound.
    corners = np.concatenate([low_kw - preferred_kw, high_kw - preferred_kw])
    order = np.argsort(corners, kind="stable")
    cars_moving = np.repeat([1, -1], len(low_kw))[order].cumsum()[:-1]
    totals_kw = low_kw.sum() + np.append(0, (cars_moving * np.diff(corners[order])).cumsum())
    return (preferred_kw + np.interp(total_kw, totals_kw, corners[order])).clip(low_kw, high_kw)
