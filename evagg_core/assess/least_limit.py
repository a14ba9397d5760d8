"""The least import limit at which a logged lot keeps its service level."""

from collections.abc import Callable, Mapping
from datetime import date
from functools import cache
from typing import Any

import numpy as np

from evagg_core.books.losses import allowed_stays
from evagg_core.clock import DAY, HOUR, calendar_days, local_time
from evagg_core.control.simulate import QUARTERS, STEPS, Simulated, Stays, charge_plainly
from evagg_core.day.site import SiteConfig
from evagg_core.stays.cars import Cars
from evagg_core.stays.forecast import SHORT_KWH
from evagg_core.stays.history import History, logged_stays

Totals = Mapping[str, Any]

RUNG = 0.9  # each limit that is tried, as a share of the one above it
_DOUBT = 1.05  # a backtest may count fewer stays than a trial, but not by this factor
_ROUGH = 1.2  # nor a trial than a rough one, which takes steps of a quarter of an hour


class LimitTrials:
    """The controller's own simulator, run with no budget. It counts limited stays at little cost."""

    def __init__(self, config: SiteConfig, first: date, last: date) -> None:
        settings, zone, start = config.settings, config.zone, local_time(first)
        history = History(logged_stays(config.fleet, settings, zone, first, last), settings, zone)
        days = {(local_time(day) - start) / HOUR: history.on(day) for day in calendar_days(first, last)}
        cars = Cars.joined([own[own.arrival_h >= 0].later_by(start_h) for start_h, own in days.items()])
        self._settings, self._stays = settings, Stays.of(cars, settings)
        self._hours = (local_time(last + DAY) - start) // HOUR
        free = self._run(STEPS, import_limit_kw=None, circuits=())
        self._unlimited_kwh = np.where(cars.left_h <= self._hours, free.taken_kwh, 0)
        self.plain_peak_kw = float(free.load_kw.max())
        self._roughly = cache(lambda limit_kw: self.limited_stays(QUARTERS, import_limit_kw=limit_kw))

    def limited_stays(self, per_hour: int = STEPS, **limits: object) -> int:
        """`limits` are settings, which take the place of the site's own."""
        return int((self._unlimited_kwh - self._run(per_hour, **limits).taken_kwh > SHORT_KWH).sum())

    def by_circuit(self) -> list[dict[str, Any]]:
        """Return each of the site's circuits with the stays that it alone would cut, the most first."""
        rows: list[dict[str, Any]] = []
        for own in self._settings.all_circuits():
            stays = self.limited_stays(import_limit_kw=None, circuits=[own.model_dump() | {"name": "alone"}])
            rows.append({"name": own.name, "limit_kw": own.limit_kw, "limited_stays": stays})
        return sorted(rows, key=lambda row: -row["limited_stays"])

    def least_kw(self, most_stays: float) -> float:
        """Return roughly the lowest limit that cuts no more stays than this."""
        low_kw, high_kw = self.plain_peak_kw / 100, self.plain_peak_kw
        while high_kw > 1.02 * low_kw:
            middle_kw = (low_kw * high_kw) ** 0.5
            if self._roughly(middle_kw) > most_stays:
                low_kw = middle_kw
            else:
                high_kw = middle_kw
        return high_kw

    def _run(self, per_hour: int, **limits: object) -> Simulated:
        return charge_plainly(self._stays, self._hours, per_hour, self._settings.changed(**limits))


def least_limit(
    trials: LimitTrials, unlimited: Totals, service_level: float, backtest: Callable[[float], Totals]
) -> tuple[float, Totals] | None:
    """Return a limit, and its totals, where a backtest keeps the service level and a rung lower does not.

    The first limit tried leaves room for as many short stays as the lot's own backtest had. There is no such
    limit if short or limited stays are too many however high it is.
    """
    allowed = allowed_stays(unlimited["stays"], service_level)
    start_kw = trials.least_kw(max(allowed - unlimited["short_stays"], 0))
    # A start a little lower saves a backtest, if a trial alone can then rule out the rung under it.
    if (cheaper_kw := trials.least_kw(_ROUGH * _DOUBT * allowed) / RUNG) > RUNG * start_kw:
        start_kw = min(start_kw, cheaper_kw)
    start_kw = float(f"{start_kw:.3g}")

    def limit_kw(rung: int) -> float:
        return round(start_kw * RUNG**rung, 2)

    @cache
    def totals_if_kept(rung: int) -> Totals | None:
        if trials.limited_stays(import_limit_kw=limit_kw(rung)) > _DOUBT * allowed + 1:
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
