"""One meter's readings as energy over time. Gaps, repeats and resets are ordinary."""

from dataclasses import dataclass, replace

import numpy as np

_LONGEST_GAP_H = 65 / 60  # a moment inside a longer silence is not counted as measured
_LONGEST_HOLD_H = 0.25  # likewise for a reading of power, which says less about the time around it
_EDGE_H = 1 / 60  # this close to a reading is at it
SPARE = 1.6  # how far a meter may pass the rating that was declared, as 11 kW does 7
_ROUNDING_KWH = 0.05


@dataclass(frozen=True)
class Curve:
    """A quantity at some moments, taken as straight between them."""

    times_h: np.ndarray
    values: np.ndarray
    blind_h: np.ndarray | None = None  # the running total of silences in which nothing was counted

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
        if zero_h is not None and abs(counts_kwh[0]) <= reach_kwh(charge_kw, times_h[0] - zero_h):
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
    """The readings of one energy counter, in time order, and the most power that can pass it each way."""

    times_h: np.ndarray
    counts_kwh: np.ndarray
    charge_kw: float
    discharge_kw: float

    def follows(self, back: int = 1) -> np.ndarray:
        """Say whether each reading can follow from the one `back` places before it. The first ones do."""
        gains_kwh = self.counts_kwh[back:] - self.counts_kwh[:-back]
        is_possible = self._is_possible(gains_kwh, self.times_h[back:] - self.times_h[:-back])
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
        is_reset = self._is_possible(self.counts_kwh[1:], np.diff(self.times_h))
        after_break_kwh = np.where(is_reset, self.counts_kwh[1:], np.nan)
        return np.append(0, np.where(self.follows()[1:], np.diff(self.counts_kwh), after_break_kwh))

    def without(self, is_dropped: np.ndarray) -> "Register":
        return replace(self, times_h=self.times_h[~is_dropped], counts_kwh=self.counts_kwh[~is_dropped])

    def curve(self) -> Curve:
        """Return the energy over time. Across a jump nothing is known, which is not the same as zero."""
        sound = self.without(self.strays())
        gains_kwh = sound.gains_kwh()
        blind_h = np.diff(sound.times_h, prepend=sound.times_h[0]) * np.isnan(gains_kwh)
        return Curve(sound.times_h, np.nancumsum(gains_kwh), blind_h.cumsum())

    def _is_possible(self, gains_kwh: np.ndarray, gaps_h: np.ndarray) -> np.ndarray:
        least_kwh, most_kwh = -reach_kwh(self.discharge_kw, gaps_h), reach_kwh(self.charge_kw, gaps_h)
        return (least_kwh <= gains_kwh) & (gains_kwh <= most_kwh)


def reach_kwh(power_kw: float, hours: np.ndarray | float) -> np.ndarray:
    """Return the most that a meter can count in this time."""
    return SPARE * power_kw * np.abs(hours) + _ROUNDING_KWH
