"""What was known of the market at one moment, and the values of one operating day."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from enum import IntFlag
from functools import cache
from typing import get_args

import numpy as np

from evagg_core.clock import DAY_HOURS, calendar_days, local_time
from evagg_core.settings.site import Series

SYNTHETIC_NODE = "SYNTHETIC"  # PJM has none of this name
PRICES = ("rt_lmp", "rmccp", "rmpcp")
SERIES: tuple[Series, ...] = get_args(Series)
LOAD_DELAY = timedelta(days=3, hours=12)  # from a day's start until its metered load is normally posted


@cache
def summer_days(year: int) -> tuple[date, ...]:
    """Return the days among which PJM finds its five peak hours."""
    return tuple(calendar_days(date(year, 6, 1), date(year, 9, 30)))


@dataclass(frozen=True)
class SystemLoad:
    """PJM's whole load by year, each shaped (day of the summer, Eastern hour). What is not known is NaN."""

    metered_mw: Mapping[int, np.ndarray] = field(default_factory=dict)
    forecast_mw: Mapping[int, np.ndarray] = field(default_factory=dict)  # from each hour's latest issue


class Caveat(IntFlag):
    """The reasons not to trust a market value fully."""

    UNVERIFIED = 1
    INCOMPLETE = 2
    FLOORED = 4
    SYNTHETIC = 8
    ASSUMED = 16


@dataclass(frozen=True)
class MarketHistory:
    """Hourly values that end with the operating day's last hour. Whatever was not yet known is NaN."""

    day: date
    moment: datetime
    elapsed: int  # how many of the hours count as past
    values: Mapping[str, np.ndarray]
    caveats: Mapping[str, np.ndarray]
    samples: Callable[[int], np.ndarray | None]  # the two-second signal in an hour of the day, if known
    system_load: Callable[[], SystemLoad] = SystemLoad  # of this year's summer and the last

    @property
    def length(self) -> int:
        return len(self.values["rt_lmp"])

    @property
    def first_hour(self) -> int:
        """The first value's hour, counted from 1970."""
        return int(local_time(self.day).timestamp()) // 3600 + DAY_HOURS - self.length


@dataclass(frozen=True)
class DayPrices:
    """The six series over a day's hours, forecast or actual."""

    rt_lmp: np.ndarray
    rmccp: np.ndarray
    rmpcp: np.ndarray
    mileage_ratio: np.ndarray
    signal_up: np.ndarray
    signal_down: np.ndarray
    # A forecast of the whole payment, where that is better than the product of three forecasts.
    regulation_pay: np.ndarray | None = field(default=None, kw_only=True)

    @property
    def pay_usd_mw(self) -> np.ndarray:
        """What a MW of regulation earns at a perfect score."""
        if self.regulation_pay is not None:
            return self.regulation_pay
        return self.rmccp + self.mileage_ratio * self.rmpcp


@dataclass(frozen=True)
class Signal:
    """One hour of the regulation signal: the means of its two parts, and its samples if there are any."""

    up: float
    down: float
    samples: np.ndarray | None = field(default=None, compare=False)
