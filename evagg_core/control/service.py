"""How many stays may end short, given `service_level` and how the month has gone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

import numpy as np

from evagg_core.stays.cars import Cars, rows_of

_MONTH_DAYS = 21  # working days
_FEEDBACK, _LEAST_ROOM = 0.35, 0.3
_FOR_PEAK_HOURS = 0.3  # of the short stays are kept for PJM's peak hours, which no replay foresees
_LATENESS = 0.75
_SHORT_STAY_USD = 0.15  # over the share of stays that may be short: $15 at a service level of 0.99
_ANY_USD = 1e4


@dataclass(frozen=True, eq=False)
class Recent:
    """Recent days like the one being decided, and how well the month has served its drivers so far."""

    days: Mapping[date, Cars] = field(default_factory=dict)
    stays: int = 0  # the month's uncertain ones
    short_stays: float = 0.0  # how many of them are likely to have been short
    days_left: int = 1  # the month's working days, from this one on
    replays: dict[object, object] = field(default_factory=dict)  # a memo of those days under each budget
    working_days: Mapping[date, Cars] = field(default_factory=dict)  # the recent ones, which set the peaks
    has_peak_hours: bool = False  # it is summer, and the site has a capacity tag

    @cached_property
    def cars(self) -> Cars:
        """The stays of all of `days`, one day after another."""
        return Cars.joined(self.days.values())

    @cached_property
    def is_on(self) -> np.ndarray:
        """Which of `cars` each day has. With no days, there is one that has none."""
        return rows_of([len(cars) for cars in self.days.values()] or [0])

    def allowed_share(self, service_level: float) -> float:
        """Return the share of stays that may be short before a higher peak is bought.

        It grows as the month goes on, since a peak costs as much for one day as for all of them.
        """
        lateness = max(1, _MONTH_DAYS / max(self.days_left, 1)) ** _LATENESS
        return self._usual_share(service_level) * self._room(service_level) * lateness

    def short_stay_usd(self, service_level: float) -> float:
        """Return what an hour's schedule must gain to risk a short stay. With no history, it risks none."""
        share = self._usual_share(service_level) * self._room(service_level) ** 2
        return _SHORT_STAY_USD / share if share and self.days else _ANY_USD

    def _usual_share(self, service_level: float) -> float:
        return (1 - service_level) * (1 - _FOR_PEAK_HOURS * self.has_peak_hours)

    def _room(self, service_level: float) -> float:
        """Return 1, or less for each standard deviation by which too many stays have been short."""
        share = 1 - service_level
        month_stays = _MONTH_DAYS * np.mean([len(cars) for cars in self.working_days.values()] or [0])
        deviations = (self.short_stays - share * self.stays) / np.sqrt(max(share * month_stays, 1))
        return float(np.clip(np.exp(-_FEEDBACK * deviations), _LEAST_ROOM, 1))
