"""The peaks that a month will pay for in any case, found by replaying recent days under many budgets."""

from itertools import product

import numpy as np
import scipy

from evagg_core.clock import DAY_HOURS
from evagg_core.control.service import Recent
from evagg_core.control.simulate import SCENARIO_STEPS, Scenarios, simulate
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import Cars, rows_of
from evagg_core.tariff import Prices

_HOURS = 40  # of a replay, so that most cars that stay the night are seen to leave
_LEVELS = 160  # or up to twice as many, from nothing to the peak of plain charging
_STRIDES = (16, 4, 1)  # in levels, from a coarse search to a fine one
_MOST_PERIODS = 3
_SPREAD = 0.05  # of the peak of plain charging
_FLATTERED_STAYS = 1.5  # how many short stays a replay undercounts, for each level that is chosen on it
_EXCESS_USD = 1e4  # for each short stay beyond those allowed


def coming_peaks_kw(
    recent: Recent,
    prices: Prices,
    paid_kw: np.ndarray,
    building_kw: np.ndarray,
    allowance_kw: np.ndarray,
    settings: SiteSettings,
) -> np.ndarray:
    """Return a peak for each demand charge of `prices`, which are a working day's, by the hour.

    Each period of the rate gets a level. The best levels have the least expected cost over the month's
    remaining days, and leave no more stays short than are allowed. `building_kw` is each recent day's other
    load, by the quarter hour, and `allowance_kw` what a budget would have left for it in each hour.
    """
    if not (recent.days_left and prices.demand):
        return paid_kw
    covered = np.array([each.is_covered for each in prices.demand])
    usd_kw = np.array([each.usd_kw for each in prices.demand])
    period = np.unique(np.vstack([covered, prices.energy_usd_kwh]), axis=1, return_inverse=True)[1]
    if period.max() >= _MOST_PERIODS:
        period = np.unique(covered, axis=1, return_inverse=True)[1].clip(max=_MOST_PERIODS)
    hours, count = np.arange(_HOURS * SCENARIO_STEPS) // SCENARIO_STEPS % DAY_HOURS, len(recent.working_days)
    building_kw = np.tile(building_kw, 2)[:, : len(hours)]
    # The highest of n more days is the k-th lowest of these with the chance (k/count)^n - ((k-1)/count)^n.
    chances = np.diff((np.arange(count + 1) / count) ** recent.days_left)
    stays = sum((~cars.is_sure).sum() for cars in recent.working_days.values())
    allowed = recent.allowed_share(settings.service_level) * stays
    allowed *= allowed / (allowed + _FLATTERED_STAYS * (period.max() + 1))

    def replayed(levels_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _replay(recent, (levels_kw[:, None, period] - allowance_kw).clip(0), settings)

    def tried(levels_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        caps_kw, (load_kw, shorts) = levels_kw[:, period], replayed(levels_kw)
        peaks_kw = np.array([((load_kw + building_kw) * each[hours]).max(axis=-1) for each in covered])
        cost_usd = usd_kw @ (np.sort(np.maximum(peaks_kw, paid_kw[:, None, None])) @ chances)
        cost_usd += recent.days_left * (load_kw @ prices.energy_usd_kwh[hours]).mean(axis=1) / SCENARIO_STEPS
        return (
            cost_usd,
            shorts.sum(axis=1) - unavoidable.sum(),
            np.minimum(peaks_kw.max(axis=-1), (caps_kw * covered[:, None]).max(axis=-1)),
        )

    plain_kw, unavoidable = _replay(recent, np.full((1, count, DAY_HOURS), np.inf), settings)
    # A power of two keeps the levels the same from one day to the next, so that replays are used again.
    level_kw = 2.0 ** np.floor(np.log2(max(plain_kw.max(), 1) / _LEVELS))
    free_kw = np.where(covered, paid_kw[:, None], (plain_kw + building_kw).max()).min(axis=0)
    least_kw = np.array([free_kw[period == each].min() for each in range(period.max() + 1)])
    best_kw = np.maximum(
        least_kw, (np.max(building_kw) + plain_kw.max() / 3) * (least_kw.max() < plain_kw.max() / 3)
    )
    reach = range(-2, 3) if len(best_kw) <= 2 else range(-1, 2)
    moves = np.array(list(product(reach, repeat=len(best_kw))))
    coarse_kw, spread_kw = level_kw * _STRIDES[0], _SPREAD * max(plain_kw.max(), 1)

    def steadied(levels_kw: np.ndarray) -> np.ndarray:
        """A few weeks have few short stays, so take the mean log of their count at the levels around."""
        near_kw = ((np.round(best_kw / coarse_kw) + moves) * coarse_kw).clip(0)
        weights = scipy.special.softmax(
            -0.5 * (((levels_kw[:, None] - near_kw) / spread_kw) ** 2).sum(axis=-1), axis=1
        )
        return np.expm1(weights @ np.log1p((replayed(near_kw)[1].sum(axis=1) - unavoidable.sum()).clip(0)))

    for stride_kw in level_kw * np.array(_STRIDES):
        for _ in range(20):
            around_kw = np.maximum(least_kw, (np.round(best_kw / stride_kw) + moves) * stride_kw)
            levels_kw = np.vstack([best_kw, np.unique(around_kw, axis=0)])
            costs_usd, shorts, peaks_kw = tried(levels_kw)
            excess = ((steadied(levels_kw) if allowed and stride_kw < coarse_kw else shorts) - allowed).clip(
                0
            )
            best_kw = levels_kw[place := int(np.argmin((costs_usd + _EXCESS_USD * excess).round(2)))]
            if not place:
                break
    return np.maximum(paid_kw, peaks_kw[:, place])


def _replay(recent: Recent, budgets_kw: np.ndarray, settings: SiteSettings) -> tuple[np.ndarray, np.ndarray]:
    """Return the load and the short stays of each recent day under each schedule. Most are known."""
    memo, days = recent.replays, list(recent.working_days)
    keys = [
        [(day, own.tobytes()) for day, own in zip(days, schedule, strict=True)] for schedule in budgets_kw
    ]
    is_new = np.array([[key not in memo for key in row] for row in keys])
    edges_h = np.arange(_HOURS * SCENARIO_STEPS + 1) / SCENARIO_STEPS
    for lacking in np.unique(is_new[is_new.any(axis=1)], axis=0):
        rows, columns = np.flatnonzero((is_new == lacking).all(axis=1)), np.flatnonzero(lacking)
        own = [recent.working_days[days[at]] for at in columns]
        scenarios = Scenarios.of(Cars.joined(own), settings, rows_of(list(map(len, own))))
        own_kw = np.tile(budgets_kw[rows][:, columns], 2)
        ran = simulate(scenarios, edges_h, own_kw, own_kw, settings)
        shorts = scenarios.shorts(0, _HOURS, ran.taken_kwh)
        for (i, row), (j, column) in product(enumerate(rows), enumerate(columns)):
            memo[keys[row][column]] = np.append(ran.load_kw[i, j], shorts[i, j])
    results = np.array([[memo[key] for key in row] for row in keys])
    return results[..., :-1], results[..., -1]
