"""The peaks that a month will pay for in any case, found by replaying recent days under many budgets.

A day's hours are of two classes, the rate's dearest and the rest, and each class gets one level of power.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evagg_core.control.service import Recent
from evagg_core.control.simulate import QUARTERS, Stays, quarters_h, simulate
from evagg_core.stays.forecast import SHORT_KWH

_HOURS = 40  # of a replay, so that most cars that stay the night are seen to leave
_PER_DOUBLING, _RUNGS = 3, 10  # levels are replayed from an eighth of the peak of plain charging, up to it
_BETWEEN = 6  # levels that are interpolated from one of those to the next
_FEW_STAYS = 0.1  # keeps the log of no short stay finite
# A level that is chosen on past days does worse on new ones, and the more so the fewer stays they had.
# Where the service level allows this many short stays in the replays, a level may leave half as many.
_HALF_TRUSTED_STAYS = 8.0
_LEAST_GAIN_USD = 5.0  # no short stay is risked for less, even if the service level allows it
# Late in a month more short stays are allowed, since a new peak then costs as much but serves fewer days.
_LATENESS = 0.5


class PastDay(NamedTuple):
    """The hours of a recent day, as the month being decided would price them."""

    is_dear: np.ndarray
    energy_usd_kwh: np.ndarray
    room_kw: np.ndarray  # what the cars can draw before the meter passes its base


class Charge(NamedTuple):
    """A demand charge. Each array has an entry for the dear hours, and one for the rest."""

    usd_kw: float
    paid_kw: float
    is_covered: np.ndarray


@dataclass(frozen=True)
class Levels:
    """What recent days would have come to under each pair of levels. Pairs are on the last axis."""

    base_kw: np.ndarray  # what the meter reaches in each class with no cars
    peaks_kw: np.ndarray  # (class, pair): the meter's peak, which a promise may push over its level
    used_kw: np.ndarray  # (class, pair): the level, or the peak if that is lower
    energy_usd: np.ndarray  # for a day, beyond its cheapest price
    short_stays: np.ndarray  # of all the days
    recent: Recent

    @classmethod
    def replayed(cls, recent: Recent, days: Sequence[PastDay], base_kw: np.ndarray) -> "Levels":
        """`days` has an entry for each of `recent.days`."""
        top_kw = _rung_kw(recent.plain_peak_kw)
        rungs_kw = np.append(0, top_kw * 2 ** (np.arange(1 - _RUNGS, 1) / _PER_DOUBLING))
        dear_kw = rungs_kw if any(day.is_dear.any() for day in days) else np.zeros(1)
        pairs_kw = np.array(np.meshgrid(dear_kw, rungs_kw, indexing="ij"))

        def replay(past: date, day: PastDay) -> np.ndarray:
            key = recent.fingerprint(past), top_kw, len(dear_kw), *(each.tobytes() for each in day)
            return recent.replay(past, key, lambda: _replay(recent, past, day, pairs_kw))

        results = np.array([replay(*each) for each in zip(recent.days, days, strict=True)])

        def between(values: np.ndarray) -> np.ndarray:
            fine = _interpolator(len(dear_kw)) @ values @ _interpolator(len(rungs_kw)).T
            return fine.reshape(*values.shape[:-2], -1)

        rises_kw = between(results[:, :2].max(axis=0))
        # Short stays fall off by a like factor with each kW, so their log is what is interpolated.
        logs = np.log(results[:, 3].sum(axis=0) + _FEW_STAYS)
        short_stays = np.exp(between(logs)) - _FEW_STAYS
        used_kw = np.minimum(between(pairs_kw), rises_kw)
        base = base_kw[:, None]
        energy_usd = between(results[:, 2].mean(axis=0))
        return cls(base_kw, base + rises_kw, base + used_kw, energy_usd, short_stays, recent)

    def best_kw(self, charges: Sequence[Charge], pressure: float) -> np.ndarray:
        """Return the two levels for the rest of the month. `pressure` lifts them towards plain charging's."""
        levels_kw = self._cheapest_kw(charges)
        if not pressure:
            return levels_kw
        # The lift starts from what would be chosen with nothing paid, or each hour's would build on the last.
        needed_kw = self._cheapest_kw([each._replace(paid_kw=0.0) for each in charges])
        return np.maximum(levels_kw, needed_kw + pressure * (self.peaks_kw[:, -1] - needed_kw))

    def _cheapest_kw(self, charges: Sequence[Charge]) -> np.ndarray:
        """Return the levels that cost least over the rest of the month, and keep the service level."""
        costs_usd = self._running_usd
        for usd_kw, paid_kw, is_covered in charges:
            costs_usd = costs_usd + usd_kw * self.peaks_kw[is_covered].max(axis=0, initial=paid_kw)
        return self.used_kw[:, costs_usd.round(4).argmin()]

    @cached_property
    def _running_usd(self) -> np.ndarray:
        """The month's other costs under each pair of levels; infinite where too many stays would be short."""
        recent = self.recent
        allowed = (1 - recent.settings.service_level) * recent.uncertain_stays
        allowed *= allowed / (allowed + _HALF_TRUSTED_STAYS) / recent.month_left**_LATENESS
        day_usd = self.energy_usd + _LEAST_GAIN_USD * self.short_stays / len(recent.days)
        is_allowed = self.short_stays <= max(allowed, self.short_stays.min()) + 1e-6
        return np.where(is_allowed, len(recent.days_left) * day_usd, np.inf)


def _rung_kw(power_kw: float) -> float:
    """Round a power up to a fixed ladder, so that one day's replays serve on the next."""
    return float(2 ** (np.ceil(_PER_DOUBLING * np.log2(power_kw)) / _PER_DOUBLING)) if power_kw > 0 else 0.0


def _replay(recent: Recent, past: date, day: PastDay, pairs_kw: np.ndarray) -> np.ndarray:
    """Return, under each pair of levels, each class's rise over its base, energy's cost and short stays."""
    is_dear, usd_kwh, room_kw = (np.resize(each, _HOURS) for each in day)
    dear_kw, other_kw = pairs_kw.reshape(2, -1, 1)
    stays = Stays.of(recent.days[past], recent.settings)
    budgets_kw = (room_kw + np.where(is_dear, dear_kw, other_kw)).clip(0)
    load_kw, taken_kwh = simulate(stays, quarters_h(0, _HOURS), budgets_kw, recent.settings)
    over_kw = (load_kw - room_kw.repeat(QUARTERS)) * (load_kw > 0)
    rises_kw = [over_kw[:, own.repeat(QUARTERS)].max(axis=1, initial=0) for own in (is_dear, ~is_dear)]
    energy_usd = load_kw @ (usd_kwh - usd_kwh.min()).repeat(QUARTERS) / QUARTERS
    # A stay near the mark counts in part, which steadies the choice.
    lacking_kwh = stays.latest_kwh(0, np.array([_HOURS])) - taken_kwh
    short_stays = (lacking_kwh / (2 * SHORT_KWH)).clip(0, 1).sum(axis=1)
    # Those that the highest levels leave short too are the site's limit's doing.
    short_stays = (short_stays - short_stays[-1]).clip(0)
    return np.reshape([*rises_kw, energy_usd, short_stays], (4, *pairs_kw.shape[1:]))


def _interpolator(count: int) -> np.ndarray:
    """Return the matrix that draws straight lines between `count` values."""
    places = np.arange((count - 1) * _BETWEEN + 1) / _BETWEEN
    return (1 - np.abs(places[:, None] - np.arange(count))).clip(0)
