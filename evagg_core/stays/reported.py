"""Turn reports, which may come twice, late and in any order, into stays."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from datetime import date
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR, local_day, local_time
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import Cars
from evagg_core.stays.fleet import OPTIONAL_COLUMNS, RECENT_DAYS, REQUIRED_COLUMNS, Fleet, mean_fleet, to_cars

Stay = dict[Hashable, Any]
Carried = Mapping[tuple[str, int], float]  # a battery's kWh at midnight, by vehicle and second of arrival

LONGEST_STAY = 15 * DAY
_LEAST_DAYS_OF_HISTORY = 3
_CORRECTION = HOUR  # an arrival that moves further than this is a return, whose leaving went unreported


def later_of(one: Stay, other: Stay) -> Stay:
    """Return the later report of one stay: `other`, unless both say when they were made. Leaving is final."""
    earlier, later = (other, one) if other["reported_utc"] < one["reported_utc"] else (one, other)
    return later | ({"left_utc": earlier["left_utc"]} if pd.isna(later["left_utc"]) else {})


def merge_stays(reports: pd.DataFrame) -> list[Stay]:
    """`reports` are rows of `observed_cars`, in any revision. Each stay also gets the time of its `end`."""
    stays: list[Stay] = []
    rows = reports.sort_values(["vehicle_id", "arrival_utc", "revision"])
    latest = rows.drop_duplicates(["vehicle_id", "arrival_utc"], keep="last").to_dict("records")
    for _, own in groupby(latest, lambda row: row["vehicle_id"]):
        before = None
        for stay in own:
            if before and stay["arrival_utc"] < before["end"]:
                if stay["arrival_utc"] - before["arrival_utc"] <= _CORRECTION:
                    stay = later_of(*sorted([stays.pop(), stay], key=lambda row: row["known_at"]))
                else:
                    before["left_utc"] = before["end"] = stay["arrival_utc"]
            end = stay["departure_utc"] if pd.isna(stay["left_utc"]) else stay["left_utc"]
            stays.append(before := stay | {"end": end})
    return stays


def cars_on(day: date, stays: list[Stay], efficiency: float) -> Cars:
    """Return the stays that touch `day`. One that began earlier has a negative `arrival_h`."""
    start, end = local_time(day), local_time(day + DAY)
    own = [s for s in stays if s["arrival_utc"] < end and (s["arrival_utc"] >= start or start < s["end"])]

    def hours(name: str) -> np.ndarray:
        return np.array([np.nan if pd.isna(s[name]) else (s[name] - start) / HOUR for s in own], dtype=float)

    rows = pd.DataFrame(own, columns=[*REQUIRED_COLUMNS, *OPTIONAL_COLUMNS, "wanted_kwh"])
    is_known = rows[["arrival_soc_pct", "departure_soc_pct", "capacity_kwh"]].notna().all(axis=1)
    # With no charge known, the battery is just the energy asked for, and nothing may be taken from it.
    asked_kwh = efficiency * rows["wanted_kwh"].astype(float)
    blind = {"arrival_soc_pct": 0, "departure_soc_pct": 100, "capacity_kwh": asked_kwh, "discharge_kw": 0}
    rows = rows.assign(**{name: rows[name].where(is_known, value) for name, value in blind.items()})
    times = {"arrival_hour": hours("arrival_utc"), "departure_hour": hours("departure_utc")}
    cars = to_cars(rows.assign(**times, arrival_minute=0, departure_minute=0))
    return replace(cars, left_h=hours("end"), has_soc=is_known.to_numpy())


def carry_in(cars: Cars, day: date, carried: Carried, efficiency: float) -> Cars:
    """Start the cars that stayed the night from what they held at midnight; if unknown, by plain charging."""
    if not (is_carried := cars.arrival_h < 0).any():
        return cars
    plain_kwh = np.minimum(cars.came_kwh - efficiency * cars.charge_kw * cars.arrival_h, cars.wanted_kwh)
    known_kwh = np.array([carried.get(key, np.nan) for key in stay_keys(cars, day)])
    midnight_kwh = np.where(np.isnan(known_kwh), np.maximum(plain_kwh, cars.came_kwh), known_kwh)
    return replace(cars, arrival_kwh=np.where(is_carried, midnight_kwh, cars.arrival_kwh))


def stay_keys(cars: Cars, day: date) -> list[tuple[str, int]]:
    seconds = np.round(local_time(day).timestamp() + 3600 * cars.arrival_h).astype(int)
    return list(zip(cars.vehicle_id, map(int, seconds), strict=True))


def expected_from(
    stays: list[Stay], day: date, settings: SiteSettings, is_averaged: bool = False
) -> Fleet | None:
    """Return the median of recent days like `day`, or their mean; None until a few have been seen."""
    arrivals: dict[date, list[Stay]] = {}
    for stay in stays:
        arrivals.setdefault(local_day(stay["arrival_utc"]), []).append(stay)
    recent = [past for ago in RECENT_DAYS if (past := day - ago * DAY) >= min(arrivals, default=day)]
    if sum(settings.is_working_day(past) and past in arrivals for past in recent) < _LEAST_DAYS_OF_HISTORY:
        return None
    # A working day with no report says more about the reporting than about the cars.
    is_working = settings.is_working_day(day)
    alike = [
        d for d in recent if settings.is_working_day(d) == is_working and (d in arrivals or not is_working)
    ]
    if is_averaged:
        return mean_fleet([_fleet_rows(cars_on(d, arrivals.get(d, []), settings.efficiency)) for d in alike])
    usual = sorted(alike, key=lambda past: (len(arrivals.get(past, ())), past))[len(alike) // 2 :][:1]
    cars = cars_on(usual[0], arrivals.get(usual[0], []), settings.efficiency) if usual else None
    return Fleet(_fleet_rows(cars) if cars else pd.DataFrame())


def _fleet_rows(cars: Cars) -> pd.DataFrame:
    pct_kwh = 100 / cars.capacity_kwh.clip(1e-9)
    return pd.DataFrame(
        {
            "vehicle_id": [f"expected {number}" for number in range(len(cars))],
            "incentive_usd": 0.0,
            "arrival_hour": cars.arrival_h,
            "departure_hour": cars.left_h,
            "departure_minute": 0.0,
            "arrival_soc_pct": cars.arrival_kwh * pct_kwh,
            "departure_soc_pct": cars.wanted_kwh * pct_kwh,
            "floor_soc_pct": cars.floor_kwh * pct_kwh,
            "capacity_kwh": cars.capacity_kwh,
            "power_kw": cars.charge_kw,
            "discharge_kw": cars.discharge_kw,
        }
    )
