"""The peaks that a month will pay for in any case: the best ones for hard days like the recent ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evagg_core.bidding.battery import VirtualBattery
from evagg_core.bidding.coefficients import Coefficients, Peak
from evagg_core.bidding.limits import make_limits
from evagg_core.bidding.solve import solve
from evagg_core.clock import DAY_HOURS
from evagg_core.errors import SolverError
from evagg_core.tariff import Prices

_DAYS = 8  # fewer would leave the balance between two charges to chance
# Trading one charge for another is often all but a tie, which a few days settle by luck. So a peak goes above
# the level that would serve all hours alike only if that gains clearly.
_UNEVEN_SURCHARGE = 0.25


class PastDay(NamedTuple):
    """Power in each demand window, had the cars charged at once or at the last moment, and the building's."""

    plain_kw: np.ndarray
    latest_kw: np.ndarray
    building_kw: np.ndarray

    @property
    def least_peak_kw(self) -> float:
        """Between two moments the cars had to draw what could come neither before nor after."""
        most, least, building = (np.append(0, values.cumsum()) for values in self)
        first, end = np.triu_indices(len(most), 1)
        forced = (least[end] - most[first]).clip(0) + building[end] - building[first]
        return float((forced / (end - first)).max())


def coming_peaks_kw(
    past: Sequence[PastDay], days_left: int, prices: Prices, paid_kw: np.ndarray, limit_s: float
) -> np.ndarray:
    """Return a peak for each of the demand charges in `prices`, which are those of one working day."""
    if not (past and days_left and prices.demand):
        return paid_kw
    # Of n more days, the hardest is likely to be harder than n in every n + 1 of the past.
    by_need = sorted(past, key=lambda day: -day.least_peak_kw)[len(past) // (days_left + 2) :]
    hard = np.resize(np.array(by_need[:_DAYS]), (_DAYS, 3, len(past[0][0])))
    plain_mw, latest_mw, building_mw = hard.transpose(1, 0, 2) / 1000
    latest_mw[:, -1] += plain_mw.sum(axis=1) - latest_mw.sum(axis=1)  # so that each day stands alone

    # The model's hours are here demand windows, and its MWh are MW held for one window.
    most, nothing = plain_mw.cumsum(), np.zeros(plain_mw.size)
    power_mw, least = nothing + plain_mw.max(), np.minimum(latest_mw.cumsum(), most)
    battery = VirtualBattery(power_mw, nothing, nothing, most, nothing, nothing, nothing, least)
    window_h = DAY_HOURS / plain_mw.shape[1]
    is_covered = np.array([np.tile(charge.is_covered, _DAYS) for charge in prices.demand])
    levels_mw = np.append(paid_kw, paid_kw.clip(by_need[0].least_peak_kw))[:, None] / 1000
    usd_mw = 1000 * np.array([max(0.0, charge.usd_kw) for charge in prices.demand])
    headroom_mw = np.where(np.vstack([is_covered] * 2), levels_mw - building_mw.ravel(), np.inf)
    coefficients = Coefficients(
        1000 * np.tile(prices.energy_usd_kwh, _DAYS) * window_h * days_left / _DAYS,
        *(nothing, nothing, nothing),
        efficiency=1.0,
        peaks=tuple(map(Peak, np.append(usd_mw, _UNEVEN_SURCHARGE * usd_mw), headroom_mw)),
    )
    try:
        rises_mw = solve(make_limits(battery, 0.0, 1.0), coefficients, limit_s).peak_rises_mw
    except SolverError:
        return paid_kw
    return paid_kw + 1000 * rises_mw[: len(paid_kw)]
