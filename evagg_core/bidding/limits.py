"""The model's right-hand sides, made from a battery so that an answer always exists.

Where not everything can hold, margins yield first and departure energy last. Power and capacity never do.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from evagg_core.bidding.battery import VirtualBattery

_NOTICEABLE_MWH = 1e-7


@dataclass(frozen=True)
class Limits:
    """Arrays over the operating hours, with a leading axis if there are several incentive levels."""

    arriving_mwh: np.ndarray
    charge_mw: np.ndarray
    discharge_mw: np.ndarray
    regulation_mw: np.ndarray  # the most for the mean of the up and down offers
    up_mw: np.ndarray
    down_mw: np.ndarray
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

    def offering(self, most_mw: np.ndarray) -> Self:
        """Return these limits with offers of at most `most_mw`, which is by product and hour."""
        return replace(
            self,
            regulation_mw=np.minimum(self.regulation_mw, most_mw.mean(axis=0)),
            up_mw=np.minimum(self.up_mw, most_mw[0]),
            down_mw=np.minimum(self.down_mw, most_mw[-1]),
        )

    @property
    def yielded(self) -> str:
        if self.energy_yielded_mwh.max() > _NOTICEABLE_MWH:
            return "departure_energy"
        return "margin" if self.margin_yielded_mwh.max() > _NOTICEABLE_MWH else "nothing"


def make_limits(
    battery: VirtualBattery, margin: float, efficiency: float, coming: int | None = None
) -> Limits:
    """Return the limits. `coming` is the position of the hour being bid; the hours before it are empty."""
    staying = (battery.capacity_mwh - battery.leaving_mwh).clip(0)
    floor = np.minimum(battery.floor_mwh, staying)
    room = np.maximum((1 - margin) * staying, floor)
    keep = np.minimum(floor + margin * battery.capacity_mwh, room)
    top = np.maximum((1 - margin) * battery.capacity_mwh, battery.need_mwh + keep)
    wished_keep, wished_room, wished_top = keep, room, top

    keep = np.maximum(keep, _needed_later(battery, floor, staying, efficiency))
    room, top = np.maximum(room, keep), np.maximum(top, battery.need_mwh + keep)

    least_charge, least_discharge = np.zeros_like(top), np.zeros_like(top)
    most_charge, most_discharge = battery.charge_mw.copy(), battery.discharge_mw.copy()
    if coming is not None:
        # The paper's rule for the coming hour: the energy bid alone must bring it within its margins.
        start, ceiling = battery.arriving_mwh[coming], top[coming]
        low = min(battery.need_mwh[coming] + floor[coming] + margin * battery.capacity_mwh[coming], ceiling)
        charge = np.clip([low - start, ceiling - start], 0, efficiency * battery.charge_mw[coming])
        discharge = np.clip([start - ceiling, start - low], 0, battery.discharge_mw[coming] / efficiency)
        least_charge[coming], most_charge[coming] = charge / efficiency
        least_discharge[coming], most_discharge[coming] = discharge * efficiency

    least_gain = battery.arriving_mwh + efficiency * least_charge - most_discharge / efficiency
    most_gain = battery.arriving_mwh + efficiency * most_charge - least_discharge / efficiency
    need, one_sided_mw = battery.need_mwh.copy(), 2 * battery.regulation_mw
    _yield_to_reach(least_gain.T, most_gain.T, battery.leaving_mwh.T, need.T, keep.T, room.T, top.T)
    return Limits(
        battery.arriving_mwh,
        battery.charge_mw,
        battery.discharge_mw,
        battery.regulation_mw,
        one_sided_mw,
        one_sided_mw,
        least_charge,
        most_charge,
        least_discharge,
        most_discharge,
        need,
        battery.leaving_mwh,
        keep,
        room,
        top,
        need + np.minimum(floor, keep),
        battery.capacity_mwh,
        margin_yielded_mwh=np.max([wished_keep - keep, room - wished_room, top - wished_top], axis=0),
        energy_yielded_mwh=battery.need_mwh - need + (floor - keep).clip(0),
    )


def _needed_later(
    battery: VirtualBattery, floor: np.ndarray, staying: np.ndarray, efficiency: float
) -> np.ndarray:
    """Return what must stay in the battery after each hour for full power to meet all later departures."""
    needed = floor.T.copy()
    deficit = (battery.need_mwh - battery.arriving_mwh - efficiency * battery.charge_mw).T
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
    """Follow the range of energy that the battery can reach, and loosen in place each limit outside it."""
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
