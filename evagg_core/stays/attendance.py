"""Who really comes on a day, and how much of that can be seen at a given moment."""

import hashlib
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import Cars

_FULL_KWH = 0.05


@dataclass(frozen=True)
class Attendance:
    """The cars that were expected on a day, and those that came.

    `actual` is `expected` itself when the day is taken to go as planned.
    """

    expected: Cars
    actual: Cars
    has_own_ids: bool = True  # False if a car may be one of the plan's under another name

    @property
    def is_certain(self) -> bool:
        return self.actual is self.expected

    def after(self, before: Cars, day_hours: int) -> "Attendance":
        """Return it with those of the day before's cars that stay past midnight."""
        staying = before[before.left_h > day_hours].later_by(-day_hours)
        expected = staying + self.expected
        return replace(self, expected=expected, actual=expected if self.is_certain else staying + self.actual)

    def seen_at(self, now_h: float, held_kwh: np.ndarray | None = None) -> Cars:
        """Return the cars that have come, as a charger sees them, and the plan's that may still come."""
        if self.is_certain:
            return self.expected
        here = as_seen(self.actual, now_h, held_kwh)
        names, expected = set(here.vehicle_id), self.expected
        awaited = expected[np.array([name not in names for name in expected.vehicle_id], dtype=bool)]
        due = awaited[awaited.arrival_h > now_h]
        if not self.has_own_ids:
            # Each car under a new name is the earliest of the plan's that has not been seen.
            strangers = len(set(here.vehicle_id[here.arrival_h >= 0]) - set(expected.vehicle_id))
            early = max(0, strangers - (len(awaited) - len(due)))  # those that no overdue car accounts for
            due = due[np.argsort(due.arrival_h, kind="stable")[early:]]
        return here + replace(due, is_seen=np.zeros(len(due), dtype=bool))


def as_seen(cars: Cars, now_h: float, held_kwh: np.ndarray | None = None) -> Cars:
    """Return the cars that have come by `now_h`, with nothing in them that a charger could not know.

    `held_kwh` is what each battery holds by now. An uncertain car's need shows only when it stops drawing.
    """
    held_kwh = cars.arrival_kwh if held_kwh is None else held_kwh
    is_over = (held_kwh >= cars.wanted_kwh - _FULL_KWH) | (cars.left_h <= now_h)
    planned_kwh = np.where(is_over, held_kwh, np.maximum(cars.planned_kwh, held_kwh + _FULL_KWH))
    seen = replace(
        cars,
        left_h=np.where(cars.left_h <= now_h, cars.left_h, cars.departure_h),
        planned_kwh=np.where(cars.is_sure, cars.planned_kwh, planned_kwh),
        forecast=np.where(is_over, np.array(None), cars.forecast),
    )
    return seen.as_planned()[cars.arrival_h <= now_h]


def with_surprises(cars: Cars, settings: SiteSettings, site: str, day: date) -> Cars:
    """Draw a day that differs from the plan. The draw depends only on the seed, the site and the day."""
    site_number = int.from_bytes(hashlib.sha256(site.encode()).digest()[:4])
    rng = np.random.default_rng([settings.seed, site_number, day.toordinal()])
    no_show, extra = rng.random((2, len(cars)))
    visitors = cars[extra < settings.extra_car_rate]
    names = np.array([f"{name}+extra" for name in visitors.vehicle_id], dtype=object)
    came = cars[no_show >= settings.no_show_rate] + replace(visitors, vehicle_id=names)

    early, stayed_share = rng.random((2, len(came)))
    cut_short_h = came.arrival_h + stayed_share * (came.left_h - came.arrival_h)
    left_h = np.where(early < settings.early_leave_rate, cut_short_h, came.left_h)
    error_share = rng.standard_normal(len(came)) * settings.arrival_soc_sd_pct / 100 * came.is_sure
    arrival_kwh = (came.arrival_kwh + error_share * came.capacity_kwh).clip(0, came.capacity_kwh)
    return replace(came, left_h=left_h, arrival_kwh=arrival_kwh, came_kwh=arrival_kwh)
