"""The simulator of a lot under a budget. It alone knows when each car leaves, and how much it takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from evagg_core.control.share import Told, least_total_kw, promise_of, share_power_kw
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import Cars
from evagg_core.stays.forecast import CELLS, SHORT_KWH, StayForecast

STEPS = 12  # in an hour of the day as it happens
SCENARIO_STEPS = 4  # and of a scenario
_BROKEN_PROMISE = 100  # counts as this many short stays
_ANY_KW, _NOTHING_KWH = 1e6, 1e-9


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Some days that may happen, as arrays shaped (day, car). Energy is at the plug."""

    told: Told
    left_h: np.ndarray
    needed_kwh: np.ndarray
    taken_kwh: np.ndarray  # at the start

    @classmethod
    def of(cls, cars: Cars, settings: SiteSettings, is_on: np.ndarray | None = None) -> "Scenarios":
        """Return one day of `cars`, or a day for each row of `is_on`, which says which cars it has.

        A car's `arrival_kwh` is what it holds at the start, and its `wanted_kwh` what it will take.
        """
        needed_kwh, taken_kwh = (
            (kwh - cars.came_kwh) / settings.efficiency for kwh in (cars.wanted_kwh, cars.arrival_kwh)
        )
        declared = cars.declared_h - cars.arrival_h, cars.declared_kwh
        promised_kwh, within_h = promise_of(*declared, cars.charge_kw, settings.first_energy_kwh)
        places = dict[StayForecast, int]()
        table = np.array(
            [places.setdefault(each, len(places)) if each else -1 for each in cars.forecast], int
        )
        promised_kwh = np.where(table < 0, needed_kwh, promised_kwh)
        due_h = np.where(table < 0, cars.departure_h, cars.arrival_h + within_h)
        tables = np.reshape([each.latest_start_h for each in places], (-1, CELLS, CELLS))
        told = Told(
            *(each[None] for each in (cars.arrival_h, cars.charge_kw, promised_kwh, due_h, table)), tables
        )  # type: ignore[call-arg]
        day = cls(told, cars.left_h[None], needed_kwh[None], taken_kwh[None])
        return day if is_on is None else day.only(is_on)[0]

    def only(self, is_kept: np.ndarray) -> tuple["Scenarios", np.ndarray]:
        """Return the days with just these cars, and each one's place in the flattened arrays.

        A day with fewer is filled up with other cars, which are made to need nothing.
        """
        places = np.argsort(~is_kept, kind="stable")[:, : (counts := is_kept.sum(axis=1)).max(initial=0)]
        is_real = np.arange(places.shape[1]) < counts[:, None]
        places += np.arange(len(self.left_h))[:, None] * is_kept.shape[1]
        arrival_h, most_kw, promised_kwh, due_h, table, left_h, needed_kwh, taken_kwh = (
            each.take(places) for each in (*self.told[:-1], self.left_h, self.needed_kwh, self.taken_kwh)
        )
        told = Told(arrival_h, most_kw, promised_kwh * is_real, due_h, table, self.told.tables)
        return Scenarios(told, left_h * is_real, needed_kwh * is_real, taken_kwh * is_real), places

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
    path_kwh: Sequence[np.ndarray] = ()  # within one hour, `taken_kwh` after each step


def simulate(
    days: Scenarios, edges_h: np.ndarray, budgets_kw: np.ndarray, free_kw: np.ndarray, settings: SiteSettings
) -> Simulated:
    """Run the controller from edge to edge, under several schedules of budgets.

    `budgets_kw` and `free_kw` are by schedule, day and hour, from the hour of the first edge. `free_kw` is
    what each could have at no cost.
    """
    taken_kwh = np.tile(days.taken_kwh.ravel(), (len(budgets_kw), 1))
    powers_kw = np.zeros((3, len(budgets_kw), len(days.left_h), len(edges_h) - 1))
    hours = np.floor(edges_h[:-1] + 1e-9)
    for at, (first, end) in enumerate(pairwise([*np.unique(hours, return_index=True)[1], len(hours)])):
        # Most of a day's cars have yet to come, or are done, and leaving them out saves most of the time.
        is_there = (days.told.arrival_h < edges_h[end]) & (days.left_h > edges_h[first])
        is_there &= days.needed_kwh - taken_kwh.min(axis=0).reshape(is_there.shape) > _NOTHING_KWH
        if is_there.any():
            there, places = days.only(is_there)
            there = replace(
                there, taken_kwh=taken_kwh.take(places, axis=1)
            )  # `take` keeps cars contiguous, for speed
            ran = simulate_hour(
                there, edges_h[first : end + 1], budgets_kw[..., at], free_kw[..., at:], settings
            )
            powers_kw[..., first:end], taken_kwh[:, places] = ran[:3], ran.taken_kwh
    return Simulated(*powers_kw, taken_kwh.reshape(len(budgets_kw), *days.left_h.shape))  # type: ignore[call-arg]


def simulate_hour(
    days: Scenarios,
    edges_h: np.ndarray,
    budget_kw: np.ndarray,
    free_kw: np.ndarray,
    settings: SiteSettings,
    follow: Callable[[int, float, float], float] | None = None,
) -> Simulated:
    """Likewise within one hour. Given `follow`, a step's total is its answer to the least and the most."""
    told, limit_kw, step_h = days.told, settings.import_limit_kw or np.inf, edges_h[1] - edges_h[0]
    taken_kwh, path_kwh = days.taken_kwh, []
    powers_kw = np.zeros((3, *taken_kwh.shape[:2], len(edges_h) - 1))
    budget_kw, starts_h = np.minimum(budget_kw, _ANY_KW), edges_h[:-1, None, None]
    here_h = np.minimum(days.left_h, starts_h + step_h) - np.maximum(told.arrival_h, starts_h)
    reach_kw, cap_kw = told.most_kw * np.maximum(here_h, 0) / step_h, np.minimum(budget_kw, limit_kw)
    if has_promises := told.promised_kwh.any():
        ahead_kw = np.minimum(np.where(np.arange(free_kw.shape[-1]), free_kw, budget_kw[..., None]), _ANY_KW)
    for step, now_h in enumerate(edges_h[:-1].tolist()):
        left_kwh = days.needed_kwh - taken_kwh
        power_kw = np.minimum(reach_kw[step], left_kwh * (left_kwh > _NOTHING_KWH) / step_h)
        load_kw, least_kw, most_kw = powers_kw[..., step]
        load_kw[:] = power_kw.sum(axis=-1)
        most_kw[:], total_kw = np.minimum(load_kw, limit_kw), budget_kw
        if follow or (load_kw > cap_kw).any():
            cars = told.plugged_in(now_h, taken_kwh, power_kw)
            if has_promises:
                into_h = now_h - np.floor(now_h + 1e-9)
                least_kw[:] = np.minimum(least_total_kw(cars, into_h, ahead_kw, step_h, limit_kw), most_kw)
            if follow:
                total_kw = np.array(follow(step, least_kw.item(), most_kw.item()))
            power_kw = share_power_kw(
                np.maximum(total_kw, least_kw),
                cars,
                step_h=step_h,
                least_kw=settings.least_power_kw,
                limit_kw=limit_kw,
            )
            load_kw[:] = power_kw.sum(axis=-1)
        path_kwh.append(taken_kwh := taken_kwh + power_kw * step_h)
    return Simulated(*powers_kw, taken_kwh, path_kwh)  # type: ignore[call-arg]
