"""Turn reports, which may come twice, late and in any order, into stays."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR, local_time
from evagg_core.stays.cars import Cars
from evagg_core.stays.fleet import OPTIONAL_COLUMNS, REQUIRED_COLUMNS, shared_texts, to_cars

Stay = dict[Hashable, Any]
# A battery's kWh at midnight and its `held_back_kwh`, by vehicle and second of arrival.
Carried = Mapping[tuple[str, int], tuple[float, float]]

FORECAST_BASES = ("declared", "history", "default")
LONGEST_STAY = 15 * DAY
_CORRECTION = HOUR  # an arrival that moves further than this is a return, whose leaving went unreported


def later_of(one: Stay, other: Stay) -> Stay:
    """Return the later report of one stay: `other`, unless both say when they were made. Leaving is final."""
    earlier, later = (other, one) if other["reported_utc"] < one["reported_utc"] else (one, other)
    return later | ({"left_utc": earlier["left_utc"]} if pd.isna(later["left_utc"]) else {})


def merge_stays(reports: pd.DataFrame) -> pd.DataFrame:
    """`reports` are rows of `observed_cars`, in any revision. Each stay also gets the time of its `end`."""
    key = ["vehicle_id", "arrival_utc"]
    keys = reports[[*key, "revision"]].reset_index(drop=True).sort_values([*key, "revision"])
    rows = reports.take(keys.drop_duplicates(key, keep="last").index).reset_index(drop=True)
    # A forecast of when a car leaves is no report that it has.
    is_forecast = rows.reindex(columns=["basis"])["basis"].isin(FORECAST_BASES)
    due = rows["departure_utc"].mask(is_forecast, rows["departure_utc"] + DAY)
    rows = rows.assign(due=due, end=rows["left_utc"].fillna(due))
    # Only the few stays that overlap are gone through one by one.
    overlaps = rows["arrival_utc"] < rows.groupby("vehicle_id")["end"].cummax().shift()
    overlaps &= rows["vehicle_id"] == rows["vehicle_id"].shift()
    is_tangled = overlaps | overlaps.shift(-1, fill_value=False)
    stays: list[Stay] = []
    for stay in rows[is_tangled].reset_index().to_dict("records"):
        before = stays[-1] if stays else None
        if before and before["vehicle_id"] == stay["vehicle_id"] and stay["arrival_utc"] < before["end"]:
            if stay["arrival_utc"] - before["arrival_utc"] <= _CORRECTION:
                stay = later_of(*sorted([stays.pop(), stay], key=lambda row: row["known_at"]))
            else:
                before["left_utc"] = stay["arrival_utc"]
        stays.append(stay | {"end": stay["due"] if pd.isna(stay["left_utc"]) else stay["left_utc"]})
    if stays:
        mended = pd.DataFrame(stays).set_index("index")
        rows.loc[mended.index, "left_utc"] = pd.to_datetime(mended["left_utc"], utc=True)
        rows = rows[~is_tangled | rows.index.isin(mended.index)]
    return rows.assign(end=rows["left_utc"].fillna(rows["due"]))


def reported_cars(stays: pd.DataFrame, efficiency: float) -> Cars:
    """Return these stays timed in hours since 1970."""

    def hours(name: str) -> np.ndarray:
        return stays[name].to_numpy("datetime64[us]").astype(np.int64) / 1e6 / 3600

    rows = stays.reindex(columns=[*REQUIRED_COLUMNS, *OPTIONAL_COLUMNS, "wanted_kwh", "basis", "is_paid"])
    is_known = rows[["arrival_soc_pct", "departure_soc_pct", "capacity_kwh"]].notna().all(axis=1)
    # With no charge known, the battery is just the energy asked for, and nothing may be taken from it.
    asked_kwh = rows["wanted_kwh"].astype(float)
    blind = {
        "arrival_soc_pct": 0,
        "departure_soc_pct": 100,
        "capacity_kwh": efficiency * asked_kwh,
        "discharge_kw": 0,
    }
    rows = rows.assign(**{name: rows[name].where(is_known, value) for name, value in blind.items()})
    times = {"arrival_hour": hours("arrival_utc"), "departure_hour": hours("departure_utc")}
    cars = to_cars(rows.assign(**times, arrival_minute=0, departure_minute=0))
    basis = shared_texts(rows["basis"])
    declared_h, declared_kwh = np.where(basis == "declared", [cars.departure_h, asked_kwh], np.nan)
    return replace(
        cars,
        left_h=hours("end"),
        has_soc=is_known.to_numpy(),
        is_paid=rows["is_paid"].to_numpy(bool, na_value=True),
        basis=basis,
        declared_h=declared_h,
        declared_kwh=declared_kwh,
    )


def carry_in(cars: Cars, day: date, carried: Carried, efficiency: float) -> Cars:
    """Start the cars that stayed the night from what they held at midnight; if unknown, by plain charging."""
    if not (is_carried := cars.arrival_h < 0).any():
        return cars
    plain_kwh = np.maximum(cars.unlimited_kwh(0, efficiency) - cars.held_back_kwh, cars.came_kwh)
    plainly = zip(plain_kwh, cars.held_back_kwh, strict=True)
    midnight_kwh, held_back_kwh = np.transpose([*map(carried.get, stay_keys(cars, day), plainly)])
    arrival_kwh = np.where(is_carried, midnight_kwh, cars.arrival_kwh)
    return replace(cars, arrival_kwh=arrival_kwh, held_back_kwh=held_back_kwh * is_carried)


def carry_out(cars: Cars, day: date, final_kwh: np.ndarray, held_back_kwh: np.ndarray) -> Carried:
    return dict(zip(stay_keys(cars, day), zip(final_kwh, held_back_kwh, strict=True), strict=True))


def stay_keys(cars: Cars, day: date) -> list[tuple[str, int]]:
    seconds = np.round(local_time(day).timestamp() + 3600 * cars.arrival_h).astype(int)
    return list(zip(cars.vehicle_id, map(int, seconds), strict=True))
