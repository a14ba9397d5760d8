"""The model's right-hand sides, made from a pool so that an answer always exists.

Where not everything can hold, margins yield first and departure energy last. Power and capacity never do.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from evagg_core.fleet.pool import Pool

_NOTICEABLE_MWH = 1e-7


@dataclass(frozen=True)
class Limits:
    """Arrays over the operating hours, with a leading axis if there are several incentive levels."""

    arriving_mwh: np.ndarray
    charge_mw: np.ndarray
    discharge_mw: np.ndarray
    regulation_mw: np.ndarray
    least_charge_mw: np.ndarray
    most_charge_mw: np.ndarray
    least_discharge_mw: np.ndarray
    most_discharge_mw: np.ndarray
    need_mwh: np.ndarray
    leaving_mwh: np.ndarray
    keep_mwh: np.ndarray  # the least left after departures: the floor and the margin above it
    room_mwh: np.ndarray  # the most
    top_mwh: np.ndarray  # the most before departures
    bottom_mwh: np.ndarray  # where the post-process clamps
    capacity_mwh: np.ndarray
    margin_yielded_mwh: np.ndarray
    energy_yielded_mwh: np.ndarray

    def __getitem__(self, level: int) -> Self:
        return type(self)(*(getattr(self, field.name)[level] for field in fields(self)))

    @property
    def yielded(self) -> str:
        if self.energy_yielded_mwh.max() > _NOTICEABLE_MWH:
            return "departure_energy"
        return "margin" if self.margin_yielded_mwh.max() > _NOTICEABLE_MWH else "nothing"


def make_limits(pool: Pool, margin: float, efficiency: float, coming: int | None = None) -> Limits:
    """Return the limits. `coming` is the position of the hour being bid; the hours before it are empty."""
    staying = (pool.capacity_mwh - pool.leaving_mwh).clip(0)
    floor = np.minimum(pool.floor_mwh, staying)
    room = np.maximum((1 - margin) * staying, floor)
    keep = np.minimum(floor + margin * pool.capacity_mwh, room)
    top = np.maximum((1 - margin) * pool.capacity_mwh, pool.need_mwh + keep)
    wished_keep, wished_room, wished_top = keep, room, top

    keep = np.maximum(keep, _needed_later(pool, floor, staying, efficiency))
    room, top = np.maximum(room, keep), np.maximum(top, pool.need_mwh + keep)

    least_charge, least_discharge = np.zeros_like(top), np.zeros_like(top)
    most_charge, most_discharge = pool.charge_mw.copy(), pool.discharge_mw.copy()
    if coming is not None:
        # The paper's rule for the coming hour: the energy bid alone must bring the pool within its margins.
        start, ceiling = pool.arriving_mwh[coming], top[coming]
        low = min(pool.need_mwh[coming] + floor[coming] + margin * pool.capacity_mwh[coming], ceiling)
        charge = np.clip([low - start, ceiling - start], 0, efficiency * pool.charge_mw[coming])
        discharge = np.clip([start - ceiling, start - low], 0, pool.discharge_mw[coming] / efficiency)
        least_charge[coming], most_charge[coming] = charge / efficiency
        least_discharge[coming], most_discharge[coming] = discharge * efficiency

    least_gain = pool.arriving_mwh + efficiency * least_charge - most_discharge / efficiency
    most_gain = pool.arriving_mwh + efficiency * most_charge - least_discharge / efficiency
    need = pool.need_mwh.copy()
    _yield_to_reach(least_gain.T, most_gain.T, pool.leaving_mwh.T, need.T, keep.T, room.T, top.T)
    return Limits(
        pool.arriving_mwh,
        pool.charge_mw,
        pool.discharge_mw,
        pool.regulation_mw,
        least_charge,
        most_charge,
        least_discharge,
        most_discharge,
        need,
        pool.leaving_mwh,
        keep,
        room,
        top,
        need + np.minimum(floor, keep),
        pool.capacity_mwh,
        margin_yielded_mwh=np.max([wished_keep - keep, room - wished_room, top - wished_top], axis=0),
        energy_yielded_mwh=pool.need_mwh - need + (floor - keep).clip(0),
    )


def _needed_later(pool: Pool, floor: np.ndarray, staying: np.ndarray, efficiency: float) -> np.ndarray:
    """Return what must stay in the pool after each hour for full power to meet all later departures."""
    needed = floor.T.copy()
    deficit = (pool.need_mwh - pool.arriving_mwh - efficiency * pool.charge_mw).T
    for hour in reversed(range(len(needed) - 1)):
        later = np.minimum(needed[hour + 1] + deficit[hour + 1], staying.T[hour])
        needed[hour] = np.maximum(needed[hour], later)
    return needed.T


def _yield_to_reach(
    least_gain: np.ndarray,
    most_gain: np.ndarray,
    leaving: np.ndarray,
    need: np.ndarray,
    keep: np.ndarray,
    room: np.ndarray,
    top: np.ndarray,
) -> None:
    """Follow the range of energy that the pool can reach, and loosen in place each limit outside it."""
    lowest = highest = np.zeros_like(top[0])
    for hour in range(len(top)):
        lowest = np.maximum(lowest + least_gain[hour], 0)
        top[hour] = np.maximum(top[hour], lowest)
        highest = np.minimum(highest + most_gain[hour], top[hour])
        need[hour] = np.minimum(need[hour], highest)
        keep[hour] = np.minimum(keep[hour], highest - need[hour])
        room[hour] = np.maximum(room[hour], lowest - leaving[hour])
        lowest = np.maximum(lowest - leaving[hour], keep[hour])
        highest = np.minimum(highest - need[hour], room[hour])
