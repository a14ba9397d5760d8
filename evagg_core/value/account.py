"""A site's retail account: its meter's load so far, and each month's bill for it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from functools import cached_property
from itertools import groupby
from typing import Any, Self

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, DAY_HOURS, HOUR, local_time
from evagg_core.control.simulate import STEPS
from evagg_core.forecast.building import forecast_building
from evagg_core.market.history import MarketHistory
from evagg_core.settings import SiteSettings
from evagg_core.tariff import Load, Tariff, monthly_bills
from evagg_core.tariff.tariff import NO_TARIFF

CAR_LOADS = ["cars_kw", "plain_kw", "latest_kw", "planned_kw"]
_BILLED = ["energy_kwh", "peak_kw", "energy_usd", "demand_usd", "fixed_usd", "bill_usd"]
_PLAIN = ["peak_kw", "demand_usd", "bill_usd"]
_PEAKS = "peak_kw", "plain_peak_kw"
_NEVER = datetime.fromtimestamp(0, UTC)
_NO_LOAD = pd.DataFrame(0.0, pd.DatetimeIndex([], tz="UTC"), [*CAR_LOADS, "building_kw"])


def step_of(tariff: Tariff) -> timedelta:
    """Return how finely to keep a load, so that it adds up to the tariff's demand windows."""
    return tariff.window if tariff.window_minutes in (10, 15, 20, 30, 60) else HOUR / STEPS


def bought_kw(load: pd.DataFrame) -> np.ndarray:
    """Return what the meter takes from the grid in each window, with evagg and without."""
    return (load[["cars_kw", "plain_kw"]].to_numpy(float).T + load["building_kw"].to_numpy(float)).clip(0)


def _no_market(settings: SiteSettings, moment: datetime, day: date) -> MarketHistory:
    raise LookupError("This account was made with no market.")


