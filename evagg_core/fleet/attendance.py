"""Who really comes on a day, and how much of that can be seen at a given moment."""

import hashlib
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from evagg_core.clock import DAY_HOURS, HOUR, local_time
from evagg_core.fleet.cars import Cars
from evagg_core.fleet.fleet import to_cars
from evagg_core.settings import SiteSettings


@dataclass(frozen=True)
class Attendance:
    """`actual` is `expected` itself when the day is taken to go as planned."""

    expected: Cars
    actual: Cars

    @property
    def is_certain(self) -> bool:
        return self.actual is self.expected

    def seen_at(self, now_h: float) -> Cars:
        """Return the cars that have come, and those of the plan that may still come."""
        if self.is_certain:
            return self.expected
        here = self.actual[self.actual.arrival_h <= now_h]
        here = replace(here, left_h=np.where(here.left_h <= now_h, here.left_h, here.departure_h))
        is_here = np.array([name in here.position for name in self.expected.vehicle_id], dtype=bool)
        due = self.expected[(self.expected.arrival_h > now_h) & ~is_here]
        return here + replace(due, is_seen=np.zeros(len(due), dtype=bool))


def observed_cars(reports: pd.DataFrame, day: date) -> Cars:
    """Return the cars in rows of `observed_cars`, each as last reported. A day's books end at midnight."""
    rows = reports.sort_values(["vehicle_id", "revision"]).drop_duplicates("vehicle_id", keep="last")
    arrival_h, departure_h, left_h = (
        ((rows[name] - local_time(day)) / HOUR).clip(0, DAY_HOURS).to_numpy(dtype=float)
        for name in ("arrival_utc", "departure_utc", "left_utc")
    )
    cars = to_cars(
        rows.assign(arrival_hour=arrival_h, departure_hour=departure_h, arrival_minute=0, departure_minute=0)
    )
    return replace(cars, left_h=np.fmin(left_h, departure_h))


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
        arrival_kwh=(came.arrival_kwh + error_kwh).clip(0, came.capacity_kwh),
    )
