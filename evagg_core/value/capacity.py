"""The stream of the capacity tag: a site's mean load in PJM's five summer peak hours is billed for a year."""

from collections.abc import Iterable
from datetime import date, datetime

import numpy as np
import pandas as pd

from evagg_core.bidding.coefficients import Terms
from evagg_core.clock import DAY, DAY_HOURS, HOUR, hour_start, local_day
from evagg_core.forecast.peak_hours import PEAKS, five_peaks, is_eligible, peak_chances
from evagg_core.value.account import Account, bought_kw
from evagg_core.value.stream import Booking, Delivery, Outlook, ValueStream

_CALLED_CHANCE = 0.02  # from which drivers are told of an hour


class CapacityTag(ValueStream):
    """An hour costs its chance of being one of the five, times a fifth of the yearly price."""

    def terms(self, outlook: Outlook) -> Terms:
        chances = self._chances(outlook.account, outlook.forecast.day, outlook.forecast.made_at)
        return Terms(energy_usd_mwh=1000 * self._usd_kw * chances[outlook.hours])

    def settle(self, delivery: Delivery) -> Booking:
        account = delivery.account
        hours = self.inputs(account, delivery.day, account.settled_at)
        own_kw, plain_kw = loads_in_kw(account.days[delivery.day], hours).sum(axis=0)
        return Booking(saved_usd=self._usd_kw * float(plain_kw - own_kw))

    def inputs(self, account: Account, day: date, now: datetime) -> list[datetime]:
        """Return the day's hour, if it is among the five so far. A hotter day may yet displace it."""
        if not is_eligible(day):
            return []
        known = account.market(self.settings, now, day).system_load()
        return [hour for hour in five_peaks(known, day.year).hours_utc if local_day(hour) == day]

    def peak_hours(self, account: Account, day: date, moment: datetime) -> list[datetime]:
        chances = self._chances(account, day, moment)[:DAY_HOURS]
        return [hour_start(day, int(hour)) for hour in np.flatnonzero(chances >= _CALLED_CHANCE)]

    @property
    def _usd_kw(self) -> float:
        return (self.settings.capacity_usd_kw_year or 0.0) / PEAKS

    def _chances(self, account: Account, day: date, moment: datetime) -> np.ndarray:
        """Return those of the day's hours and the next day's. An hour with no load forecast has none."""
        chances = np.zeros((2, DAY_HOURS))
        for at, each in enumerate((day, day + DAY)):
            if is_eligible(each):
                found = peak_chances(account.market(self.settings, moment, day).system_load(), each)
                chances[at] = 0 if found is None else found
        return chances.ravel()


def loads_in_kw(load: pd.DataFrame, hours: Iterable[datetime]) -> np.ndarray:
    """Return the meter's mean load with evagg and without, for each of `hours` that `load` covers."""
    inside = (load[(load.index >= hour) & (load.index < hour + HOUR)] for hour in hours)
    return np.reshape([bought_kw(own).mean(axis=1) for own in inside if len(own)], (-1, 2))
