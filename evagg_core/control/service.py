"""The recent days that stand for a coming one, and the feedback that holds the service level."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from evagg_core.clock import DAY_HOURS, bill_days, bill_month
from evagg_core.control.simulate import plain_peak_kw
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import Cars
from evagg_core.stays.history import RECENT, History

# Given a past day, a name for all that its replay rests on, and the work, it returns the result.
Replay = Callable[[date, Hashable, Callable[[], np.ndarray]], np.ndarray]

_LEAST_WORKING_DAYS = 3
_MONTH_DAYS = 30
_AIM = 0.7  # the share of the allowed short stays to aim at, which leaves room for a bad day
_CREDIT = 0.4  # good days can save up at most this share of a month's allowed short stays
_GAIN = 0.2  # multiplies the square of the debt, in standard deviations of a month's short stays
_OPENING_DAYS = 10  # the gain grows to its full size over this many of a month's first days
# Divided by the share of stays that may be short, this prices a short stay: $50 at a service level of 0.99.
_SHORT_STAY_USD = 0.5

# A past day stands for weeks of later ones. The keys are weak, as a day's cars hold all of their history.
_PLAIN_PEAKS_KW = WeakKeyDictionary[Cars, dict[float, float]]()


def _plain_peak_kw(cars: Cars, efficiency: float) -> float:
    if efficiency not in (known_kw := _PLAIN_PEAKS_KW.setdefault(cars, {})):
        known_kw[efficiency] = plain_peak_kw(cars, efficiency)
    return known_kw[efficiency]


@dataclass(frozen=True, eq=False)
class Recent:
    """What is known of a site's drivers when a day is decided. Each part is worked out on demand."""

    settings: SiteSettings
    day: date
    written: Cars  # those that the fleet file describes for the day
    histories: Callable[[], Iterable[History]] = tuple  # the first that has enough days is used
    last_day: date = date.min  # the last that was over, and settled, by the time of the decision
    began: date = date.min  # evagg's first day at the site. A log's earlier stays were not its to serve.
    replay: Replay = lambda past, key, work: work()
    # What the days came to, by account. A cache that outlived this would keep the site's whole history.
    levels: dict[object, Any] = field(default_factory=dict, init=False)

    @cached_property
    def days(self) -> Mapping[date, Cars]:
        """Each day of the last six weeks, with the stays that ended on it."""
        return self._history.days(self.day - RECENT, self.last_day) if self._history else {}

    def fingerprint(self, past: date) -> Hashable:
        """Return a name for one of those days' stays, and for all that their forecasts rest on."""
        return self._history.fingerprint(past) if self._history else ""

    @cached_property
    def is_enough(self) -> bool:
        """Whether there are enough days to show what the lot needs."""
        return sum(map(self.settings.is_working_day, self.days)) >= _LEAST_WORKING_DAYS

    @cached_property
    def alike(self) -> list[Cars]:
        """The days of this one's kind, working or not, the quietest first; or else the fleet file's."""
        is_working = self.settings.is_working_day
        days = [cars for past, cars in self.days.items() if is_working(past) == is_working(self.day)]
        if not days and len(self.written):
            return [self.written]
        return sorted(days, key=lambda cars: (cars.wanted_kwh - cars.came_kwh).sum())

    @cached_property
    def charger_ids(self) -> frozenset[str]:
        """The chargers that were used on the days that are alike."""
        return frozenset().union(*(cars.charger_id for cars in self.alike))

    @cached_property
    def plain_peak_kw(self) -> float:
        """The most that plain charging drew in a quarter of an hour of these days."""
        days = self.days.values() or [self.written]
        return max(_plain_peak_kw(cars, self.settings.efficiency) for cars in days)

    @cached_property
    def billed_days(self) -> list[date]:
        """The days of this one's bill."""
        start_day = self.settings.bill_start_day
        return bill_days(bill_month(self.day, start_day), start_day)

    @cached_property
    def days_left(self) -> list[date]:
        return [each for each in self.billed_days if each >= self.day]

    @property
    def month_left(self) -> float:
        """The share of the bill's days that are left, this one included."""
        return len(self.days_left) / len(self.billed_days)

    @cached_property
    def uncertain_stays(self) -> int:
        """How many stays of these days had no sure departure and need."""
        return sum(int((~cars.is_sure).sum()) for cars in self.days.values())

    @cached_property
    def waiting_usd_mwh(self) -> np.ndarray:
        """What it costs to put a MWh off by an hour, in each hour of the day: some of its cars will leave."""
        if not (self.uncertain_stays and self.alike):
            return np.zeros(DAY_HOURS)
        cars, hours = Cars.joined(self.alike), np.arange(2 * DAY_HOURS)[:, None]
        is_here = (cars.arrival_h < hours + 1) & (cars.left_h > hours)
        leaving = (is_here & ~cars.is_sure & (cars.left_h <= hours + 1)).sum(axis=1)
        here_kw = is_here @ cars.charge_kw
        leaving, here_kw = (each.reshape(2, -1).sum(axis=0) for each in (leaving, here_kw))
        # One more car is taken to have left in every hour, since a few weeks show no rare risk.
        short_stays_kwh = (leaving + 1) / (here_kw + np.mean(cars.charge_kw.tolist() or 1))
        return 1000 * short_stays_kwh * _SHORT_STAY_USD / max(1 - self.settings.service_level, 1e-4)

    def pressure(self, today: np.ndarray) -> float:
        """Return how far to lift the month's peaks towards that of plain charging, from 0 to 1.

        As in adaptive conformal methods, the misses so far do the steering. Each stay adds its chance of
        having been short to a debt, and takes off the share that is aimed at. `today` has those chances for
        the stays that have ended since midnight.
        """
        if not (self._history and self.uncertain_stays):
            return 0.0
        share = 1 - self.settings.service_level
        allowed = max(share * self.uncertain_stays * _MONTH_DAYS / len(self.days), 1)
        earlier = self._history.short_chances(max(self.began, self.day - RECENT), self.last_day)
        balance = np.concatenate([[0], earlier - _AIM * share, today - _AIM * share]).cumsum()
        debt = balance[-1] - min(0, balance.min() + _CREDIT * allowed)
        # A lift lasts for the whole month. Early on, a small debt may yet pay itself off; and late in the
        # month, a higher peak costs as much but can mend only the few days that are left.
        days_in = self.billed_days.index(self.day) + 1
        gain = _GAIN * min(1, days_in / _OPENING_DAYS) * self.month_left
        return 1 - float(np.exp(-gain * max(debt, 0) ** 2 / allowed))

    @cached_property
    def _history(self) -> History | None:
        return next((each for each in self.histories() if each.days(self.day - RECENT, self.last_day)), None)
