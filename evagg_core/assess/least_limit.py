"""The least import limit at which a logged lot keeps its service level."""

from collections.abc import Callable, Mapping
from datetime import date
from functools import cache
from typing import Any

from evagg_core.books.losses import allowed_stays
from evagg_core.clock import DAY, HOUR, calendar_days, local_time
from evagg_core.control.simulate import STEPS, Stays, charge_plainly
from evagg_core.day.site import SiteConfig
from evagg_core.stays.cars import Cars
from evagg_core.stays.forecast import SHORT_KWH
from evagg_core.stays.history import History, logged_stays

Totals = Mapping[str, Any]

RUNG = 0.9  # each limit that is tried, as a share of the one above it
_DOUBT = 1.2  # a backtest may count fewer stays than a trial, but not by this factor


class LimitTrials:
    """The controller's own simulator, run with no budget. It counts limited stays at little cost."""

    def __init__(self, config: SiteConfig, first: date, last: date) -> None:
        self._settings = settings = config.settings
        history = History(
            logged_stays(config.fleet, settings, config.zone, first, last), settings, config.zone
        )
        days = {
            (local_time(day) - local_time(first)) / HOUR: history.on(day)
            for day in calendar_days(first, last)
        }
        cars = Cars.joined([own[own.arrival_h >= 0].later_by(start_h) for start_h, own in days.items()])
        self._stays, self._hours = (
            Stays.of(cars, settings),
            (local_time(last + DAY) - local_time(first)) // HOUR,
        )
        self._has_ended = cars.left_h <= self._hours
        free = charge_plainly(self._stays, self._hours, STEPS, settings.changed(import_limit_kw=None))
        self._unlimited_kwh = self._stays.plain_kwh(0, cars.left_h.max(initial=0, keepdims=True))[0]
        self.plain_peak_kw = float(free.load_kw.max())

    def limited_stays(self, limit_kw: float) -> int:
        ran = charge_plainly(
            self._stays, self._hours, STEPS, self._settings.changed(import_limit_kw=limit_kw)
        )
        return int((self._has_ended & (self._unlimited_kwh - ran.taken_kwh[0] > SHORT_KWH)).sum())

    def least_kw(self, most_stays: float) -> float:
        """Return about the lowest limit that cuts no more stays than this."""
        low_kw, high_kw = self.plain_peak_kw / 100, self.plain_peak_kw
        while high_kw > 1.02 * low_kw:
            middle_kw = (low_kw * high_kw) ** 0.5
            if self.limited_stays(middle_kw) > most_stays:
                low_kw = middle_kw
            else:
                high_kw = middle_kw
        return high_kw


def least_limit(
    trials: LimitTrials, unlimited: Totals, service_level: float, backtest: Callable[[float], Totals]
) -> tuple[float, Totals] | None:
    """Return a limit, and its totals, where a backtest keeps the service level and a rung lower does not.

    The first limit tried leaves room for as many short stays as the lot's own backtest had. There is no such
    limit if short or limited stays are too many however high it is.
    """
    allowed = allowed_stays(unlimited["stays"], service_level)
    start_kw = float(f"{trials.least_kw(max(allowed - unlimited['short_stays'], 0)):.3g}")

    def limit_kw(rung: int) -> float:
        return round(start_kw * RUNG**rung, 2)

    @cache
    def totals_if_kept(rung: int) -> Totals | None:
        if trials.limited_stays(limit_kw(rung)) > _DOUBT * allowed + 1:
            return None
        totals = backtest(limit_kw(rung))
        return totals if totals["short_stays"] + totals["limited_stays"] <= allowed else None

    rung = 0
    while not (totals := totals_if_kept(rung)):
        if unlimited["short_stays"] > allowed or limit_kw(rung) >= trials.plain_peak_kw:
            return None
        rung -= 1
    while limit_kw(rung + 1) >= trials.plain_peak_kw / 100 and (lower := totals_if_kept(rung + 1)):
        rung, totals = rung + 1, lower
    return limit_kw(rung), totals
