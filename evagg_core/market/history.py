"""What was known of the market at one moment, and the values of one operating day."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from enum import IntFlag
from functools import cache
from typing import get_args

import numpy as np

from evagg_core.clock import DAY_HOURS, calendar_days, local_time
from evagg_core.market.products import from_columns
from evagg_core.settings.ingest import SPLIT_PRICES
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
    """Hourly values that end with the operating day's last hour. Whatever was not yet known is NaN.

    It has the `SPLIT_PRICES` only once regulation is known to be split.
    """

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
    def split_prices(self) -> list[str]:
        return [name for name in SPLIT_PRICES if name in self.values]

    @property
    def first_hour(self) -> int:
        """The first value's hour, counted from 1970."""
        return int(local_time(self.day).timestamp()) // 3600 + DAY_HOURS - self.length


@dataclass(frozen=True)
class DayPrices:
    """The series over a day's hours, forecast or actual.

    Where regulation is split, `rmccp`, `rmpcp` and `regulation_pay` are both directions' together.
    """

    rt_lmp: np.ndarray
    rmccp: np.ndarray
    rmpcp: np.ndarray
    mileage_ratio: np.ndarray
    signal_up: np.ndarray
    signal_down: np.ndarray
    # A forecast of the whole payment, where that is better than the product of three forecasts.
    regulation_pay: np.ndarray | None = field(default=None, kw_only=True)
    regulation_pay_up: np.ndarray | None = field(default=None, kw_only=True)
    regulation_pay_down: np.ndarray | None = field(default=None, kw_only=True)
    # A two-way day has none of these, and a two-way hour of a split day has NaN.
    rmccp_up: np.ndarray | None = field(default=None, kw_only=True)
    rmccp_down: np.ndarray | None = field(default=None, kw_only=True)
    rmpcp_up: np.ndarray | None = field(default=None, kw_only=True)
    rmpcp_down: np.ndarray | None = field(default=None, kw_only=True)

    @property
    def products(self) -> int:
        return 1 if self.rmccp_up is None else 2

    @property
    def pay_usd_mw(self) -> np.ndarray:
        """What a MW of regulation earns at a perfect score."""
        if self.regulation_pay is not None:
            return self.regulation_pay
        return self.rmccp + self.mileage_ratio * self.rmpcp

    @property
    def pays_usd_mw(self) -> np.ndarray:
        """The same by product. A policy may have set only the whole, so the directions' prices divide it."""
        if self.products == 1:
            return self.pay_usd_mw[None]
        series = vars(self)
        if self.regulation_pay_up is None or self.regulation_pay_down is None:
            own = from_columns("rmccp_{}", series) + self.mileage_ratio * from_columns("rmpcp_{}", series)
        else:
            own = from_columns("regulation_pay_{}", series)
        total = own.sum(axis=0)
        return self.pay_usd_mw * np.divide(own, total, out=np.full_like(own, 0.5), where=total > 0)

    def is_split(self, hour: int) -> bool:
        """Say whether an hour has two products. In a split day only a two-way price makes it otherwise."""
        return self.rmccp_up is not None and bool(
            np.isnan(self.rmccp[hour]) or ~np.isnan(self.rmccp_up[hour])
        )

    def rates_usd_mw(self, hour: int) -> np.ndarray:
        """Return the capability and performance pay of each of the products that an hour has."""
        rates = np.array([[self.rmccp[hour], self.rmpcp[hour]]])
        if self.is_split(hour):
            rates = np.reshape([getattr(self, name)[hour] for name in SPLIT_PRICES], (2, 2)).T
        return rates * [1, self.mileage_ratio[hour]]

    @property
    def signal_parts(self) -> np.ndarray:
        """The signal's up and down means as each product follows them, shaped (2, product, hour)."""
        follows = np.ones((2, 1)) if self.products == 1 else np.eye(2)
        return follows[..., None] * np.array([self.signal_up, self.signal_down])[:, None]


@dataclass(frozen=True)
class Signal:
    """One hour of the regulation signal: the means of its two parts, and its samples if there are any."""

    up: float
    down: float
    samples: np.ndarray | None = field(default=None, compare=False)
    is_split: bool = False  # whether its parts are separate products
