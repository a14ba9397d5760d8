"""The paper's fleet: truncated Gaussian habits, each with three steps of response to the incentive."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from evagg_core.stays.fleet import Fleet

_THRESHOLDS = 3


@dataclass(frozen=True)
class _Habit:
    mean: float
    sd: float
    low: float
    high: float
    step: float


_HABITS = {
    "arrival_hour": _Habit(8.5, 3, 6, 13, step=-1),
    "departure_hour": _Habit(17.5, 3, 13, 20, step=1),
    "arrival_soc_pct": _Habit(75, 25, 25, 95, step=10),
    "departure_soc_pct": _Habit(90, 10, 60, 100, step=-10),
}


def generate_fleet(
    cars: int = 200,
    seed: int = 0,
    *,
    max_incentive_usd: float = 1500,
    capacity_kwh: float = 50,
    power_kw: float = 50,
    discharge_kw: float | None = None,
) -> Fleet:
    rng = np.random.default_rng(seed)
    thresholds_usd = rng.uniform(0, max_incentive_usd, (len(_HABITS), cars, _THRESHOLDS)).round(2)
    # A car's behaviour can change only at 0 and at its own thresholds.
    levels_usd = np.sort(np.hstack([np.zeros((cars, 1)), *thresholds_usd]), axis=1)
    names = [f"ev{number:0{max(3, len(str(cars)))}}" for number in range(1, cars + 1)]
    columns = {"vehicle_id": np.repeat(names, levels_usd.shape[1]), "incentive_usd": levels_usd.ravel()}
    for (name, habit), own_usd in zip(_HABITS.items(), thresholds_usd, strict=True):
        bounds = ((habit.low - habit.mean) / habit.sd, (habit.high - habit.mean) / habit.sd)
        start = scipy.stats.truncnorm.ppf(rng.random(cars), *bounds, loc=habit.mean, scale=habit.sd)
        start = np.floor(start) if name.endswith("hour") else start.round(1)
        steps_taken = (own_usd[:, None, :] <= levels_usd[:, :, None]).sum(axis=2)
        columns[name] = (
            (start[:, None] + habit.step * steps_taken).clip(habit.low, habit.high).round(1).ravel()
        )
    rows = pd.DataFrame(columns).drop_duplicates(["vehicle_id", *_HABITS])
    return Fleet(rows.assign(capacity_kwh=capacity_kwh, power_kw=power_kw, discharge_kw=discharge_kw))
