"""Cars summed into the one virtual battery that the bidding model sees."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import HOURS, Cars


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
        return type(self)(*(change(getattr(self, field.name)) for field in fields(self)))


def within_site(
    battery: VirtualBattery, settings: SiteSettings, other_load_mw: np.ndarray | float = 0.0
) -> VirtualBattery:
    """Apply the site's limits to a summed battery."""
    battery = replace(battery, regulation_mw=battery.regulation_mw * settings.regulation)
    if settings.import_limit_kw is not None:
        room_mw = np.maximum(settings.import_limit_kw / 1000 - other_load_mw, 0)
        battery = replace(battery, charge_mw=np.minimum(battery.charge_mw, room_mw))
    if settings.export_limit_kw is not None:
        battery = replace(
            battery, discharge_mw=np.minimum(battery.discharge_mw, settings.export_limit_kw / 1000)
        )
    return battery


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
