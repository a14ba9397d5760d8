"""The stream of a retail rate: its energy prices, its demand charges and each month's bill."""

from collections import Counter
from datetime import date
from functools import lru_cache

import numpy as np
import pandas as pd

from evagg_core.bidding.coefficients import Peak, Terms
from evagg_core.clock import DAY, DAY_HOURS, HOUR, calendar_days, is_working_day, local_time
from evagg_core.control.service import Recent
from evagg_core.control.simulate import STEPS
from evagg_core.forecast.building import forecast_errors_kw
from evagg_core.stays.history import RECENT
from evagg_core.tariff import Prices
from evagg_core.value.account import Account
from evagg_core.value.peaks import coming_peaks_kw
from evagg_core.value.stream import Booking, Delivery, Outlook, ValueStream
from evagg_core.value.supply import supply_bill

_FEW_DAYS = 10
_HOURS_BEFORE, _HOURS_AFTER = 25, 50  # of a day's midnight: the day before, and the horizon of its last bid


class RetailRate(ValueStream):
    """Energy and demand are one stream, since tiers, blocks and minimum charges tie them together."""

    def terms(self, outlook: Outlook) -> Terms:
        account = outlook.account
        assert account
        day, per_hour, now = outlook.forecast.day, account.per_hour, _HOURS_BEFORE + outlook.first_hour
        prices, months, paid_kw = _month_so_far(self, account, day, outlook.recent)
        start, moment = local_time(day) - _HOURS_BEFORE * HOUR, outlook.seen_by or outlook.forecast.made_at
        building_kw = account.building_kw(start, _HOURS_BEFORE + _HOURS_AFTER, moment)
        unread = (start + now * HOUR - moment) // (HOUR / STEPS) if len(outlook.drawn_kwh) else 0
        cars_kw = account.mean_kw(np.append(outlook.drawn_kwh, np.zeros(unread)))
        past, ahead = slice(now - len(cars_kw) // per_hour, now), slice(now, now + DAY_HOURS)
        past_kw = (
            (cars_kw + building_kw[past.start * per_hour : now * per_hour]).reshape(-1, per_hour).max(axis=1)
        )
        past_kw *= months[past] == months[now]
        quarters = (np.arange(4 * DAY_HOURS) * per_hour) // 4 + now * per_hour
        known = (moment - local_time(day)) // (HOUR / 4)
        errors_kw = _errors_kw(account, day, outlook.recent, known)[:, 4 * outlook.first_hour :][
            :, : len(quarters)
        ]
        other_kw = building_kw.reshape(-1, per_hour).max(axis=1)[ahead] + _allowance_kw(errors_kw)
        # A peak is paid for once a month, and a plan's incentive on every day that is to keep it down.
        days = 1 if outlook.incentives_usd is None else max(1, outlook.recent.days_left)
        peaks = []
        for charge in (each for each in prices.demand if each.is_covered[ahead].any() and each.usd_kw > 0):
            paid = np.where(
                charge.is_covered[ahead],
                max([paid_kw[charge.name], *past_kw[charge.is_covered[past]]]),
                np.inf,
            )
            room_kw = paid.repeat(4) - building_kw[quarters] - errors_kw
            peaks.append(Peak(1000 * charge.usd_kw / days, (paid - other_kw) / 1000, room_kw / 1000))
        return Terms(energy_usd_mwh=1000 * prices.energy_usd_kwh[ahead], peaks=tuple(peaks))

    def settle(self, delivery: Delivery) -> Booking:
        account = delivery.account
        assert account
        saved_usd, bills, day = 0.0, {}, delivery.day
        for month in dict.fromkeys(account.months(account.days[day].index)):
            before, after = _bill(account, month, day - DAY), _bill(account, month, day)
            saved_usd += (
                after["plain_bill_usd"] - after["bill_usd"] - (before["plain_bill_usd"] - before["bill_usd"])
            )
            # When an earlier day is settled again, the month's bill still runs to the latest.
            bills[month] = after if day == max(account.days) else _bill(account, month, max(account.days))
        return Booking(saved_usd=saved_usd, bills=bills)


def _bill(account: Account, month: str, last: date) -> dict[str, float]:
    """Return the month's whole bill. Other days may have had hourly supply, even if this one has none."""
    total = Counter(account.bill(month, last))
    total.update(supply_bill(account, month, last))
    return dict(total)


@lru_cache(maxsize=64)
def _month_so_far(
    stream: RetailRate, account: Account, day: date, recent: Recent
) -> tuple[Prices, np.ndarray, dict[str, float]]:
    """Return prices around a day, each hour's month, and the demand that each charge will bill anyway.

    This rests on the days up to two days before, which are over for all of the day's decisions.
    """
    tariff, settings, last = account.tariff, stream.settings, day - 2 * DAY
    starts = pd.date_range(
        local_time(day) - _HOURS_BEFORE * HOUR, periods=_HOURS_BEFORE + _HOURS_AFTER, freq="h"
    )
    loads = [load for past, load in account.until(last).items() if day - RECENT <= past]
    usual_kw = np.concatenate([[0], *map(_believed_kw, loads)])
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
    # A day off needs these too: what the month's working days will pay for is free on it as well.
    if len(recent.working_days) > 1:
        next_day = next(filter(settings.is_working_day, calendar_days(day, day + RECENT)), day)
        working = tariff.prices(pd.date_range(local_time(next_day), periods=DAY_HOURS, freq="h"), **usual)
        building_kw = account.building_days_kw(list(recent.working_days))
        # A budget rests on the building's load as it was known an hour before its own hour began.
        errors_kw = np.hstack(
            [
                forecast_errors_kw(building_kw, 4 * hour - 3, 4)[:, 4 * hour :][:, :4]
                for hour in range(DAY_HOURS)
            ]
        )
        allowance_kw = (building_kw - errors_kw).reshape(-1, DAY_HOURS, 4).max(axis=2) + _allowance_kw(
            errors_kw
        )
        names = [charge.name for charge in working.demand]
        least_kw = np.array([paid_kw.get(name, 0.0) for name in names])
        paid_kw |= zip(
            names,
            coming_peaks_kw(recent, working, least_kw, building_kw, allowance_kw, settings),
            strict=True,
        )
    return prices, account.months(starts), paid_kw


def _believed_kw(load: pd.DataFrame) -> np.ndarray:
    """Return the meter's load as a budget counts it: no reading of the cars lifts it above the plan."""
    return (
        np.minimum(load["cars_kw"].to_numpy(), load["planned_kw"].to_numpy()) + load["building_kw"].to_numpy()
    )


def _errors_kw(account: Account, day: date, recent: Recent, known: int) -> np.ndarray:
    """Return each scenario's error in the building's forecast, by the quarter hour, for three days."""
    is_working = is_working_day(day)
    alike = [
        past for past in calendar_days(day - RECENT, day - 2 * DAY) if is_working_day(past) == is_working
    ]
    days = list(recent.days) if len(recent.days) > _FEW_DAYS else alike
    return forecast_errors_kw(np.tile(account.building_days_kw(days), 3), known, 4)


def _allowance_kw(errors_kw: np.ndarray) -> np.ndarray:
    """Return what a budget leaves, in each hour, for the building's error: the worst of recent days."""
    return errors_kw.reshape(len(errors_kw), -1, 4).max(axis=(0, 2), initial=0)
