"""What each driver got: energy against their request, and a share of the day's rewards."""

from dataclasses import dataclass

import numpy as np

from evagg_core.clock import DAY_HOURS
from evagg_core.fleet.cars import Cars
from evagg_core.settings import SiteSettings

_ROUNDING_KWH = 1e-6


@dataclass(frozen=True)
class Shortfalls:
    out_of_reach_kwh: np.ndarray
    left_early_kwh: np.ndarray
    avoidable_kwh: np.ndarray


def split_shortfall(
    cars: Cars, final_kwh: np.ndarray, due_kwh: np.ndarray, efficiency: float, day_hours: int = DAY_HOURS
) -> Shortfalls:
    """Split what each car lacks by cause. `due_kwh` is what plain charging would have given it."""
    lacking_kwh = _noticeable(cars.wanted_kwh - final_kwh)
    # A car that stays the night can lack only what was due by midnight.
    lacking_kwh = np.where(cars.left_h > day_hours, _noticeable(due_kwh - final_kwh), lacking_kwh)
    is_early = (cars.left_h < cars.departure_h) & (cars.left_h <= day_hours)
    declared_h = cars.departure_h - cars.arrival_h.clip(0)
    in_declared_stay_kwh = cars.arrival_kwh + efficiency * cars.charge_kw * declared_h
    reachable_kwh = np.where(is_early, in_declared_stay_kwh, due_kwh)
    out_of_reach_kwh = np.minimum(lacking_kwh, _noticeable(cars.wanted_kwh - reachable_kwh))
    out_of_reach_kwh *= cars.left_h <= day_hours
    rest_kwh = _noticeable(lacking_kwh - out_of_reach_kwh)
    return Shortfalls(out_of_reach_kwh, rest_kwh * is_early, rest_kwh * ~is_early)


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


def share_out(
    cars: Cars, owed_kwh: np.ndarray, last_hour: np.ndarray, surplus_kwh: dict[int, float]
) -> np.ndarray:
    """Return each car's final energy when a pool hands each hour's leavers `surplus_kwh` beyond their due."""
    final_kwh = owed_kwh.copy()
    for hour, surplus in surplus_kwh.items():
        weights = (cars.capacity_kwh - owed_kwh if surplus > 0 else owed_kwh) * (last_hour == hour)
        if weights.sum() > 0:
            final_kwh += weights * np.clip(surplus / weights.sum(), -1, 1)
    return final_kwh


def _noticeable(kwh: np.ndarray) -> np.ndarray:
    return np.where(kwh > _ROUNDING_KWH, kwh, 0.0)
