"""The two streams that are owed to drivers."""

import numpy as np

from evagg_core.bidding.coefficients import Terms
from evagg_core.clock import DAY_HOURS
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import Cars
from evagg_core.value.stream import Booking, Delivery, Outlook, ValueStream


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
        return Terms(rewards_usd=self.settings.base_reward_usd(outlook.cars) + outlook.incentives_usd)

    def settle(self, delivery: Delivery) -> Booking:
        if delivery.incentive_usd is None:
            return Booking()
        return Booking(rewards_usd=split_rewards(delivery.lot.cars, delivery.incentive_usd, self.settings))


def split_rewards(cars: Cars, incentive_usd: float, settings: SiteSettings) -> np.ndarray:
    """Give each car the per-car reward, and the rest in proportion to its hours plugged in.

    Amounts are whole cents. Leftover cents go to the largest remainders, then by vehicle id.
    """
    if not len(cars):
        return np.zeros(0)
    firsts = np.unique(cars.vehicle_id.astype(str), return_index=True)[1]  # a car that returns is one car
    total_cents = round(100 * (settings.base_reward_usd(len(firsts)) + incentive_usd))
    own_cents = 100 * (settings.reward_per_car_usd or 0.0)
    hours = np.maximum(cars.left_h.clip(max=DAY_HOURS) - cars.arrival_h.clip(0), 1e-9)
    exact_cents = (total_cents - own_cents * len(firsts)) * hours / hours.sum()
    exact_cents[firsts] += own_cents
    cents = np.floor(exact_cents + 1e-9).clip(0)
    by_remainder = np.lexsort((cars.vehicle_id.astype(str), (cents - exact_cents).round(6)))
    cents[by_remainder[: total_cents - int(cents.sum())]] += 1
    return cents / 100
