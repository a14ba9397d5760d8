"""Who really comes on a day, and how much of that can be seen at a given moment."""

import hashlib
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import Cars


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

    def seen_at(self, now_h: float) -> Cars:
        """Return the cars that have come, and those of the plan that may still come."""
        if self.is_certain:
            return self.expected
        here = self.actual[self.actual.arrival_h <= now_h]
        here = replace(here, left_h=np.where(here.left_h <= now_h, here.left_h, here.departure_h))
        names, expected = set(here.vehicle_id), self.expected
        awaited = expected[np.array([name not in names for name in expected.vehicle_id], dtype=bool)]
        due = awaited[awaited.arrival_h > now_h]
        if not self.has_own_ids:
            # Each car under a new name is the earliest of the plan's that has not been seen.
            strangers = len(set(here.vehicle_id[here.arrival_h >= 0]) - set(expected.vehicle_id))
            due = due[np.argsort(due.arrival_h, kind="stable")[max(0, strangers - len(awaited) + len(due)) :]]
        return here + replace(due, is_seen=np.zeros(len(due), dtype=bool))


def with_surprises(cars: Cars, settings: SiteSettings, site: str, day: date) -> Cars:
    """Draw a day that differs from the plan. The draw depends only on the seed, the site and the day."""
    site_number = int.from_bytes(hashlib.sha256(site.encode()).digest()[:4])
    rng = np.random.default_rng([settings.seed, site_number, day.toordinal()])
    no_show, extra = rng.random((2, len(cars)))
    visitors = cars[extra < settings.extra_car_rate]
    names = np.array([f"{name}+extra" for name in visitors.vehicle_id], dtype=object)
    came = cars[no_show >= settings.no_show_rate] + replace(visitors, vehicle_id=names)

    early, stayed_share = rng.random((2, len(came)))
    cut_short_h = came.arrival_h + stayed_share * (came.departure_h - came.arrival_h)
    error_kwh = rng.standard_normal(len(came)) * settings.arrival_soc_sd_pct / 100 * came.capacity_kwh
    return replace(
        came,
        left_h=np.where(early < settings.early_leave_rate, cut_short_h, came.left_h),
        arrival_kwh=(arrival_kwh := (came.arrival_kwh + error_kwh).clip(0, came.capacity_kwh)),
        came_kwh=arrival_kwh,
    )
