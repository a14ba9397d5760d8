"""Judge a site's reports. A fault cannot be true, and a doubt is only unusual.

Each check returns a reason for each row, or "".
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR
from evagg_core.metering.counters import SPARE, Register, most_kw, reach_kwh
from evagg_core.settings import SiteSettings
from evagg_core.stays.fleet import Fleet

_ANY_BATTERY_KWH = 1000.0
_UNKNOWN_CHARGER_KW, _UNKNOWN_LOT_KW = 22.0, 350.0  # with no fleet
_IDLE_KW = 0.5  # what an idle meter may show, either way
_UNIT_RATIO = 100  # a building this many times its usual peak is in the wrong unit
_SMALL_BUILDING_KW = 20.0  # one that has shown less may only have been seen by night


@dataclass(frozen=True)
class Ratings:
    """What a site's chargers are said to be able to do. They may be out of date."""

    charger_kw: float  # the largest one
    lot_kw: float
    feed_kw: float  # what the lot can feed back
    battery_kwh: float = _ANY_BATTERY_KWH

    @classmethod
    def of(cls, fleet: Fleet, settings: SiteSettings) -> "Ratings":
        cars, firsts = fleet.steps, fleet.rows[fleet.step_usd == 0]
        busiest_kw = max(firsts.groupby("day", dropna=False)["power_kw"].sum(), default=0.0)
        lot_kw = max(busiest_kw, settings.import_limit_kw or 0.0) or _UNKNOWN_LOT_KW
        charger_kw = cars.charge_kw.max(initial=0) or _UNKNOWN_CHARGER_KW
        feed_kw = lot_kw if cars.discharge_kw.any() else 0.0
        return cls(charger_kw, lot_kw, feed_kw, cars.capacity_kwh.max(initial=0))

    def of_meters_kw(self, vehicle_ids: pd.Series) -> pd.Series:
        return pd.Series(np.where(vehicle_ids == "", self.lot_kw, self.charger_kw), vehicle_ids.index)


def stay_faults(stays: pd.DataFrame, ratings: Ratings) -> pd.Series:
    """Check rows of `observed_cars`."""
    charger_kw, battery_kwh = most_kw(ratings.charger_kw), max(ratings.battery_kwh, _ANY_BATTERY_KWH)
    faults = [
        _say(stays[name], stays[name] > most, f"is too much for any {what}. It may be in {unit}.")
        for what, most, unit, names in (
            ("charger", charger_kw, "W", ("power_kw", "discharge_kw")),
            ("battery", battery_kwh, "Wh", ("wanted_kwh", "capacity_kwh")),
        )
        for name in names
    ]
    return _first(faults, stays.index)


def meter_faults(readings: pd.DataFrame, ratings: Ratings, past_building_kw: pd.Series) -> pd.Series:
    """Check rows of `meters`. Any count of a register can be true, as a new meter's."""
    power_kw, offered_kw, building_kw = (readings[name] for name in ("power_kw", "offered_kw", "building_kw"))
    highest_kw = most_kw(ratings.of_meters_kw(readings["vehicle_id"]).to_numpy())
    largest_kw = _UNIT_RATIO * max(_SMALL_BUILDING_KW, _usual_peak_kw(building_kw, past_building_kw))
    too_much = "is far too much for this site. It may be in W."
    is_fed = (power_kw < -_IDLE_KW) & (ratings.feed_kw == 0)
    faults = [
        _say(power_kw, is_fed, "is negative, and these chargers cannot feed back. Drawing is positive."),
        _say(offered_kw, offered_kw < 0, "is negative."),
        _say(power_kw, power_kw.abs() > highest_kw, too_much),
        _say(offered_kw, offered_kw > highest_kw, too_much),
        _say(building_kw, building_kw.abs() > largest_kw, too_much),
    ]
    return _first(faults, readings.index)


def meter_doubts(readings: pd.DataFrame, ratings: Ratings, past_building_kw: pd.Series) -> pd.Series:
    """Check rows of `meters` that have no fault, in time order."""
    power_kw, building_kw = readings["power_kw"], readings["building_kw"]
    rating_kw = ratings.of_meters_kw(readings["vehicle_id"])
    usual_kw = max(_IDLE_KW, _usual_peak_kw(building_kw, past_building_kw))
    doubts = [
        _say(power_kw, power_kw.abs() > SPARE * rating_kw, "is well over its chargers' rating."),
        _say(building_kw, building_kw.abs() > SPARE * usual_kw, "is well over this building's usual peak."),
    ]
    for _, own in readings.dropna(subset="energy_kwh").groupby("vehicle_id", sort=False):
        doubts += _register_doubts(own, rating_kw[own.index[0]], ratings.feed_kw)
    return _first(doubts, readings.index)


def _register_doubts(rows: pd.DataFrame, rating_kw: float, feed_kw: float) -> list[pd.Series]:
    counts_kwh, times_h = rows["energy_kwh"], (rows["time_utc"] - rows["time_utc"].iloc[0]) / HOUR
    register = Register(times_h.to_numpy(), counts_kwh.to_numpy(), rating_kw, min(rating_kw, feed_kw))
    is_stray, sound = register.strays(), register.sound()
    gains_kwh = sound.gains_kwh()
    is_fast = gains_kwh > reach_kwh(SPARE * rating_kw, np.diff(sound.times_h, prepend=0))
    is_jump = np.isnan(gains_kwh)
    jump = "is taken for a new meter's first count, so the model fills the time before it. It may be in Wh."
    return [
        _say(counts_kwh, is_stray, "does not follow from the readings around it, and is not billed."),
        _say(counts_kwh[~is_stray], is_jump, jump),
        _say(counts_kwh[~is_stray], is_fast, "has risen well over its chargers' rating."),
    ]


def _usual_peak_kw(building_kw: pd.Series, past_kw: pd.Series) -> float:
    """Return the most that the building has drawn or sent out, but for its rarest readings."""
    seen_kw = (past_kw if len(past_kw) else building_kw).dropna().abs()
    return float(seen_kw.quantile(0.99, "lower")) if len(seen_kw) else 0.0


def _say(values: pd.Series, is_odd: pd.Series | np.ndarray, what: str) -> pd.Series:
    return values[is_odd].map(lambda value: f"{values.name} is {value:,g}, which {what}")


def _first(reasons: list[pd.Series], index: pd.Index) -> pd.Series:
    found = pd.concat([pd.Series("", index[:0]), *(each for each in reasons if len(each))])
    return found[~found.index.duplicated()].reindex(index, fill_value="")
