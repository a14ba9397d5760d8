"""The cars of one day, as parallel arrays. Times are hours on the day's Eastern clock."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from evagg_core.clock import DAY_HOURS

HOURS = np.arange(DAY_HOURS)


@dataclass(frozen=True, eq=False)
class Cars:
    vehicle_id: np.ndarray
    arrival_h: np.ndarray
    departure_h: np.ndarray  # as the driver declared it
    left_h: np.ndarray  # as it happened; never later
    arrival_kwh: np.ndarray
    wanted_kwh: np.ndarray
    capacity_kwh: np.ndarray
    floor_kwh: np.ndarray
    charge_kw: np.ndarray
    discharge_kw: np.ndarray
    is_seen: np.ndarray  # False for a car that is only expected, and so can be given no set-point

    def __len__(self) -> int:
        return len(self.vehicle_id)

    def __getitem__(self, which: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    @cached_property
    def first_hour(self) -> np.ndarray:
        """The first hour in which a car can be used: the one after it arrives."""
        return np.floor(self.arrival_h).astype(int) + 1

    @cached_property
    def last_hour(self) -> np.ndarray:
        """The last: the one before it leaves."""
        return np.floor(self.left_h).astype(int) - 1

    @cached_property
    def presence(self) -> np.ndarray:
        """The share of each hour for which each car is plugged in, shaped (car, hour)."""
        return self.share_of_hours_until(self.left_h)

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.vehicle_id)}

    def share_of_hours_until(self, end_h: np.ndarray) -> np.ndarray:
        return (np.minimum(end_h[:, None], HOURS + 1) - np.maximum(self.arrival_h[:, None], HOURS)).clip(0)

    def is_usable(self, hour: int) -> np.ndarray:
        return (self.first_hour <= hour) & (hour <= self.last_hour)
