"""Turn what is known of a series into an unbroken run of hours to fit and forecast from."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np

from evagg_core.clock import DAY_HOURS, local_time
from evagg_core.errors import InputError
from evagg_core.market import stand_in
from evagg_core.market.history import PRICES, SERIES, SPLIT_PRICES, MarketHistory
from evagg_core.market.rules import era_start
from evagg_core.settings import SiteSettings

Basis = Literal["observed", "bridged", "assumed"]

_SHORT_GAP_HOURS = 6
_EVEN_HOURS = 6  # the weight of the belief that up and down are worth the same


@dataclass(frozen=True)
class Past:
    """Values for positions [start, end) of a `MarketHistory`, where `end` follows the last one known."""

    values: np.ndarray
    end: int
    basis: Basis

    @property
    def start(self) -> int:
        return self.end - len(self.values)


def usable_pasts(history: MarketHistory, settings: SiteSettings, least_days: int) -> dict[str, Past]:
    """Return all of each series' usable past. Gaps are filled here, and so for forecasting only."""
    return {
        series: _past(history, series, settings, least_days) for series in (*SERIES, *history.split_prices)
    }


def _past(history: MarketHistory, series: str, settings: SiteSettings, least_days: int) -> Past:
    values = _since_two_way(history, series) if series in SPLIT_PRICES else history.values[series]
    present = np.flatnonzero(~np.isnan(values))
    era = era_start(history.day)
    if series == "mileage_ratio" and era > date.min:
        present = present[present >= int(local_time(era).timestamp()) // 3600 - history.first_hour]
    if len(present) < least_days * DAY_HOURS:
        if series in stand_in.SERIES:
            return _assumed(history, series, settings.seed)
        node = f" at {settings.node}" if series == "rt_lmp" else ""
        raise InputError(
            f"Too little history to plan {history.day}: {len(present)} hours of {series}{node} are known, "
            f"and {least_days} days are needed. Start later, or import or ingest earlier prices."
        )
    start, end = present[0], present[-1] + 1
    if len(present) == end - start:
        return Past(values[start:end], end, "observed")
    is_recent_gap = np.isnan(values[max(start, end - settings.window_days * DAY_HOURS) : end]).any()
    return Past(bridge(values[start:end]), end, "bridged" if is_recent_gap else "observed")


def two_way_name(series: str) -> str:
    return series.partition("_")[0] if series in SPLIT_PRICES else series


def _since_two_way(history: MarketHistory, series: str) -> np.ndarray:
    """Return a direction's price. Before the split, that is its later share of the two-way one."""
    own, both = history.values[series], history.values[two_way_name(series)]
    is_split = ~np.isnan(own)
    share = 0.5
    if is_split.any():
        even = _EVEN_HOURS * both[is_split].mean()
        share = (own[is_split].sum() + even / 2) / max(both[is_split].sum() + even, 1e-9)
    return np.where(is_split, own, share * both)


def price_age_hours(history: MarketHistory) -> float:
    """Return how long ago the last known hour of the stalest price ended."""
    ends = [np.flatnonzero(~np.isnan(history.values[name])).max(initial=-1) + 1 for name in PRICES]
    return max(0.0, history.moment.timestamp() / 3600 - history.first_hour - float(min(ends)))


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


def _assumed(history: MarketHistory, series: str, seed: int) -> Past:
    values = stand_in.stand_in(series, history.first_hour, history.elapsed, seed, history.day)
    return Past(values, history.elapsed, "assumed")
