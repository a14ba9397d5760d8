"""Find the readings that cannot be true of a site. Each check returns a reason for each row, or ""."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR
from evagg_core.metering.counters import SPARE, Register, reach_kwh
from evagg_core.settings import SiteSettings
from evagg_core.stays.fleet import Fleet

ANY_CHARGER_KW = 350.0
# Without the first count after a jump, the jump would be spread over a longer gap, and pass for energy.
KEPT = " It is also stored, as a new meter's first count, and the model fills the time before it."
_ANY_BATTERY_KWH = 1000.0
_IDLE_KW = 0.5  # what an idle meter may show, either way
_UNIT_RATIO = 50  # a building this many times its usual size is in the wrong unit
_ENOUGH_HISTORY = 2 * DAY


@dataclass(frozen=True)
class Ratings:
    """The most that can be true of a site's chargers."""

    charger_kw: float  # the largest one
    lot_kw: float
    feed_kw: float  # what the lot can feed back
    battery_kwh: float = _ANY_BATTERY_KWH
    is_listed: bool = False  # the gateway lists the chargers, so none is larger than is known

    @classmethod
    def of(cls, fleet: Fleet, settings: SiteSettings, ports_kw: Sequence[float] = ()) -> "Ratings":
        cars, firsts = fleet.steps, fleet.rows[fleet.step_usd == 0]
        busiest_kw = max(firsts.groupby("day", dropna=False)["power_kw"].sum(), default=0.0)
        lot_kw = settings.import_limit_kw or max(busiest_kw, sum(ports_kw))
        feed_kw = max(lot_kw, busiest_kw) * cars.discharge_kw.any()
        charger_kw = max([cars.charge_kw.max(initial=0), *ports_kw])
        return cls(charger_kw, lot_kw, feed_kw, cars.capacity_kwh.max(initial=0), bool(ports_kw))


def stay_faults(stays: pd.DataFrame, ratings: Ratings) -> pd.Series:
    """Check rows of `observed_cars`."""
    charger_kw = max(SPARE * ratings.charger_kw, ANY_CHARGER_KW * (not ratings.is_listed))
    battery_kwh = max(ratings.battery_kwh, _ANY_BATTERY_KWH)
    cure = "If it is right, add such a car to the site's fleet file."
    faults = [
        _beyond(stays[name], 0, most, f"any {what} at this site", cure)
        for what, most, names in (
            ("charger", charger_kw, ("power_kw", "discharge_kw")),
            ("battery", battery_kwh, ("wanted_kwh", "capacity_kwh")),
        )
        for name in names
    ]
    return _first(faults, stays.index)


def meter_faults(readings: pd.DataFrame, ratings: Ratings, past_building_kw: pd.Series) -> pd.Series:
    """Check rows of `meters`, in time order. `past_building_kw` is the building's recent load, by time."""
    is_lot, faults = readings["vehicle_id"] == "", []
    cure = "If it is right, correct the site's fleet file or import_limit_kw."
    for is_own, what, most_kw in (
        (is_lot, "the lot", ratings.lot_kw),
        (~is_lot, "a charger", ratings.charger_kw),
    ):
        feed_kw, own = min(most_kw, ratings.feed_kw), readings[is_own]
        faults.append(_beyond(own["power_kw"], -SPARE * feed_kw - _IDLE_KW, SPARE * most_kw, what, cure))
        faults.append(_beyond(own["offered_kw"], 0, max(SPARE * most_kw, ANY_CHARGER_KW), what, cure))
        for _, rows in own.dropna(subset="energy_kwh").groupby("vehicle_id", sort=False):
            faults.append(_register_faults(rows, most_kw, feed_kw))
    faults.append(_building_faults(readings.dropna(subset="building_kw"), past_building_kw))
    return _first(faults, readings.index)


def _beyond(values: pd.Series, low: float, high: float, what: str, cure: str) -> pd.Series:
    def reason(value: float) -> str:
        if value < low:
            return f"{values.name} is {value:,g}, which {what} cannot feed back. Drawing is positive."
        unit = f" It may be in {_small_unit(values)}." * (value / 1000 <= high < value / 5)
        return f"{values.name} is {value:,g}, which is too much for {what}.{unit} {cure}"

    return values[(values < low) | (values > high)].map(reason)


def _register_faults(rows: pd.DataFrame, charge_kw: float, discharge_kw: float) -> pd.Series:
    times_h = ((rows["time_utc"] - rows["time_utc"].iloc[0]) / HOUR).to_numpy()
    counts_kwh = rows["energy_kwh"].to_numpy()
    register = Register(times_h, counts_kwh, charge_kw, discharge_kw)
    if register.follows().all():
        return pd.Series()
    rises_kwh = np.diff(counts_kwh)
    is_rise, most_kwh = rises_kwh > 0, reach_kwh(charge_kw, np.diff(times_h))
    is_in_wh = (rises_kwh > 10 * most_kwh) & (rises_kwh / 1000 <= most_kwh)
    said = "energy_kwh is " + rows["energy_kwh"].map("{:,g}".format) + ", which "
    if is_in_wh.sum() > max(1, is_rise.sum() / 2):
        return said[counts_kwh != 0] + "rises too fast to be in kWh. It may be in Wh."
    said += "does not follow from this meter's other readings." + " It may be in Wh." * bool(is_in_wh.any())
    is_stray = register.strays()
    is_jump = np.isnan(register.without(is_stray).gains_kwh())
    return pd.concat([said[is_stray], said[~is_stray][is_jump] + KEPT])


def _building_faults(rows: pd.DataFrame, past_kw: pd.Series) -> pd.Series:
    """A building has no rating, so a reading is judged by the building's past and by its neighbours."""
    if rows.empty:
        return pd.Series()
    power_kw = rows["building_kw"]
    usual_kw = max(_IDLE_KW, (past_kw if len(past_kw) else power_kw).abs().quantile(0.9, "lower"))
    is_in_w = power_kw.abs() > _UNIT_RATIO * usual_kw
    # A lone reading lies far to one side of both its neighbours. Clouds over solar panels raise that bar.
    common_kw = pd.concat([_lone_kw(past_kw), _lone_kw(power_kw)]).quantile(0.95)
    is_lone = _lone_kw(power_kw) > np.fmax(5 * common_kw, usual_kw / 4)
    if len(past_kw) and past_kw.index[-1] - past_kw.index[0] >= _ENOUGH_HISTORY:
        # The newest has no later neighbour yet, so it must also be unlike anything in the past.
        is_new = ~power_kw.between(past_kw.min() - usual_kw / 4, past_kw.max() + usual_kw / 4)
        is_lone.iloc[-1] = is_new.iloc[-1] and not abs(power_kw.diff().iloc[-1]) < usual_kw / 4
    cause = np.where(is_in_w, "is far above this building's usual load. It may be in W.", "")
    cause = pd.Series(cause, rows.index).replace("", "is far from the readings around it.")
    return ("building_kw is " + power_kw.map("{:,g}".format) + ", which " + cause)[is_in_w | is_lone]


def _lone_kw(power_kw: pd.Series) -> pd.Series:
    """Return how far each value lies outside the range of its two neighbours."""
    return (power_kw - power_kw.rolling(3, center=True).median()).abs()


def _small_unit(values: pd.Series) -> str:
    return "Wh" if str(values.name).endswith("kwh") else "W"


def _first(faults: list[pd.Series], index: pd.Index) -> pd.Series:
    found = pd.concat([pd.Series("", index[:0]), *(each for each in faults if len(each))])
    return found[~found.index.duplicated()].reindex(index, fill_value="")
