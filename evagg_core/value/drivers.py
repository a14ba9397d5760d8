"""The two streams that are owed to drivers."""

import numpy as np

from evagg_core.bidding.coefficients import Terms
from evagg_core.clock import DAY_HOURS
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import Cars
from evagg_core.value.stream import Booking, Delivery, Outlook, Pay, ValueStream

_MOST_PAY = 2  # times the notice's rate


class Wear(ValueStream):
    """The cost of each MWh that is drawn from the batteries."""

    def terms(self, outlook: Outlook) -> Terms:
        return Terms(throughput_usd_mwh=self.settings.wear_usd_mwh)

    def settle(self, delivery: Delivery) -> Booking:
        return Booking({"wear_usd": delivery.each("throughput_mwh") * self.settings.wear_usd_mwh})


class Rewards(ValueStream):
    """What drivers are paid for an active day: the fixed and per-car rewards, and the incentive."""

    def terms(self, outlook: Outlook) -> Terms:
        if outlook.incentives_usd is None or not outlook.cars:
            return Terms()
        reward_usd = _chosen_reward_usd(self.settings, outlook.cars)
        if reward_usd is None:
            reward_usd = outlook.usd_per_car * outlook.cars
        return Terms(rewards_usd=reward_usd + outlook.incentives_usd)

    def settle(self, delivery: Delivery) -> Booking:
        if delivery.incentive_usd is None:
            return Booking()
        cars = delivery.lot.cars
        rewards_usd, paid = np.zeros(len(cars)), cars[cars.is_paid]
        rewards_usd[cars.is_paid] = split_rewards(paid, delivery.incentive_usd, delivery.pay, self.settings)
        return Booking(rewards_usd=rewards_usd)


def usd_per_hour(rewards_usd: float, cars: Cars) -> float:
    """Return what an hour plugged in pays, if these cars share the rewards."""
    return round(rewards_usd / float(_plugged_h(cars).sum()), 4) if len(cars) else 0.0


def split_rewards(cars: Cars, incentive_usd: float, pay: Pay, settings: SiteSettings) -> np.ndarray:
    """Give each car the per-car reward, and the rest by its hours plugged in, up to twice the notice's rate.

    Amounts are whole cents. Leftover cents go to the largest remainders, then by vehicle id.
    """
    if not len(cars):
        return np.zeros(0)
    firsts = np.unique(cars.vehicle_id.astype(str), return_index=True)[1]  # a car that returns is one car
    reward_usd = _chosen_reward_usd(settings, len(firsts))
    total_cents = round(100 * (pay.rewards_usd if reward_usd is None else reward_usd + incentive_usd))
    own_cents, hours = np.zeros(len(cars)), _plugged_h(cars)
    own_cents[firsts] = 100 * (settings.reward_per_car_usd or 0.0)
    exact_cents = own_cents + (total_cents - own_cents.sum()) * hours / hours.sum()
    cents = np.floor(exact_cents + 1e-9).clip(0)
    by_remainder = np.lexsort((cars.vehicle_id.astype(str), (cents - exact_cents).round(6)))
    cents[by_remainder[: total_cents - int(cents.sum())]] += 1
    if pay.usd_per_hour is not None:
        cents = np.minimum(cents, np.floor(own_cents + 100 * _MOST_PAY * pay.usd_per_hour * hours + 1e-6))
    return cents / 100


def _chosen_reward_usd(settings: SiteSettings, cars: int) -> float | None:
    """Return a day's rewards before any incentive, or None if the site has set neither."""
    if settings.fixed_reward_usd is None and settings.reward_per_car_usd is None:
        return None
    return (settings.fixed_reward_usd or 0.0) + cars * (settings.reward_per_car_usd or 0.0)


def _plugged_h(cars: Cars) -> np.ndarray:
    return np.maximum(cars.left_h.clip(max=DAY_HOURS) - cars.arrival_h.clip(0), 1e-9)
