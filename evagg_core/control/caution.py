"""How far to count on cars whose meters have not shown that they take all that they are given."""

from dataclasses import dataclass

import numpy as np

from evagg_core.stays.cars import Cars

_TRUSTED_UPTAKE = 0.98
_TRUSTED_KWH, _TELLING_KWH = 10.0, 0.5  # over less than the first, a charge in whole percent hides a loss
_STRAYED_KWH = 1.0  # more than two roundings of a charge
_UNTRIED_UPTAKE = 0.9
_SPARE_H = 2.0  # time to notice a car that has stopped, and for it to catch up
_RELEASE_H = 1.0  # a charger left to itself sees the battery, which a bid made beforehand cannot
_TAPER_FROM, _TAPERED_PACE = 0.8, 0.4  # a typical battery above 80% takes under half its power


@dataclass(frozen=True)
class Caution:
    """What the meters have shown of each car's pace."""

    uptake: np.ndarray  # the share of its power that each car is counted on to take
    is_doubted: np.ndarray

    @classmethod
    def of(cls, is_measured: np.ndarray, gains_kwh: np.ndarray) -> "Caution":
        """`gains_kwh` is shaped (hour, 2, car): what each battery was given, and what it took."""
        # A car that took more than it was given has missed its set-point, which shows nothing of its pace.
        has_strayed = gains_kwh[:, 1] > gains_kwh[:, 0] + _STRAYED_KWH
        gains_kwh = gains_kwh * ~has_strayed[:, None]
        given_kwh, taken_kwh = gains_kwh.sum(axis=0)
        uptake = np.divide(
            taken_kwh, given_kwh, out=np.full(len(given_kwh), _UNTRIED_UPTAKE), where=given_kwh > 0
        )
        latest = uptake.copy()
        for hour_given_kwh, hour_taken_kwh in gains_kwh:
            np.divide(hour_taken_kwh, hour_given_kwh, out=latest, where=hour_given_kwh > _TELLING_KWH)
        uptake = np.minimum(uptake, latest).clip(0, 1)
        is_proven = (uptake >= _TRUSTED_UPTAKE) & (given_kwh >= _TRUSTED_KWH) & ~has_strayed[-1:].any(axis=0)
        is_doubted = is_measured & ~is_proven
        return cls(np.where(is_doubted, uptake, 1.0), is_doubted)

    @property
    def spare_h(self) -> np.ndarray:
        return _SPARE_H * self.is_doubted

    def is_released(self, cars: Cars, hour: int) -> np.ndarray:
        """Say which cars are so near their departure that they are left to charge as usual."""
        return self.is_doubted & (hour + 1 > cars.departure_h - _RELEASE_H)

    def gainable_kwh(self, cars: Cars, goal_kwh: np.ndarray, given_kwh: np.ndarray) -> np.ndarray:
        """Return how far below its goal each car can start, if it is then given this much; by hour."""
        slow_kwh = (self.is_doubted & cars.has_soc) * (goal_kwh - _TAPER_FROM * cars.capacity_kwh).clip(0)
        taken_kwh = self.uptake[:, None] * given_kwh
        return np.maximum(
            _TAPERED_PACE * taken_kwh, taken_kwh - (slow_kwh * (1 / _TAPERED_PACE - 1))[:, None]
        )
