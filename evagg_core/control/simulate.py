"""The simulator of a lot under a budget. It alone knows when each car leaves, and how much it takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evagg_core.control.share import Told, least_total_kw, promise_of, share_power_kw
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import Cars
from evagg_core.stays.forecast import CELLS, SHORT_KWH, StayForecast

STEPS = 12  # in an hour of the day as it happens
SCENARIO_STEPS = 4  # and of a scenario
_BROKEN_PROMISE = 100  # counts as this many short stays
_ANY_KW = 1e6


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Some days that may happen, as arrays shaped (day, car). Energy is at the plug."""

    told: Told
    left_h: np.ndarray
    needed_kwh: np.ndarray
    taken_kwh: np.ndarray  # at the start

    @classmethod
    def of(cls, days: Sequence[Cars], settings: SiteSettings) -> "Scenarios":
        """A car's `arrival_kwh` is what it holds at the start, and its `wanted_kwh` what it will take."""
        columns, tables = np.zeros((8, len(days), max(map(len, days), default=0))), dict[StayForecast, int]()
        columns[1], columns[4] = 1.0, -1  # a day with fewer cars is filled up with ones that need nothing
        for row, cars in enumerate(days):
            needed_kwh, taken_kwh = (
                (kwh - cars.came_kwh) / settings.efficiency for kwh in (cars.wanted_kwh, cars.arrival_kwh)
            )
            declared = cars.declared_h - cars.arrival_h, cars.declared_kwh
            promised_kwh, within_h = promise_of(*declared, cars.charge_kw, settings.first_energy_kwh)
            table = np.array([tables.setdefault(each, len(tables)) if each else -1 for each in cars.forecast])
            promised_kwh = np.where(table < 0, needed_kwh, promised_kwh)
            due_h = np.where(table < 0, cars.departure_h, cars.arrival_h + within_h)
            columns[:, row, : len(cars)] = (
                cars.arrival_h,
                cars.charge_kw,
                promised_kwh,
                due_h,
                table,
                cars.left_h,
                needed_kwh,
                taken_kwh,
            )
        stack = np.reshape([each.latest_start_h for each in tables], (-1, CELLS, CELLS))
        return cls(Told(*columns[:4], columns[4].astype(int), stack), *columns[5:])  # type: ignore[call-arg]

    def plain_kwh(self, start_h: float, times_h: np.ndarray) -> np.ndarray:
        """Return what cars hold by these times, at full power from `start_h`; shaped (time, day, car)."""
        hours = np.minimum(self.left_h, times_h[:, None, None]) - np.maximum(self.told.arrival_h, start_h)
        return np.maximum(
            np.minimum(self.taken_kwh + self.told.most_kw * hours.clip(0), self.needed_kwh), self.taken_kwh
        )

    def latest_kwh(self, start_h: float, times_h: np.ndarray) -> np.ndarray:
        """Likewise if each waited for the last moment, as only foresight could."""
        later_kwh = self.told.most_kw * (self.left_h - times_h[:, None, None]).clip(0)
        return np.maximum(self.plain_kwh(start_h, np.array([np.inf])) - later_kwh, self.taken_kwh)

    def shorts(self, start_h: float, end_h: float, taken_kwh: np.ndarray) -> np.ndarray:
        """Count each day's short stays. One near the mark counts in part, which steadies a search."""
        lacking_kwh = self.latest_kwh(start_h, np.array([end_h]))[0] - taken_kwh
        is_due = self.left_h >= self.told.due_h
        broken_kwh = np.minimum(lacking_kwh, self.told.promised_kwh - taken_kwh) * is_due
        return (
            (lacking_kwh / (2 * SHORT_KWH)).clip(0, 1) + _BROKEN_PROMISE * (broken_kwh - 0.01).clip(0, 1)
        ).sum(axis=-1)


class Simulated(NamedTuple):
    """What the cars did. Powers are shaped (budget, day, step), and energies (budget, day, car)."""

    load_kw: np.ndarray
    least_kw: np.ndarray  # what the lot could not have gone under
    most_kw: np.ndarray  # or over
    taken_kwh: np.ndarray
    path_kwh: list[np.ndarray]  # `taken_kwh` after each step


def simulate(
    days: Scenarios,
    edges_h: np.ndarray,
    budgets_kw: np.ndarray,
    free_kw: np.ndarray,
    settings: SiteSettings,
    follow: Callable[[int, float, float], float] | None = None,
) -> Simulated:
    """Run the controller from edge to edge, under several schedules of budgets.

    `budgets_kw` and `free_kw` are by schedule, day and hour, from the hour of the first edge. `free_kw` is
    what each could have at no cost. Given `follow`, a step's total is its answer to the least and the most.
    """
    told, limit_kw, step_h = days.told, settings.import_limit_kw or np.inf, edges_h[1] - edges_h[0]
    shape = (len(budgets_kw), *days.left_h.shape)
    taken_kwh = np.broadcast_to(days.taken_kwh, shape)
    powers_kw = np.zeros((3, *shape[:2], len(edges_h) - 1))
    path_kwh = []
    first_hour = np.floor(edges_h[0] + 1e-9)
    budgets_kw = budgets_kw.clip(max=_ANY_KW)
    free_kw = free_kw.clip(max=_ANY_KW)
    starts_h = edges_h[:-1, None, None]
    here_h = np.minimum(days.left_h, starts_h + step_h) - np.maximum(told.arrival_h, starts_h)
    reach_kw, has_promises = told.most_kw * here_h / step_h, told.promised_kwh.any()
    for step, now_h in enumerate(edges_h[:-1]):
        power_kw = np.minimum(reach_kw[step], (days.needed_kwh - taken_kwh) / step_h)
        power_kw *= power_kw > 1e-8
        hour, wished_kw = int(now_h - first_hour + 1e-9), power_kw.sum(axis=-1)
        total_kw = budgets_kw[..., hour]
        least_kw = np.zeros(shape[:2])
        most_kw = np.minimum(wished_kw, limit_kw)
        if follow or (wished_kw > np.minimum(total_kw, limit_kw)).any():
            cars = told.plugged_in(now_h, taken_kwh, power_kw)
            if has_promises:
                ahead_kw = np.where(
                    np.arange(free_kw.shape[-1] - hour), free_kw[..., hour:], total_kw[..., None]
                )
                least_kw = least_total_kw(cars, now_h - first_hour - hour, ahead_kw, step_h, limit_kw)
                least_kw = np.minimum(least_kw, most_kw)
            if follow:
                total_kw = np.array(follow(step, least_kw.item(), most_kw.item()))
            total_kw = np.maximum(total_kw, least_kw)
            power_kw = share_power_kw(
                total_kw, cars, step_h=step_h, least_kw=settings.least_power_kw, limit_kw=limit_kw
            )
        taken_kwh = taken_kwh + power_kw * step_h
        powers_kw[..., step] = (power_kw.sum(axis=-1), least_kw, most_kw)
        path_kwh.append(taken_kwh)
    return Simulated(*powers_kw, taken_kwh, path_kwh)  # type: ignore[call-arg]
