"""The promise to each driver, as the least energy that each car may hold at the end of each hour.

The baseline is plain charging: every car at full power until it has what it wants, the least slack
first where a circuit's limit binds. A car that stays above its floors can still get all that plain
charging would have given it, whatever the signal or the other cars do.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evagg_core.control.caution import Caution
from evagg_core.stays.cars import HOURS, Cars
from evagg_core.stays.wiring import Wiring


@dataclass(frozen=True)
class Promise:
    """What plain charging gives each car, and the floors that keep that within reach."""

    plain_kwh: np.ndarray  # (car, hour): energy at the hour's end under plain charging
    floors_kwh: np.ndarray  # (car, hour)

    def floor_at(self, cars: Cars, hour: int, energy_kwh: np.ndarray) -> np.ndarray:
        """Return the floors for `hour`. A car that came below its own floor keeps all it gains up to it."""
        return np.maximum(self.floors_kwh[:, hour], np.minimum(cars.floor_kwh, energy_kwh))


def make_promise(
    cars: Cars,
    efficiency: float,
    wirings: Sequence[Wiring] = (),
    is_certain: bool = True,
    caution: Caution | None = None,
) -> Promise:
    """`wirings` has one for each hour, if the site has limits."""
    plain_kwh, plain_kw = _charge_plainly(cars, efficiency, wirings)
    if any(wirings) and not is_certain:
        # An unannounced car could need any spare power later, so none can be counted on.
        floors_kwh = np.minimum(plain_kwh, cars.wanted_kwh[:, None])
    else:
        ready_h = cars.departure_h - (caution.spare_h if caution else 0)
        presence = cars.share_of_hours_until(ready_h)
        unused_kw = cars.charge_kw[:, None] * (presence > 0) - plain_kw
        for hour, wiring in enumerate(wirings):
            unused_kw[:, hour] = wiring.less(plain_kw[:, hour]).evenly(unused_kw[:, hour])
        gains_kwh = efficiency * (plain_kw + unused_kw) * presence
        later_kwh = gains_kwh.sum(axis=1, keepdims=True) - gains_kwh.cumsum(axis=1)
        # Tomorrow may not run, and is then in no book. So none of a car's charging is put off past midnight.
        goal_kwh = np.minimum(cars.wanted_kwh, plain_kwh[:, -1])
        if caution:
            later_kwh = caution.gainable_kwh(cars, goal_kwh, later_kwh)
        floors_kwh = np.minimum(goal_kwh[:, None] - later_kwh, plain_kwh)
    return Promise(plain_kwh, np.maximum(floors_kwh, np.minimum(cars.floor_kwh, cars.arrival_kwh)[:, None]))


def power_to_reach_kw(cars: Cars, gap_kwh: np.ndarray, hour: int, efficiency: float) -> np.ndarray:
    """Return the charging power that closes `gap_kwh` in a car's part of `hour`, up to its charger's."""
    hours_here = cars.presence[:, hour]
    needed_kw = gap_kwh.clip(0) / (efficiency * np.maximum(hours_here, 1e-9))
    return np.minimum(needed_kw, cars.charge_kw) * (hours_here > 0)


def least_slack_first(
    cars: Cars, energy_kwh: np.ndarray, hour: int, asked_kw: np.ndarray, wiring: Wiring, efficiency: float
) -> np.ndarray:
    """Grant `asked_kw` within the circuits, first to the cars with the least time to spare."""
    if not wiring.is_passed_by(asked_kw).any():
        return asked_kw
    hours_needed = (cars.wanted_kwh - energy_kwh).clip(0) / (efficiency * cars.charge_kw)
    return wiring.in_turn(asked_kw, cars.departure_h - np.maximum(cars.arrival_h, hour) - hours_needed)


def _charge_plainly(
    cars: Cars, efficiency: float, wirings: Sequence[Wiring]
) -> tuple[np.ndarray, np.ndarray]:
    energy_kwh = cars.arrival_kwh
    energies_kwh, powers_kw = np.empty((2, len(cars), len(HOURS)))
    for hour in range(len(HOURS)):
        power_kw = power_to_reach_kw(cars, cars.wanted_kwh - energy_kwh, hour, efficiency)
        if any(wirings):
            power_kw = least_slack_first(cars, energy_kwh, hour, power_kw, wirings[hour], efficiency)
        energy_kwh = energy_kwh + efficiency * power_kw * cars.presence[:, hour]
        energies_kwh[:, hour], powers_kw[:, hour] = energy_kwh, power_kw
    return energies_kwh, powers_kw
