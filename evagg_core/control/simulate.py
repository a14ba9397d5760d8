"""The simulator of a lot under a budget. It alone knows when each car leaves, and how much it takes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from evagg_core.clock import DAY_HOURS
from evagg_core.control.share import Told, least_total_kw, owed_within_kw, promise_of, share_power_kw
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import Cars
from evagg_core.stays.wiring import Wiring

STEPS = 12  # in an hour of the day as it happens
QUARTERS = 4  # the steps in an hour of a replay or a projection
_ANY_KW, _NOTHING_KWH = 1e6, 1e-9


@dataclass(frozen=True, eq=False)
class Stays:
    """Some stays as the simulator runs them, with an entry for each in every array. Energy is at the plug."""

    told: Told  # without its tables
    left_h: np.ndarray
    needed_kwh: np.ndarray
    taken_kwh: np.ndarray  # at the start
    charger_id: np.ndarray
    forecast: np.ndarray  # as in `Cars`

    @classmethod
    def of(cls, cars: Cars, settings: SiteSettings) -> "Stays":
        """A car's `arrival_kwh` is what it holds at the start, and its `wanted_kwh` what it will take."""
        needed_kwh, taken_kwh = (
            (kwh - cars.came_kwh) / settings.efficiency for kwh in (cars.wanted_kwh, cars.arrival_kwh)
        )
        declared = cars.declared_h - cars.arrival_h, cars.declared_kwh
        promised_kwh, within_h = promise_of(*declared, cars.charge_kw, settings.first_energy_kwh)
        is_forecast = cars.forecast.astype(bool)
        told = Told(
            cars.arrival_h,
            cars.charge_kw,
            promised_kwh=np.where(is_forecast, promised_kwh, needed_kwh),
            due_h=np.where(is_forecast, cars.arrival_h + within_h, cars.departure_h),
            table=np.zeros(0),
            tables=np.zeros(0),
        )
        return cls(told, cars.left_h, needed_kwh, taken_kwh, cars.charger_id, cars.forecast)

    def __getitem__(self, which: np.ndarray) -> "Stays":
        told = Told._make([*(each[which] for each in self.told[:-2]), *self.told[-2:]])
        rest = self.left_h, self.needed_kwh, self.taken_kwh, self.charger_id, self.forecast
        return Stays(told, *(each[which] for each in rest))

    @cached_property
    def told_in_full(self) -> Told:
        """`told` with its tables. They are dear, and only cars that must share need them."""
        is_forecast = self.forecast.astype(bool)
        tables = np.array([make().latest_start_h for make in self.forecast[is_forecast]])
        return self.told._replace(table=np.where(is_forecast, is_forecast.cumsum() - 1, -1), tables=tables)

    def plain_kwh(self, start_h: float, times_h: np.ndarray) -> np.ndarray:
        """Return what cars hold by these times, at full power from `start_h`; shaped (time, car)."""
        hours = np.minimum(self.left_h, times_h[:, None]) - np.maximum(self.told.arrival_h, start_h)
        gains_kwh = self.told.most_kw * hours.clip(0)
        return np.maximum(np.minimum(self.taken_kwh + gains_kwh, self.needed_kwh), self.taken_kwh)

    def latest_kwh(self, start_h: float, times_h: np.ndarray) -> np.ndarray:
        """Likewise if each waited for the last moment, as only foresight could."""
        later_kwh = self.told.most_kw * (self.left_h - times_h[:, None]).clip(0)
        return np.maximum(self.plain_kwh(start_h, np.array([np.inf])) - later_kwh, self.taken_kwh)


class Simulated(NamedTuple):
    """What the cars did under each of some schedules of budgets."""

    load_kw: np.ndarray  # (schedule, step)
    taken_kwh: np.ndarray  # (schedule, car), by the end


def quarters_h(start_h: float, end_h: float) -> np.ndarray:
    """Return the edges of the quarters of an hour between two moments."""
    return start_h + np.arange(max(1, round((end_h - start_h) * QUARTERS)) + 1) / QUARTERS


def plain_peak_kw(cars: Cars, efficiency: float) -> float:
    """Return the most that these cars draw in a quarter of an hour of a day, if each charges from plug-in."""
    hours = np.minimum(cars.left_h, quarters_h(0, DAY_HOURS + 1)[:, None]) - cars.arrival_h
    needed_kwh = (cars.wanted_kwh - cars.came_kwh).clip(0) / efficiency
    return QUARTERS * float(np.diff((cars.charge_kw * hours).clip(0, needed_kwh).sum(axis=1)).max())


