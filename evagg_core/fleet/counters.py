"""One meter's readings as energy over time. Gaps, repeats and resets are ordinary."""

from dataclasses import dataclass

import numpy as np

_LONGEST_GAP_H = 65 / 60  # a moment inside a longer silence is not counted as measured
_LONGEST_HOLD_H = 0.25  # likewise for a reading of power, which says less about the time around it
_EDGE_H = 1 / 60  # this close to a reading is at it
_SPARE, _ROUNDING_KWH = 1.5, 0.05  # how far a meter may seem to pass its charger's rating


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
        if zero_h is not None and abs(counts_kwh[0]) <= _reach_kwh(charge_kw, times_h[0] - zero_h):
            times_h, counts_kwh = np.append(min(zero_h, times_h[0] - 1e-9), times_h), np.append(0, counts_kwh)
        return _without_resets(times_h, counts_kwh, charge_kw, discharge_kw)
    if power := curve_of(times_h, power_kw):
        gaps_h = np.diff(power.times_h)
        blind_h = gaps_h * (gaps_h > _LONGEST_HOLD_H + 1e-9)
        gains_kwh = power.values[:-1] * (gaps_h - blind_h)
        return Curve(power.times_h, np.append(0, gains_kwh.cumsum()), np.append(0, blind_h.cumsum()))
    return None


def _without_resets(
    times_h: np.ndarray, counts_kwh: np.ndarray, charge_kw: float, discharge_kw: float
) -> Curve:
    def is_possible(gains_kwh: np.ndarray, gaps_h: np.ndarray) -> np.ndarray:
        return (-_reach_kwh(discharge_kw, gaps_h) <= gains_kwh) & (gains_kwh <= _reach_kwh(charge_kw, gaps_h))

    # A register that reads wrong once, and then carries on from where it was, has not been reset.
    is_odd = ~is_possible(np.diff(counts_kwh), np.diff(times_h))
    is_bridged = is_possible(counts_kwh[2:] - counts_kwh[:-2], times_h[2:] - times_h[:-2])
    is_kept = np.ones(len(times_h), dtype=bool)
    is_kept[1:-1] = ~(is_odd[:-1] & is_odd[1:] & is_bridged)
    times_h, counts_kwh = times_h[is_kept], counts_kwh[is_kept]

    gains_kwh, gaps_h = np.diff(counts_kwh), np.diff(times_h)
    is_odd = ~is_possible(gains_kwh, gaps_h)
    gains_kwh = np.where(is_odd & is_possible(counts_kwh[1:], gaps_h), counts_kwh[1:], gains_kwh)
    # What is still impossible is a new meter, unless the charger was merely stronger than declared.
    gains_kwh[~is_possible(gains_kwh, gaps_h * np.where(gains_kwh > 0, 20, 1))] = 0
    return Curve(times_h, np.append(0, gains_kwh.cumsum()))


def _reach_kwh(power_kw: float, hours: np.ndarray | float) -> np.ndarray:
    return _SPARE * power_kw * np.abs(hours) + _ROUNDING_KWH
