"""What each driver left with, against what they asked for."""

from dataclasses import dataclass

import numpy as np

from evagg_core.clock import DAY_HOURS
from evagg_core.stays.cars import Cars

_ROUNDING_KWH = 1e-6


@dataclass(frozen=True)
class Shortfalls:
    """The wanted energy that each stay did not get, by cause."""

    out_of_reach_kwh: np.ndarray
    left_early_kwh: np.ndarray
    avoidable_kwh: np.ndarray
    under_plain_kwh: np.ndarray  # at the plug, for any cause, once the stay has ended
    under_unlimited_kwh: np.ndarray  # likewise, what the site's limits took from it besides


@dataclass(frozen=True)
class Departures:
    """How each of a day's stays ended."""

    cars: Cars
    final_kwh: np.ndarray
    shortfalls: Shortfalls
    rewards_usd: np.ndarray
    held_back_kwh: np.ndarray


def split_shortfall(
    cars: Cars,
    final_kwh: np.ndarray,
    due_kwh: np.ndarray,
    plain_kwh: np.ndarray,
    unlimited_kwh: np.ndarray,
    efficiency: float,
    day_hours: int = DAY_HOURS,
) -> Shortfalls:
    """Split what each car lacks by cause.

    `due_kwh` is what plain charging would have given it from the day's start, `plain_kwh` the same from
    plug-in, and `unlimited_kwh` that with no site's limit.
    """
    lacking_kwh = _noticeable(cars.wanted_kwh - final_kwh)
    # A car that stays the night can lack only what was due by midnight.
    lacking_kwh = np.where(cars.left_h > day_hours, _noticeable(due_kwh - final_kwh), lacking_kwh)
    departure_h = np.where(cars.is_sure, cars.departure_h, cars.declared_h)
    is_early = (cars.left_h < departure_h) & (cars.left_h <= day_hours)
    declared_h = departure_h - cars.arrival_h.clip(0)
    in_declared_stay_kwh = cars.arrival_kwh + efficiency * cars.charge_kw * declared_h
    reachable_kwh = np.where(is_early, in_declared_stay_kwh, due_kwh)
    out_of_reach_kwh = np.minimum(lacking_kwh, _noticeable(cars.wanted_kwh - reachable_kwh))
    out_of_reach_kwh *= cars.left_h <= day_hours
    rest_kwh = _noticeable(lacking_kwh - out_of_reach_kwh)
    # Plain charging would have begun the day with more, which tells if it had no time to spare.
    ahead_kwh = cars.unlimited_kwh(0, efficiency) - cars.held_back_kwh - cars.arrival_kwh
    is_pressed = due_kwh > cars.arrival_kwh + efficiency * cars.charge_kw * cars.left_h - 1
    plain_kwh = np.maximum(plain_kwh, due_kwh + ahead_kwh.clip(0) * is_pressed).clip(max=cars.wanted_kwh)
    gaps_kwh = np.array([plain_kwh - final_kwh, unlimited_kwh - np.maximum(plain_kwh, final_kwh)])
    at_plug_kwh = _noticeable(gaps_kwh) / efficiency * (cars.left_h <= day_hours)
    return Shortfalls(out_of_reach_kwh, rest_kwh * is_early, rest_kwh * ~is_early, *at_plug_kwh)


def _noticeable(kwh: np.ndarray) -> np.ndarray:
    return np.where(kwh > _ROUNDING_KWH, kwh, 0.0)
