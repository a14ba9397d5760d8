"""Cars summed into the one virtual battery that the bidding model sees."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from evagg_core.fleet.cars import HOURS, Cars
from evagg_core.settings import SiteSettings


@dataclass(frozen=True)
class VirtualBattery:
    """Arrays over the operating hours. A leading axis, if any, is the car or the incentive level."""

    charge_mw: np.ndarray
    discharge_mw: np.ndarray
    regulation_mw: np.ndarray
    capacity_mwh: np.ndarray
    arriving_mwh: np.ndarray  # held by the cars that are new in the hour
    need_mwh: np.ndarray  # owed to the cars that go at its end
    leaving_mwh: np.ndarray  # their capacity
    floor_mwh: np.ndarray  # what the cars that stay must hold by then, to be ready in time

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return type(self)(*(change(getattr(self, field.name)) for field in fields(self)))


def paper_shares(cars: Cars, hours: range) -> VirtualBattery:
    """Return each car's part in the paper's pool, which looks only at who leaves next."""
    wanted_kwh = np.zeros((len(cars), len(HOURS)))
    last = np.minimum(cars.last_hour, hours[-1])
    wanted_kwh[last[:, None] == HOURS] = cars.wanted_kwh[last >= 0]
    first = np.maximum(cars.first_hour, hours[0])
    return _shares(cars, hours, first, cars.arrival_kwh, wanted_kwh, cars.charge_kw[:, None])


def car_shares(
    cars: Cars, settings: SiteSettings, first: np.ndarray, entry_kwh: np.ndarray, floors_kwh: np.ndarray
) -> VirtualBattery:
    """Return each car's part in a pool that it joins at hour `first`, holding `entry_kwh`."""
    hours_in = (HOURS + 1 - first[:, None]).clip(0)
    lowest_kwh = entry_kwh[:, None] - hours_in * cars.discharge_kw[:, None] / settings.efficiency
    highest_kwh = entry_kwh[:, None] + hours_in * cars.charge_kw[:, None] * settings.efficiency
    lowest_kwh = np.maximum(lowest_kwh, np.minimum(cars.floor_kwh, entry_kwh)[:, None])
    floors_kwh = floors_kwh.clip(lowest_kwh, highest_kwh)
    swing_kw = np.minimum(cars.charge_kw, (cars.charge_kw + cars.discharge_kw) / 2)[:, None]
    band_kwh = (cars.capacity_kwh[:, None] - floors_kwh).clip(0)
    regulation_kw = np.minimum(swing_kw, band_kwh / max(2 * settings.headroom_hours, 1e-9))
    return _shares(cars, settings.hours, first, entry_kwh, floors_kwh, regulation_kw)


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


def energy_before(cars: Cars, energies_kwh: np.ndarray, hour: np.ndarray) -> np.ndarray:
    """Return each car's energy at the start of its own `hour`, from energies at the hours' ends."""
    starts_kwh = np.column_stack([cars.arrival_kwh, energies_kwh])
    return starts_kwh[np.arange(len(cars)), hour.clip(0, len(HOURS))]


def _shares(
    cars: Cars,
    hours: range,
    first: np.ndarray,
    entry_kwh: np.ndarray,
    floors_kwh: np.ndarray,
    regulation_kw: np.ndarray,
) -> VirtualBattery:
    span = slice(hours.start, hours.stop)
    first, last = first[:, None], np.minimum(cars.last_hour, hours[-1])[:, None]
    in_pool = ((first <= HOURS[span]) & (HOURS[span] <= last)) / 1000
    leaving = in_pool * (HOURS[span] == last)
    return VirtualBattery(
        charge_mw=in_pool * cars.charge_kw[:, None],
        discharge_mw=in_pool * cars.discharge_kw[:, None],
        regulation_mw=in_pool * np.broadcast_to(regulation_kw, floors_kwh.shape)[:, span],
        capacity_mwh=in_pool * cars.capacity_kwh[:, None],
        arriving_mwh=in_pool * (HOURS[span] == first) * entry_kwh[:, None],
        need_mwh=leaving * floors_kwh[:, span],
        leaving_mwh=leaving * cars.capacity_kwh[:, None],
        floor_mwh=(in_pool - leaving) * floors_kwh[:, span],
    )