@dataclass(frozen=True, eq=False)
class Account:
    """The meter's recent days, each a table of `CAR_LOADS` and `building_kw` by the start of each window.

    Every site has one. It gains a day only where the lot is simulated in steps shorter than an hour.
    """

    tariff: Tariff
    building: pd.DataFrame  # `power_kw` and `known_at`, by window
    market: Callable[[SiteSettings, datetime, date], MarketHistory] = _no_market  # at a moment, up to a day
    days: Mapping[date, pd.DataFrame] = field(default_factory=dict)
    rates: Mapping[date, Tariff] = field(default_factory=dict)  # of any day that had another
    settings: Mapping[date, SiteSettings] = field(default_factory=dict)  # that each day was planned with
    shadow_days: frozenset[date] = frozenset()  # live days whose cars came from the fleet file alone
    bills: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)  # rows of `bills`, by month
    # The meter's load before the site went live, by window. Only its peaks are billed.
    opening_kw: pd.Series = field(
        default_factory=lambda: pd.Series([], pd.DatetimeIndex([], tz="UTC"), float)
    )
    settled_at: datetime = _NEVER  # when a day's load was last added
    # A day's bill is asked for again as the next day's start, so it is kept that long.
    _bills_so_far: dict[tuple[date, Hashable], np.ndarray] = field(default_factory=dict)

    @cached_property
    def step(self) -> timedelta:
        return step_of(self.tariff)

    @property
    def per_hour(self) -> int:
        return HOUR // self.step

    def on_rate(self, tariff: Tariff) -> Self:
        """Return the account as a day on this rate sees it. Another rate may have had another window."""
        step, days = step_of(tariff), dict(self.days)
        for day, load in self.days.items():
            if len(load) > 1 and load.index[1] - load.index[0] != step:
                days[day] = load.resample(step).mean().ffill()
        return replace(self, tariff=tariff.billed_as(self.tariff), days=days, _bills_so_far={})

    def with_day(
        self,
        day: date,
        settings: SiteSettings,
        steps_kwh: Mapping[str, np.ndarray],
        now: datetime,
        is_shadow: bool,
    ) -> Self:
        """Return the account with the cars' load in a day's first hours, and the building's beside it."""
        hours = len(steps_kwh["cars_kw"]) // STEPS
        columns = {name: self.mean_kw(steps_kwh[name]) for name in CAR_LOADS}
        columns["building_kw"] = self.building_kw(local_time(day), hours, now)
        days = {**self.days, day: pd.DataFrame(columns, self.starts(local_time(day), hours))}
        shadow_days = self.shadow_days | {day} if is_shadow else self.shadow_days - {day}
        rates, by_day = {**self.rates, day: self.tariff}, {**self.settings, day: settings}
        priced = {key: bill for key, bill in self._bills_so_far.items() if key[0] == day - DAY}
        return replace(
            self,
            days=days,
            rates=rates,
            settings=by_day,
            shadow_days=shadow_days,
            settled_at=now,
            _bills_so_far=priced,
        )

    def until(self, last: date) -> dict[date, pd.DataFrame]:
        """Return the days up to `last`. Once a site has reported real cars, modelled ones are left out."""
        days = {day: self.days[day] for day in sorted(self.days) if day <= last}
        if days.keys() <= self.shadow_days:
            return days
        no_cars = dict.fromkeys(CAR_LOADS, 0.0)
        return days | {day: days[day].assign(**no_cars) for day in self.shadow_days & days.keys()}

    def month(self, month: str, last: date) -> pd.DataFrame:
        """Return a month's load, on the tariff's clock, as it stood when `last` ended."""
        own = self.tariff.bill_days(month)
        near = [load for day, load in self.until(last).items() if own[0] - DAY <= day <= own[-1] + DAY]
        load = pd.concat(near) if near else _NO_LOAD
        return load[self.tariff.months(load.index) == month]

    def bill(self, month: str, last: date) -> dict[str, float]:
        """Return the month's bill with evagg and without, as it stood when `last` ended.

        If the rate was changed, each run of days adds to the bill what its own rate makes of them.
        """
        days = [day for day in sorted(self.days) if day <= last and self.month_of(day) >= month]
        bill = np.zeros(9)
        for rate, run in groupby(days, lambda day: self.rates.get(day, self.tariff)):
            own = list(run)
            bill += self._priced(rate, month, own[-1]) - (
                self._priced(rate, month, own[0] - DAY) if bill.any() else 0
            )
        named = zip([*_BILLED, *(f"plain_{name}" for name in _PLAIN)], bill.tolist(), strict=True)
        return {name: round(value, 2) if name.endswith("usd") else value for name, value in named}

    def building_kw(self, start: datetime, hours: int, moment: datetime) -> np.ndarray:
        """Return the building's load in each window, as read or forecast at `moment`."""
        if self.building.empty:
            return np.zeros(hours * self.per_hour)
        known_kw = self.building["power_kw"][self.building["known_at"] <= moment]
        return forecast_building(known_kw[: start + hours * HOUR], self.starts(start, hours))

    def building_days_kw(self, days: Sequence[date]) -> np.ndarray:
        """Return the building's load on these past days, by the quarter hour. A gap has the others' mean."""
        starts_s = np.array([local_time(day).timestamp() for day in days])[:, None] + 900 * np.arange(
            4 * DAY_HOURS
        )
        if self.building.empty or not days:
            return np.zeros(starts_s.shape)
        windows = pd.to_datetime(starts_s.ravel(), unit="s", utc=True).floor(self.step)
        read_kw = self.building["power_kw"]
        power_kw = np.ma.masked_invalid(read_kw.reindex(windows).to_numpy().reshape(starts_s.shape))
        return power_kw.filled(power_kw.mean(axis=0).filled(read_kw.mean()))

    def starts(self, start: datetime, hours: int) -> pd.DatetimeIndex:
        return pd.date_range(start, periods=hours * self.per_hour, freq=self.step)

    def month_of(self, day: date) -> str:
        return self.tariff.month_of(day)

    def opening_in_kw(self, month: str) -> pd.Series:
        if self.opening_kw.empty:
            return self.opening_kw
        return self.opening_kw[self.tariff.months(pd.DatetimeIndex(self.opening_kw.index)) == month]

    def mean_kw(self, steps_kwh: np.ndarray) -> np.ndarray:
        return steps_kwh.reshape(-1, STEPS // self.per_hour).sum(axis=1) * self.per_hour

    def _priced(self, rate: Tariff, month: str, last: date) -> np.ndarray:
        earlier = {name: bill for name, bill in self.bills.items() if name < month}
        own_kw, plain_kw = ({name: bill[peak] for name, bill in earlier.items()} for peak in _PEAKS)
        key = last, (rate, month, *own_kw.items(), *plain_kw.items())
        if key not in self._bills_so_far:
            rate = rate.billed_as(self.tariff)
            load, opening_kw, values = self.month(month, last), self.opening_in_kw(month), list[float]()
            for column, earlier_kw, names in (("cars_kw", own_kw, _BILLED), ("plain_kw", plain_kw, _PLAIN)):
                total = Load(load[column] + load["building_kw"], self.step)
                bills = monthly_bills(rate, total, earlier_kw, opening_kw)
                values += [bills[name].to_numpy().sum() for name in names]
            self._bills_so_far[key] = np.array(values)
        return self._bills_so_far[key]


EMPTY_ACCOUNT = Account(NO_TARIFF, pd.DataFrame())