def simulate(stays: Stays, edges_h: np.ndarray, budgets_kw: np.ndarray, settings: SiteSettings) -> Simulated:
    """Run the controller from edge to edge. `budgets_kw` is by schedule and hour, from the first edge's."""
    taken_kwh = stays.taken_kwh[None].repeat(len(budgets_kw), axis=0)
    load_kw, hours = np.zeros((len(budgets_kw), len(edges_h) - 1)), np.floor(edges_h[:-1] + 1e-9)
    # Schedules are run as one until their budgets differ, unless a sure promise makes later budgets count.
    kinds = np.zeros(len(budgets_kw)) if stays.forecast.all() else np.arange(len(budgets_kw))
    firsts = hours.searchsorted(np.arange(hours[0], hours[-1] + 2)).tolist()
    for at, (first, end) in enumerate(pairwise(firsts)):
        # Most of a day's cars have yet to come, or are done, and leaving them out saves most of the time.
        there = np.flatnonzero((stays.told.arrival_h < edges_h[end]) & (stays.left_h > edges_h[first]))
        there = there[stays.needed_kwh[there] - taken_kwh[:, there].min(axis=0) > _NOTHING_KWH]
        if not len(there):
            continue
        binding_kw = np.minimum(budgets_kw[:, at], stays.told.most_kw[there].sum())
        # A complex number pairs a schedule's kind so far with this hour's budget.
        _, own, kinds = np.unique(kinds + 1j * binding_kw, return_index=True, return_inverse=True)
        start_kwh = taken_kwh[own].take(there, axis=1)  # `take` keeps cars contiguous, for speed
        own_kw, path_kwh = simulate_hour(
            stays[there], start_kwh, edges_h[first : end + 1], budgets_kw[own, at:], settings
        )
        load_kw[:, first:end], taken_kwh[:, there] = own_kw[kinds], path_kwh[-1][kinds]
    return Simulated(load_kw, taken_kwh)


def charge_plainly(stays: Stays, hours: int, per_hour: int, settings: SiteSettings) -> Simulated:
    """Run so many hours with no budget, and so within the site's limits alone."""
    return simulate(stays, np.arange(hours * per_hour + 1) / per_hour, np.full((1, hours), np.inf), settings)


def simulate_hour(
    stays: Stays,
    taken_kwh: np.ndarray,
    edges_h: np.ndarray,
    budgets_kw: np.ndarray,
    settings: SiteSettings,
    follow: Callable[[int, float, float], float] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the load in each step of one hour, and what each car has taken after it, under each schedule.

    Given `follow`, a step's total is its answer to the least and the most that the lot can draw.
    """
    told, step_h = stays.told, edges_h[1] - edges_h[0]
    wiring, least_car_kw = Wiring.of(settings.all_circuits(), stays.charger_id), settings.least_power_kw
    budgets_kw, starts_h = np.minimum(budgets_kw, _ANY_KW), edges_h[:-1, None]
    here_h = np.minimum(stays.left_h, starts_h + step_h) - np.maximum(told.arrival_h, starts_h)
    reach_kw = told.most_kw * here_h.clip(0) / step_h

    def is_held(power_kw: np.ndarray, budget_kw: np.ndarray) -> bool:
        is_over = (power_kw.sum(axis=-1) > budget_kw).any()
        return bool(is_over or (len(wiring) and wiring.is_passed_by(power_kw).any()))

    left_kwh = _left_kwh(stays, taken_kwh)
    wanted_kw = reach_kw * left_kwh.any(axis=0)
    if not (follow or is_held(wanted_kw, budgets_kw[:, 0].min())):
        # In most hours even the most that the cars could draw fits, and nothing has to be shared.
        so_far_kw = wanted_kw.cumsum(axis=0)[:, None]
        rest_kw = np.maximum(left_kwh / step_h - (so_far_kw - wanted_kw[:, None]), 0)
        power_kw = np.minimum(wanted_kw[:, None], rest_kw)
        return power_kw.sum(axis=-1).T, taken_kwh + np.minimum(step_h * so_far_kw, left_kwh)
    loads_kw, path_kwh, has_promises = [], [], told.promised_kwh.any()
    for step, now_h in enumerate(edges_h[:-1].tolist()):
        power_kw = np.minimum(reach_kw[step], _left_kwh(stays, taken_kwh) / step_h)
        if follow or is_held(power_kw, budgets_kw[:, 0]):
            cars, total_kw = stays.told_in_full.plugged_in(now_h, taken_kwh, power_kw), budgets_kw[:, 0]
            least_kw, owed_kw = np.zeros(1), np.zeros(power_kw.shape)
            if has_promises:
                owed_kw = owed_within_kw(cars, wiring, step_h, least_car_kw)
                least_kw = least_total_kw(cars, now_h - np.floor(now_h + 1e-9), budgets_kw, step_h)
            if follow:
                most_kw = share_power_kw(np.inf, cars, owed_kw, wiring).sum()
                least_kw = np.minimum(np.maximum(least_kw, owed_kw.sum()), most_kw)
                total_kw = np.array([follow(step, least_kw.item(), most_kw.item())])
            power_kw = share_power_kw(np.maximum(total_kw, least_kw), cars, owed_kw, wiring, least_car_kw)
        taken_kwh = taken_kwh + power_kw * step_h
        loads_kw.append(power_kw.sum(axis=-1))
        path_kwh.append(taken_kwh)
    return np.transpose(loads_kw), np.array(path_kwh)


def _left_kwh(stays: Stays, taken_kwh: np.ndarray) -> np.ndarray:
    left_kwh = stays.needed_kwh - taken_kwh
    return left_kwh * (left_kwh > _NOTHING_KWH)
