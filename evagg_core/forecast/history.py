"""Turn what is known of a series into an unbroken run of hours to fit and forecast from."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np

from evagg_core.clock import local_time
from evagg_core.errors import InputError
from evagg_core.known import DAY_HOURS, PRICES, Known
from evagg_core.pjm import stand_in
from evagg_core.pjm.rules import era_start
from evagg_core.settings import Terms

Basis = Literal["observed", "bridged", "assumed"]

_SHORT_GAP_HOURS = 6


@dataclass(frozen=True)
class History:
    """Values for positions [start, end) of a `Known`, where `end` follows the last one known."""

    values: np.ndarray
    end: int
    basis: Basis

    @property
    def start(self) -> int:
        return self.end - len(self.values)


def least_days(terms: Terms) -> int:
    return 3 if terms.policy == "adaptive" else 7


def history(known: Known, series: str, terms: Terms) -> History:
    """Return all of a series' usable past. Gaps are filled here, and so for forecasting only."""
    values = known.values[series]
    present = np.flatnonzero(~np.isnan(values))
    if series == "mileage_ratio" and (era := era_start(known.day)) > date.min:
        present = present[present >= int(local_time(era).timestamp()) // 3600 - known.first_hour]
    if len(present) < least_days(terms) * DAY_HOURS:
        if series in stand_in.SERIES:
            return _assumed(known, series, terms.seed)
        node = f" at {terms.node}" if series == "rt_lmp" else ""
        raise InputError(
            f"Too little history to plan {known.day}: {len(present)} hours of {series}{node} are known, "
            f"and {least_days(terms)} days are needed. Start later, or import or ingest earlier prices."
        )
    start, end = present[0], present[-1] + 1
    if len(present) == end - start:
        return History(values[start:end], end, "observed")
    is_recent_gap = np.isnan(values[max(start, end - terms.window_days * DAY_HOURS) : end]).any()
    return History(bridge(values[start:end]), end, "bridged" if is_recent_gap else "observed")


def price_age_hours(known: Known) -> float:
    """Return how long ago the last known hour of the stalest price ended."""
    ends = [np.flatnonzero(~np.isnan(known.values[name])).max(initial=-1) + 1 for name in PRICES]
    return max(0.0, known.moment.timestamp() / 3600 - known.first_hour - float(min(ends)))


def bridge(values: np.ndarray) -> np.ndarray:
    """Fill short gaps with a straight line, and long ones with the mean for that hour of the day."""
    present, missing = np.flatnonzero(~np.isnan(values)), np.flatnonzero(np.isnan(values))
    after = np.searchsorted(present, missing).clip(1, len(present) - 1)
    is_short = present[after] - present[after - 1] <= _SHORT_GAP_HOURS + 1
    filled = values.copy()
    line = np.interp(missing, present, values[present])
    filled[missing] = np.where(is_short, line, daily_profile(values)[missing % DAY_HOURS])
    return filled


def daily_profile(values: np.ndarray) -> np.ndarray:
    """Return the mean at each position modulo 24, or the overall mean where there is no value."""
    present = np.flatnonzero(~np.isnan(values))
    counts = np.bincount(present % DAY_HOURS, minlength=DAY_HOURS)
    sums = np.bincount(present % DAY_HOURS, values[present], minlength=DAY_HOURS)
    return np.where(counts > 0, sums / np.maximum(counts, 1), values[present].mean())


def _assumed(known: Known, series: str, seed: int) -> History:
    values = stand_in.stand_in(series, known.first_hour, known.elapsed, seed, known.day)
    return History(values, known.elapsed, "assumed")
