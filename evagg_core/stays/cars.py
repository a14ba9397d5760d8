"""The cars of one day, as parallel arrays. Each is one stay, timed in hours from the day's midnight."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from functools import cached_property
from operator import attrgetter
from typing import Self

import numpy as np

from evagg_core.clock import DAY_HOURS

HOURS = np.arange(DAY_HOURS)


@dataclass(frozen=True, eq=False)
class Cars:
    """Some stays of one day, with an entry for each in every array."""

    vehicle_id: np.ndarray
    arrival_h: np.ndarray
    departure_h: np.ndarray  # as it is planned on: the driver's word, or else a cautious forecast
    left_h: np.ndarray  # as it happened, which may be sooner or later
    arrival_kwh: np.ndarray  # or at midnight, for a car that came on an earlier day
    wanted_kwh: np.ndarray
    capacity_kwh: np.ndarray
    floor_kwh: np.ndarray
    charge_kw: np.ndarray
    discharge_kw: np.ndarray
    is_seen: np.ndarray  # False for a car that is only expected, and so can be given no set-point
    came_kwh: np.ndarray  # when it plugged in
    held_back_kwh: np.ndarray  # how far the site's limits had put plain charging behind, by midnight
    has_soc: np.ndarray  # False if its battery is only the energy that its driver asked for
    planned_kwh: np.ndarray  # what it is planned to leave with; `wanted_kwh`, unless that is not known
    driver_id: np.ndarray
    charger_id: np.ndarray  # "" if it is not known
    is_paid: np.ndarray  # False if it earns no reward, as with a card that the gateway does not know
    basis: np.ndarray  # of `departure_h` and `planned_kwh`; "" where the driver's wish is known for sure
    declared_h: np.ndarray  # the departure that the driver declared, or NaN
    declared_kwh: np.ndarray  # and the energy at the plug
    forecast: np.ndarray  # a function that makes its StayForecast, or None where the wish is known

    @classmethod
    def joined(cls, parts: Collection[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*map(_arrays_of, parts), strict=True)))

    def __len__(self) -> int:
        return len(self.vehicle_id)

    def __getitem__(self, which: np.ndarray | slice) -> Self:
        return type(self)(*[each[which] for each in _arrays_of(self)])

    def __add__(self, other: Self) -> Self:
        return self.joined((self, other))

    def later_by(self, hours: np.ndarray | float) -> Self:
        times = ("arrival_h", "departure_h", "left_h", "declared_h")
        return replace(self, **{name: getattr(self, name) + hours for name in times})

    @cached_property
    def is_sure(self) -> np.ndarray:
        """Whether each driver's departure and need are known at plug-in."""
        return (self.basis == "") | (self.basis == "listed")

    def has_begun_today(self, midnight_h: float) -> np.ndarray:
        """A log's row that starts at the site's own midnight, `midnight_h`, carries on the day before's."""
        is_session = np.array([str(name).startswith("session") for name in self.vehicle_id], dtype=bool)
        return (self.arrival_h >= 0) & ~(is_session & (self.arrival_h == midnight_h))

    def unlimited_kwh(self, until_h: float, efficiency: float) -> np.ndarray:
        """Return what each car would hold by then, at full power from plug-in and with no site's limit."""
        gains_kwh = efficiency * self.charge_kw * (np.minimum(self.left_h, until_h) - self.arrival_h).clip(0)
        return np.minimum(self.came_kwh + gains_kwh, self.wanted_kwh)

    def as_planned(self) -> Self:
        """Return the cars with what is planned for each in place of what it will prove to take."""
        return replace(
            self,
            wanted_kwh=self.planned_kwh,
            capacity_kwh=np.where(self.is_sure, self.capacity_kwh, self.planned_kwh),
        )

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

    def presence_in(self, hour: int) -> np.ndarray:
        return (np.minimum(self.left_h, hour + 1) - np.maximum(self.arrival_h, hour)).clip(0)

    def drained_at_most(self, points_pct: float | None) -> Self:
        if points_pct is None:
            return self
        least_kwh = self.came_kwh - points_pct / 100 * self.capacity_kwh
        return replace(self, floor_kwh=np.maximum(self.floor_kwh, least_kwh))

    def share_of_hours_until(self, end_h: np.ndarray) -> np.ndarray:
        return (np.minimum(end_h[:, None], HOURS + 1) - np.maximum(self.arrival_h[:, None], HOURS)).clip(0)

    def is_usable(self, hour: int) -> np.ndarray:
        return (self.first_hour <= hour) & (hour <= self.last_hour)


_arrays_of = attrgetter(*(field.name for field in fields(Cars)))


@dataclass(frozen=True)
class CarHour:
    """What each of the day's cars did in one hour."""

    energy_kwh: np.ndarray  # at the hour's end
    drawn_kwh: np.ndarray
    fed_kwh: np.ndarray
    peak_draw_kw: np.ndarray  # the most it could have drawn at any moment
    peak_feed_kw: np.ndarray
    performed_kw: np.ndarray  # regulation up and down, by the hourly formula
    is_controlled: np.ndarray  # by a set-point or a budget
    response_kw: np.ndarray | None  # at each sample, if there were samples; positive is injecting
