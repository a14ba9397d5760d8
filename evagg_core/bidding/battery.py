"""Cars summed into the one virtual battery that the bidding model sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import HOURS, Cars
from evagg_core.stays.wiring import Total, Wiring


@dataclass(frozen=True)
class VirtualBattery:
    """Arrays over the operating hours. A leading axis, if any, is the car or the incentive level."""

    charge_mw: np.ndarray
    discharge_mw: np.ndarray
    regulation_mw: np.ndarray  # the most for the mean of the up and down offers
    capacity_mwh: np.ndarray
    arriving_mwh: np.ndarray  # held by the cars that are new in the hour
    need_mwh: np.ndarray  # owed to the cars that go at its end
    leaving_mwh: np.ndarray  # their capacity
    floor_mwh: np.ndarray  # what the cars that stay must hold by then, to be ready in time

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return type(self)(*map(change, vars(self).values()))


def summed(
    shares: VirtualBattery,
    charger_id: np.ndarray,
    settings: SiteSettings,
    total: Total = lambda each: each.sum(axis=0),
    other_mw: np.ndarray | None = None,
) -> VirtualBattery:
    """Sum the cars' parts, within their circuits. `other_mw` is what each draws outside the battery."""
    battery = shares.map(total)
    if drawing := Wiring.of(settings.all_circuits(), charger_id):
        other_mw = 0 * shares.charge_mw if other_mw is None else other_mw
        both_mw, taken_mw = (drawing.carried_mw(mw, total) for mw in (shares.charge_mw + other_mw, other_mw))
        battery = replace(battery, charge_mw=(both_mw - taken_mw).round(12).clip(0))
    if feeding := Wiring.of(settings.all_circuits(is_feeding=True), charger_id):
        battery = replace(battery, discharge_mw=feeding.carried_mw(shares.discharge_mw, total))
    return replace(battery, regulation_mw=battery.regulation_mw * settings.regulation)


def battery_shares(
    cars: Cars,
    hours: range,
    first: np.ndarray,
    entry_kwh: np.ndarray,
    floors_kwh: np.ndarray,
    regulation_kw: np.ndarray,
) -> VirtualBattery:
    """Return each car's part in the battery, which it joins at hour `first`, holding `entry_kwh`."""
    span = slice(hours.start, hours.stop)
    first, last = first[:, None], np.minimum(cars.last_hour, hours[-1])[:, None]
    is_in = ((first <= HOURS[span]) & (HOURS[span] <= last)) / 1000
    leaving = is_in * (HOURS[span] == last)
    return VirtualBattery(
        charge_mw=is_in * cars.charge_kw[:, None],
        discharge_mw=is_in * cars.discharge_kw[:, None],
        regulation_mw=is_in * np.broadcast_to(regulation_kw, floors_kwh.shape)[:, span],
        capacity_mwh=is_in * cars.capacity_kwh[:, None],
        arriving_mwh=is_in * (HOURS[span] == first) * entry_kwh[:, None],
        need_mwh=leaving * floors_kwh[:, span],
        leaving_mwh=leaving * cars.capacity_kwh[:, None],
        floor_mwh=(is_in - leaving) * floors_kwh[:, span],
    )
