"""The stream of a retail rate: its energy prices, its demand charges and each month's bill."""

from datetime import date
from functools import lru_cache

import numpy as np
import pandas as pd

from evagg_core.bidding.coefficients import Peak, Terms
from evagg_core.bidding.peaks import PastDay, coming_peaks_kw
from evagg_core.clock import DAY, DAY_HOURS, HOUR, calendar_days, local_time
from evagg_core.tariff import Prices
from evagg_core.value.account import Account
from evagg_core.value.stream import Booking, Delivery, Outlook, ValueStream

RECENT = 28 * DAY
_HOURS_BEFORE, _HOURS_AFTER = 25, 50  # of a day's midnight: the day before, and the horizon of its last bid


class RetailRate(ValueStream):
    """Energy and demand are one stream, since tiers, blocks and minimum charges tie them together."""

    def terms(self, outlook: Outlook) -> Terms:
        account = outlook.account
        assert account
        day, per_hour, now = outlook.forecast.day, account.per_hour, _HOURS_BEFORE + outlook.first_hour
        prices, months, paid_kw = _month_so_far(self, account, day)
        start, moment = local_time(day) - _HOURS_BEFORE * HOUR, outlook.seen_by or outlook.forecast.made_at
        building_kw, spread_kw = account.building_kw(start, _HOURS_BEFORE + _HOURS_AFTER, moment)
        cars_kw = account.mean_kw(outlook.drawn_kwh)
        past, ahead = slice(now - len(cars_kw) // per_hour, now), slice(now, now + DAY_HOURS)
        past_kw = (
            (cars_kw + building_kw[past.start * per_hour : now * per_hour]).reshape(-1, per_hour).max(axis=1)
        )
        past_kw *= months[past] == months[now]
        other_kw = (building_kw + spread_kw).reshape(-1, per_hour).max(axis=1)[ahead]
        # A peak is paid for once a month, and a plan's incentive on every day that is to keep it down.
        days = 1 if outlook.incentives_usd is None else max(1, len(self.days_left(day)))
        peaks = []
        for charge in (each for each in prices.demand if each.is_covered[ahead].any() and each.usd_kw > 0):
            room_kw = max([paid_kw[charge.name], *past_kw[charge.is_covered[past]]]) - other_kw
            peaks.append(
                Peak(1000 * charge.usd_kw / days, np.where(charge.is_covered[ahead], room_kw / 1000, np.inf))
            )
        return Terms(energy_usd_mwh=1000 * prices.energy_usd_kwh[ahead], peaks=tuple(peaks))

    def settle(self, delivery: Delivery) -> Booking:
        account = delivery.account
        assert account
        saved_usd, bills, day = 0.0, {}, delivery.day
        for month in dict.fromkeys(account.months(account.days[day].index)):
            before, after = account.bill(month, day - DAY), account.bill(month, day)
            saved_usd += (
                after["plain_bill_usd"] - after["bill_usd"] - (before["plain_bill_usd"] - before["bill_usd"])
            )
            # When an earlier day is settled again, the month's bill still runs to the latest.
            bills[month] = after if day == max(account.days) else account.bill(month, max(account.days))
        return Booking(saved_usd=saved_usd, bills=bills)

    def days_left(self, day: date) -> list[date]:
        """Return the month's working days from `day` on."""
        days = calendar_days(day, day + 31 * DAY)
        return [each for each in days if each.month == day.month and self.settings.is_working_day(each)]


@lru_cache(maxsize=64)
def _month_so_far(
    stream: RetailRate, account: Account, day: date
) -> tuple[Prices, np.ndarray, dict[str, float]]:
    """Return prices around a day, each hour's month, and the demand that each charge will bill anyway.

    This rests on the days up to two days before, which are over for all of the day's decisions.
    """
    tariff, settings, last = account.tariff, stream.settings, day - 2 * DAY
    starts = pd.date_range(
        local_time(day) - _HOURS_BEFORE * HOUR, periods=_HOURS_BEFORE + _HOURS_AFTER, freq="h"
    )
    recent = {past: load for past, load in account.until(last).items() if day - RECENT <= past}
    usual_kw = np.concatenate([[0], *map(_believed_kw, recent.values())])
    usual = {"month_kwh": usual_kw.mean() * 730, "peak_kw": usual_kw.max()}
    # Last month's bill may not have been complete when this day was planned.
    peaks_kw = {name: bill["peak_kw"] for name, bill in account.bills.items() if name < f"{last:%Y-%m}"}
    if len(so_far := account.month(f"{last:%Y-%m}", last)):
        peaks_kw[f"{last:%Y-%m}"] = _believed_kw(so_far).max()
    prices, ratchet_kw = tariff.prices(starts, **usual), tariff.ratchet_kw(f"{day:%Y-%m}", peaks_kw)
    paid_kw = {charge.name: ratchet_kw * charge.is_ratcheted for charge in prices.demand}
    for charge in tariff.prices(so_far.index).demand if len(so_far) and last.month == day.month else ():
        if charge.name in paid_kw:
            paid_kw[charge.name] = max(paid_kw[charge.name], _believed_kw(so_far)[charge.is_covered].max())
    if left := stream.days_left(day):
        windows = account.starts(local_time(left[0]), DAY_HOURS)
        working = tariff.prices(windows, **usual)
        past = [
            PastDay(*(load[name].to_numpy() for name in PastDay._fields))
            for each, load in recent.items()
            if settings.is_working_day(each) and len(load) == len(windows)
        ]
        names = [charge.name for charge in working.demand]
        least_kw = np.array([paid_kw.get(name, 0.0) for name in names])
        paid_kw |= zip(
            names, coming_peaks_kw(past, len(left), working, least_kw, settings.solver_limit_s), strict=True
        )
    return prices, account.months(starts), paid_kw


def _believed_kw(load: pd.DataFrame) -> np.ndarray:
    """Return the meter's load as a budget counts it: no reading of the cars lifts it above the plan."""
    return (
        np.minimum(load["cars_kw"].to_numpy(), load["planned_kw"].to_numpy()) + load["building_kw"].to_numpy()
    )
