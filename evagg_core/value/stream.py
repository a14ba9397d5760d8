"""What a value stream is asked, and what it answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any, ClassVar

import numpy as np

from evagg_core.bidding.coefficients import Terms
from evagg_core.clock import DAY_HOURS
from evagg_core.control.bid import Bid
from evagg_core.control.lot import Lot, Outcome
from evagg_core.control.service import Recent
from evagg_core.forecast.series import Forecast
from evagg_core.market.actuals import Actuals
from evagg_core.settings import SiteSettings
from evagg_core.value.account import EMPTY_ACCOUNT, Account


@dataclass(frozen=True, eq=False)
class Outlook:
    """What a plan or a bid knows of the 24 hours that it prices."""

    forecast: Forecast
    first_hour: int = 0  # of the forecast's day
    account: Account = EMPTY_ACCOUNT
    seen_by: datetime | None = None  # when the account was last read, if before the forecast was made
    drawn_kwh: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the cars' steps up to `seen_by`
    recent: Recent | None = None
    pressure: float = 0.0  # how far drivers who were left short are to lift the month's peaks
    incentives_usd: np.ndarray | None = None  # those open to a plan; a bid has none
    cars: int = 0  # how many a plan expects
    usd_per_car: float = 0.0  # their reward, if the settings name none

    @property
    def hours(self) -> np.ndarray:
        return self.first_hour + np.arange(DAY_HOURS)

    def ahead(self, series: np.ndarray) -> np.ndarray:
        """Return one of the forecast's series for these hours. Past midnight, its last value stands."""
        return series[..., self.hours.clip(max=DAY_HOURS - 1)]


@dataclass(frozen=True)
class Pay:
    """What a day's notice tells its drivers."""

    rewards_usd: float = 0.0  # for all the cars that are expected, with the incentive
    usd_per_hour: float | None = None  # for an hour plugged in; None if it states no rate


@dataclass(frozen=True, eq=False)
class Delivery:
    """What a site did in the hours of a day that have ended. `bids` has one for each outcome."""

    day: date
    lot: Lot[Any]
    outcomes: Sequence[Outcome]
    bids: Sequence[Bid]
    actuals: Actuals
    account: Account = EMPTY_ACCOUNT  # with those hours' load in it
    incentive_usd: float | None = None  # None if the day pays no rewards
    pay: Pay = Pay()

    @property
    def hours(self) -> np.ndarray:
        """Each outcome's place in the day's prices. A day's 25th hour takes the 24th's."""
        return np.array([min(each.hour, DAY_HOURS - 1) for each in self.outcomes], dtype=int)

    def each(self, name: str) -> np.ndarray:
        """Return one field of each outcome, such as `metered_mwh`."""
        return np.array([getattr(outcome, name) for outcome in self.outcomes], dtype=float)


@dataclass(frozen=True, eq=False)
class Booking:
    """What a stream makes of a delivery. It fills only the fields that concern it."""

    hourly_usd: Mapping[str, np.ndarray] = field(default_factory=dict)  # by column of `settlements`
    series: Mapping[str, np.ndarray] = field(default_factory=dict)  # whether each hour rests on each series
    is_owed: np.ndarray | bool = False  # whether each hour is to be settled, even if no car drew power
    plain_usd: np.ndarray | float = 0.0  # what plain charging would have paid in each hour of the day
    saved_usd: float = 0.0  # any gain over plain charging that is in no hour
    bills: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # by month and column of `bills`
    rewards_usd: np.ndarray | float = 0.0  # for each stay


class ValueStream:
    """One source of money, or one cost. The plan, the bid and the settlement loop over a site's streams."""

    spans_days: ClassVar = False  # whether what it makes of a day depends on the days before

    def __init__(self, settings: SiteSettings) -> None:
        self.settings = settings

    def terms(self, outlook: Outlook) -> Terms:
        """Return what it adds to the model."""
        raise NotImplementedError

    def settle(self, delivery: Delivery) -> Booking:
        """Price what was delivered."""
        raise NotImplementedError

    def inputs(self, account: Account, day: date, now: datetime) -> object:
        """Return whatever else a day's settlement rests on. When this changes, the day is settled again."""
        return None

    def peak_hours(self, account: Account, day: date, moment: datetime) -> list[datetime]:
        """Return the day's hours in which drivers should expect to be held back."""
        return []
