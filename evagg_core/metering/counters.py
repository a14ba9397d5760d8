"""One meter's readings as energy over time. Gaps, repeats and resets are ordinary."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_LONGEST_GAP_H = 65 / 60  # a moment inside a longer silence is not counted as measured
_LONGEST_HOLD_H = 0.25  # likewise for a reading of power, which says less about the time around it
_EDGE_H = 1 / 60  # this close to a reading is at it
SPARE = 1.6  # how far a meter may pass the rating that was declared, as 11 kW does 7
_BEYOND_BELIEF = 10  # times a rating; a value in W or Wh is 1,000 times too large
_ANY_CHARGER_KW = 350.0
_COARSEST_COUNT_KWH = 1.0
_ROUNDING_KWH = 0.05
_LONGEST_COUNT_H = 1.0  # a charging car takes a kWh in less, so a register that stands longer was idle


@dataclass(frozen=True)
class Curve:
    """A quantity at some moments, taken as straight between them."""

    times_h: np.ndarray
    values: np.ndarray
    blind_h: np.ndarray | None = None  # the running total of silences in which nothing was counted
    count_kwh: float = 0.0  # the least rise that its register can show

    def at(self, times_h: np.ndarray) -> np.ndarray:
        return np.interp(times_h, self.times_h, self.values)

    def covers(self, starts_h: np.ndarray, ends_h: np.ndarray) -> np.ndarray:
        """Return the share of each span that the readings account for."""
        inside_h = np.minimum(ends_h, self.times_h[-1]) - np.maximum(starts_h, self.times_h[0])
        inside_h, spans_h = inside_h - self._blind_between_h(starts_h, ends_h), ends_h - starts_h
        return np.where(inside_h >= spans_h - 1e-9, 1.0, inside_h.clip(0) / spans_h.clip(1e-9))

    def measures(self, times_h: np.ndarray) -> np.ndarray:
        """Say whether the readings pin down the change from each of these moments to the next."""
        after = np.searchsorted(self.times_h, times_h).clip(0, len(self.times_h) - 1)
        before = (after - 1).clip(0)
        ahead_h, behind_h = self.times_h[after] - times_h, times_h - self.times_h[before]
        is_narrow = (ahead_h + behind_h <= _LONGEST_GAP_H) | (self.values[after] == self.values[before])
        is_at_one = np.minimum(np.abs(ahead_h), np.abs(behind_h)) <= _EDGE_H
        is_pinned = is_at_one | ((ahead_h >= 0) & (behind_h >= 0) & is_narrow)
        return is_pinned[:-1] & is_pinned[1:] & (self._blind_between_h(times_h[:-1], times_h[1:]) < 1e-9)

    def step_h(self, start_h: float, end_h: float) -> float:
        """Return the longest time between readings, within a span, in which the quantity moved."""
        is_within = (self.times_h[1:] > start_h) & (self.times_h[:-1] < end_h) & (np.diff(self.values) != 0)
        return float(np.diff(self.times_h)[is_within].max(initial=0))

    def _blind_between_h(self, starts_h: np.ndarray, ends_h: np.ndarray) -> np.ndarray:
        if self.blind_h is None:
            return np.zeros(len(starts_h))
        return np.interp(ends_h, self.times_h, self.blind_h) - np.interp(starts_h, self.times_h, self.blind_h)


def curve_of(times_h: np.ndarray, values: np.ndarray) -> Curve | None:
    is_read = ~np.isnan(values)
    return Curve(times_h[is_read], values[is_read]) if is_read.any() else None


def energy_curve(
    times_h: np.ndarray,
    energy_kwh: np.ndarray,
    power_kw: np.ndarray,
    charge_kw: float,
    discharge_kw: float,
    zero_h: float | None = None,
) -> Curve | None:
    """Return net energy from the counter, or failing that from power. The counter was 0 at `zero_h`."""
    if counter := curve_of(times_h, energy_kwh):
        times_h, counts_kwh = counter.times_h, counter.values
        # A first reading too large for its stay is a register that never resets, and counts from itself.
        if zero_h is not None and abs(counts_kwh[0]) <= reach_kwh(SPARE * charge_kw, times_h[0] - zero_h):
            times_h, counts_kwh = np.append(min(zero_h, times_h[0] - 1e-9), times_h), np.append(0, counts_kwh)
        return Register(times_h, counts_kwh, charge_kw, discharge_kw).curve()
    if power := curve_of(times_h, power_kw):
        gaps_h = np.diff(power.times_h)
        blind_h = gaps_h * (gaps_h > _LONGEST_HOLD_H + 1e-9)
        gains_kwh = power.values[:-1] * (gaps_h - blind_h)
        return Curve(power.times_h, np.append(0, gains_kwh.cumsum()), np.append(0, blind_h.cumsum()))
    return None


@dataclass(frozen=True)
class Register:
    """The readings of one energy counter, in time order, and its rating each way."""

    times_h: np.ndarray
    counts_kwh: np.ndarray
    charge_kw: float
    discharge_kw: float

    def follows(self, back: int = 1) -> np.ndarray:
        """Say whether each reading can follow from the one `back` places before it. The first ones do."""
        gains_kwh = self.counts_kwh[back:] - self.counts_kwh[:-back]
        gaps_h = self.times_h[back:] - self.times_h[:-back]
        is_possible = self._is_within(gains_kwh, gaps_h, most_kw(self.charge_kw))
        return np.append(np.ones(back, dtype=bool), is_possible)[: len(self.times_h)]

    def strays(self) -> np.ndarray:
        """Mark the readings that are wrong once: the counter then carries on from where it was."""
        is_odd, is_bridged = ~self.follows(), self.follows(2)[2:]
        is_stray = np.zeros(len(is_odd), dtype=bool)
        is_stray[1:-1] = is_odd[1:-1] & is_odd[2:] & is_bridged
        # A single step back may be the fault of the reading at either end of it.
        is_odd &= ~(is_stray | np.roll(is_stray, 1)) & (np.diff(self.counts_kwh, prepend=0) < 0)
        is_stray[1:-1] |= (is_odd[1:-1] | is_odd[2:]) & is_bridged
        return is_stray

    def gains_kwh(self) -> np.ndarray:
        """Return the energy since the reading before. After a reset it is the count; after a jump, NaN."""
        is_reset = self._is_within(self.counts_kwh[1:], np.diff(self.times_h), SPARE * self.charge_kw)
        after_break_kwh = np.where(is_reset, self.counts_kwh[1:], np.nan)
        return np.append(0, np.where(self.follows()[1:], np.diff(self.counts_kwh), after_break_kwh))

    @property
    def count_kwh(self) -> float:
        """The step in which it counts."""
        rises_wh = np.round(1000 * np.diff(self.counts_kwh)).astype(np.int64)
        return float(np.gcd.reduce(rises_wh, initial=round(1000 * _COARSEST_COUNT_KWH))) / 1000

    def sound(self) -> "Register":
        """Return it with no strays, and with its steps made into ramps."""
        is_kept = ~self.strays()
        kept = replace(self, times_h=self.times_h[is_kept], counts_kwh=self.counts_kwh[is_kept])
        return replace(kept, counts_kwh=kept.counts_kwh + kept._unshown_kwh())

    def curve(self) -> Curve:
        """Return the energy over time. Across a jump nothing is known, which is not the same as zero."""
        sound = self.sound()
        gains_kwh = sound.gains_kwh()
        blind_h = np.diff(sound.times_h, prepend=sound.times_h[0]) * np.isnan(gains_kwh)
        return Curve(sound.times_h, np.nancumsum(gains_kwh), blind_h.cumsum(), self.count_kwh)

    def _unshown_kwh(self) -> np.ndarray:
        """Return the energy that had flowed at each reading, and that only the next step shows.

        A register stands still while it fills a count, or until its logger reads it again. Such a step
        flowed since the step before, though for no longer than the next one took: the car may have paused.
        """
        rises_kwh = np.diff(self.counts_kwh)
        if not len(moves := np.flatnonzero(rises_kwh)):
            return np.zeros(len(self.times_h))
        steps_kwh, ends_h = rises_kwh[moves], self.times_h[moves + 1]
        still_h = np.diff(ends_h, prepend=self.times_h[0])
        ramps_h = np.minimum(still_h, np.append(still_h[1:], np.inf)).clip(1e-9, _LONGEST_COUNT_H)
        at_once_kwh, in_time_kwh = (
            reach_kwh(SPARE * self.charge_kw, hours) for hours in (ends_h - self.times_h[moves], ramps_h)
        )
        is_late = (at_once_kwh < steps_kwh) & (steps_kwh <= in_time_kwh)
        late_kwh = steps_kwh * (is_late | np.isclose(steps_kwh, self.count_kwh))
        coming = np.searchsorted(moves, np.arange(moves[-1] + 1))
        shares = (1 - (ends_h[coming] - self.times_h[: len(coming)]) / ramps_h[coming]).clip(0)
        return np.pad(shares * late_kwh[coming], (0, len(self.times_h) - len(coming)))

    def _is_within(self, gains_kwh: np.ndarray, gaps_h: np.ndarray, charge_kw: float) -> np.ndarray:
        fed_kwh = reach_kwh(SPARE * self.discharge_kw, gaps_h) if self.discharge_kw else _ROUNDING_KWH
        return (-fed_kwh <= gains_kwh) & (gains_kwh <= reach_kwh(charge_kw, gaps_h))


def most_kw(rating_kw: Any) -> Any:
    """Return the most power that can be true behind a rating, or behind each of an array of them."""
    return np.maximum(_BEYOND_BELIEF * rating_kw, _ANY_CHARGER_KW)


def reach_kwh(power_kw: float, hours: np.ndarray | float) -> np.ndarray:
    """Return the most that a register can count in this time."""
    return power_kw * np.abs(hours) + _COARSEST_COUNT_KWH + _ROUNDING_KWH
