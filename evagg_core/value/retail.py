"""The stream of a retail rate: its energy prices, its demand charges and each month's bill."""

from collections import Counter
from dataclasses import replace
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from evagg_core.bidding.coefficients import Peak, Terms
from evagg_core.clock import DAY, DAY_HOURS, HOUR, calendar_days, is_working_day, local_time
from evagg_core.control.levels import Charge, Levels, PastDay
from evagg_core.control.service import Recent
from evagg_core.control.simulate import QUARTERS, STEPS
from evagg_core.forecast.building import forecast_errors_kw
from evagg_core.stays.history import RECENT
from evagg_core.tariff import Prices
from evagg_core.text import digest
from evagg_core.value.account import Account
from evagg_core.value.stream import Booking, Delivery, Outlook, ValueStream
from evagg_core.value.supply import supply_bill

_WORTH_WAITING_USD_KWH = 0.02  # no driver is made to wait for less
_HOURS_BEFORE, _HOURS_AFTER = 25, 50  # of a day's midnight: the day before, and the horizon of its last bid


class RetailRate(ValueStream):
    """Energy and demand are one stream, since tiers, blocks and minimum charges tie them together."""

    spans_days = True

    def terms(self, outlook: Outlook) -> Terms:
        account, recent = outlook.account, outlook.recent
        assert recent
        day, per_hour, now = outlook.forecast.day, account.per_hour, _HOURS_BEFORE + outlook.first_hour
        month = _month_so_far(account, day)
        start, moment = local_time(day) - _HOURS_BEFORE * HOUR, outlook.seen_by or outlook.forecast.made_at
        building_kw = account.building_kw(start, _HOURS_BEFORE + _HOURS_AFTER, moment)
        unread = (start + now * HOUR - moment) // (HOUR / STEPS) if len(outlook.drawn_kwh) else 0
        cars_kw = account.mean_kw(np.append(outlook.drawn_kwh, np.zeros(unread)))
        past, ahead = slice(now - len(cars_kw) // per_hour, now), slice(now, now + DAY_HOURS)
        meter_kw = cars_kw + building_kw[past.start * per_hour : now * per_hour]
        past_kw = meter_kw.reshape(-1, per_hour).max(axis=1) * (month.names[past] == month.names[now])
        paid_kw = dict(month.paid_kw)
        for charge in month.near.demand:
            paid_kw[charge.name] = past_kw[charge.is_covered[past]].max(initial=paid_kw[charge.name])

        allowance_kw = _allowance_kw(account, day, moment)[outlook.hours] if len(account.building) else 0.0
        other_kw = building_kw.reshape(-1, per_hour).max(axis=1)[ahead] + allowance_kw
        peaks = []
        if recent.plain_peak_kw and recent.days:
            charges = [
                Charge(each.usd_kw, paid_kw[each.name], _most_by_class(each.is_covered, month.is_dear))
                for each in month.week.demand
            ]
            levels_kw = _levels(account, recent).best_kw(charges, outlook.pressure)
            for each, own in zip(month.week.demand, charges, strict=True):
                paid_kw[each.name] = levels_kw[own.is_covered].max(initial=own.paid_kw)
            if all(each.is_covered.all() for each in month.week.demand) and month.is_dear.any():
                is_dear = month.near.energy_usd_kwh[ahead] >= month.week.energy_usd_kwh[month.is_dear].min()
                peaks.append(Peak(0.0, np.where(is_dear, levels_kw[0] - other_kw, np.inf) / 1000))
        # A peak is paid for once a month, and a plan's incentive on every day that is to keep it down.
        days = (
            1 if outlook.incentives_usd is None else sum(map(self.settings.is_working_day, recent.days_left))
        )
        for charge in (each for each in month.near.demand if each.is_covered[ahead].any()):
            room_kw = np.where(charge.is_covered[ahead], paid_kw[charge.name] - other_kw, np.inf)
            peaks.append(Peak(1000 * charge.usd_kw / max(days, 1), room_kw / 1000))
        return Terms(energy_usd_mwh=1000 * month.near.energy_usd_kwh[ahead], peaks=tuple(peaks))

    def settle(self, delivery: Delivery) -> Booking:
        account = delivery.account
        saved_usd, bills, day = 0.0, {}, delivery.day
        for month in account.tariff.calendar(account.days[day].index).months:
            if month < account.month_of(min(account.days)):
                continue  # west of Eastern time, a run's first hour ends a bill that is not the run's
            before, after = _bill(account, month, day - DAY), _bill(account, month, day)
            saved_usd += (
                after["plain_bill_usd"] - after["bill_usd"] - (before["plain_bill_usd"] - before["bill_usd"])
            )
            # When an earlier day is settled again, the month's bill still runs to the latest.
            bills[month] = after if day == max(account.days) else _bill(account, month, max(account.days))
        return Booking(saved_usd=saved_usd, bills=bills)

    def inputs(self, account: Account, day: date, now: datetime) -> object:
        rows = account.building[local_time(day) : local_time(day + DAY) - account.step]
        return digest(rows["power_kw"][rows["known_at"] <= now].to_numpy().tobytes())


def _bill(account: Account, month: str, last: date) -> dict[str, float]:
    """Return the month's whole bill. Other days may have had hourly supply, even if this one has none."""
    total = Counter(account.bill(month, last))
    total.update(supply_bill(account, month, last))
    return dict(total)


class _Month(NamedTuple):
    """A month's prices, and the demand that it will be billed for in any case."""

    near: Prices  # from `_HOURS_BEFORE` a day
    names: np.ndarray  # the month of each of those hours
    week: Prices  # of a week within the month
    week_start: date
    is_dear: np.ndarray  # in each of that week's hours
    paid_kw: dict[str, float]  # by demand charge


@lru_cache(maxsize=64)
def _month_so_far(account: Account, day: date) -> _Month:
    """This rests on the days up to two days before, which are over for all of the day's decisions."""
    tariff, last, week_start = account.tariff, day - 2 * DAY, day.replace(day=15)
    loads = [load for past, load in account.until(last).items() if day - RECENT <= past]
    usual_kw = np.concatenate([[0], *map(_believed_kw, loads)])

    def priced(starts: pd.DatetimeIndex) -> Prices:
        prices = tariff.prices(starts, month_kwh=usual_kw.mean() * 730, peak_kw=usual_kw.max())
        return replace(prices, demand=tuple(each for each in prices.demand if each.usd_kw > 0))

    first = local_time(day) - _HOURS_BEFORE * HOUR
    near = priced(starts := pd.date_range(first, periods=_HOURS_BEFORE + _HOURS_AFTER, freq="h"))
    week = priced(pd.date_range(local_time(week_start), periods=7 * DAY_HOURS, freq="h"))

    def reached_kw(month: str) -> pd.Series:
        load = account.month(month, last)
        return pd.concat([account.opening_in_kw(month), pd.Series(_believed_kw(load), load.index, float)])

    # Last month's bill may not have been complete when this day was planned.
    month, last_month = account.month_of(day), account.month_of(last)
    peaks_kw = {name: bill["peak_kw"] for name, bill in account.bills.items() if name < last_month}
    so_far_kw = reached_kw(month)
    if last_month != month:
        peaks_kw[last_month] = reached_kw(last_month).to_numpy().max(initial=0)
    billing_kw = so_far_kw.to_numpy().max(initial=tariff.ratchet_kw(month, peaks_kw))
    paid_kw = {charge.name: billing_kw * charge.is_ratcheted for charge in near.demand + week.demand}
    for charge in tariff.prices(pd.to_datetime(so_far_kw.index, utc=True)).demand:
        if charge.name in paid_kw:
            paid_kw[charge.name] = max(paid_kw[charge.name], so_far_kw[charge.is_covered].max())
    return _Month(near, tariff.months(starts), week, week_start, _dear_hours(week), paid_kw)


def _dear_hours(prices: Prices) -> np.ndarray:
    """Say which hours have the dearest demand charge that others escape, or else the dearer energy."""
    if partial := [each for each in prices.demand if not each.is_covered.all()]:
        return max(partial, key=lambda each: each.usd_kw).is_covered
    usd_kwh = prices.energy_usd_kwh
    return usd_kwh > max((usd_kwh.min() + usd_kwh.max()) / 2, usd_kwh.min() + _WORTH_WAITING_USD_KWH)


def _most_by_class(values: np.ndarray, is_dear: np.ndarray) -> np.ndarray:
    """Return the greatest of the dear hours' values, and of the others'. Neither is under zero."""
    return np.array([values[own].max(initial=0) for own in (is_dear, ~is_dear)])


def _levels(account: Account, recent: Recent) -> Levels:
    """Replay each recent day on the prices that its weekday has in this month."""
    if account in recent.levels:
        return recent.levels[account]
    month, days = _month_so_far(account, recent.day), list(recent.days)
    weekdays = [(past - month.week_start).days % 7 for past in days]
    is_dear, usd_kwh = (each.reshape(7, -1)[weekdays] for each in (month.is_dear, month.week.energy_usd_kwh))
    building_kw = account.building_days_kw(days).reshape(len(days), DAY_HOURS, -1).max(axis=2)
    base_kw = _most_by_class(building_kw, is_dear)
    rooms_kw = np.where(is_dear, *base_kw) - building_kw
    recent.levels[account] = Levels.replayed(recent, list(map(PastDay, is_dear, usd_kwh, rooms_kw)), base_kw)
    return recent.levels[account]


def _believed_kw(load: pd.DataFrame) -> np.ndarray:
    """Return the meter's load as a budget counts it: no reading of the cars lifts it above the plan."""
    cars_kw, _, _, planned_kw, building_kw = load.to_numpy().T
    return np.minimum(cars_kw, planned_kw) + building_kw


@lru_cache(maxsize=64)
def _alike_building_kw(account: Account, day: date) -> np.ndarray:
    """Return the building's load on recent days of this one's kind, working or not."""
    recent = calendar_days(day - RECENT, day - 2 * DAY)
    return account.building_days_kw([past for past in recent if is_working_day(past) == is_working_day(day)])


def _allowance_kw(account: Account, day: date, moment: datetime) -> np.ndarray:
    """Return what a budget leaves, in each hour, for the building's error: the worst of recent days."""
    known = (moment - local_time(day)) // (HOUR / QUARTERS)
    errors_kw = forecast_errors_kw(np.tile(_alike_building_kw(account, day), 3), known, QUARTERS)
    return errors_kw.max(axis=0, initial=0).reshape(-1, QUARTERS).max(axis=1)
