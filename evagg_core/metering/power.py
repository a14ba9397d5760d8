"""An hour of ten-second power, made whole: its gaps are filled, and other cars' load is taken out."""

from collections.abc import Iterable

import numpy as np

from evagg_core.metering.counters import Curve

POINT_S = 10  # PJM scores one point in each
_LEAST_READ_SHARE = 0.9
_NEAR_POINTS = 30
_LEAST_TOLD_SHARE = 0.1
_IDLE_SHARE = 0.2  # of the best response: less is only other cars' drift, which would score as a response
_STEADY_KW = 0.2  # two powers that differ by less are one, read with rounding


def held_kw(power: Curve, times_h: np.ndarray) -> np.ndarray | None:
    """Return each point's last reading, or NaN if it has none of its own; nothing, with too few to score."""
    last = np.searchsorted(power.times_h, times_h + 1e-9, "right") - 1
    is_fresh = (last >= 0) & (times_h - power.times_h[last] < (POINT_S - 1e-3) / 3600)
    if len(times_h) and is_fresh.mean() < _LEAST_READ_SHARE:
        return None
    return np.where(is_fresh, power.values[last], np.nan)


def bridged_kw(power_kw: np.ndarray, signal: np.ndarray, read_kw: np.ndarray) -> np.ndarray | None:
    """Fill each gap as if the cars had followed the signal as well, or as badly, as `read_kw` shows.

    That is the power as it was read: other cars hide its level, but not whether it moved with the signal.
    Each half hour has its own award, so it is filled alone. If one has too few points, there is no result.
    """
    halves = np.split(np.arange(len(signal)), 2)
    gains_kw = np.concatenate([_gain_kw(read_kw[half], signal[half]) for half in halves])
    following_kw = signal * gains_kw * (np.abs(gains_kw) >= _IDLE_SHARE * np.abs(gains_kw).max())
    rests_kw = []
    for half in halves:
        told = half[~np.isnan(power_kw[half])]
        if len(told) < _LEAST_TOLD_SHARE * len(half):
            return None
        rests_kw.append(np.interp(half, told, (power_kw - following_kw)[told]))
    return following_kw + np.concatenate(rests_kw)


def steadied_kw(power_kw: np.ndarray) -> np.ndarray:
    """Hold the power until it really moves. To a correlation, even rounding looks like a response."""
    steady_kw = power_kw.copy()
    for at in range(1, len(steady_kw)):
        if abs(steady_kw[at] - steady_kw[at - 1]) <= _STEADY_KW:
            steady_kw[at] = steady_kw[at - 1]
    return steady_kw


def less_counters_kw(power_kw: np.ndarray, times_h: np.ndarray, counters: Iterable[Curve]) -> np.ndarray:
    """Take out cars that are known only by their energy every few minutes.

    A counter says how much a car drew between two readings, and not when. So where its power changed, the
    lot's is left as a gap.
    """
    for counter in counters:
        slopes_kw = np.pad(np.diff(counter.values) / np.diff(counter.times_h), 1)
        has_changed = np.abs(np.diff(slopes_kw)) > _STEADY_KW
        is_unsteady = np.pad(has_changed[:-1] & has_changed[1:] & (slopes_kw[1:-1] != 0), 1)
        spans = np.searchsorted(counter.times_h, times_h + 1e-9, "right")
        power_kw = np.where(is_unsteady[spans], np.nan, power_kw - slopes_kw[spans])
    return power_kw


def _gain_kw(power_kw: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Return how far the power moves with the signal near each point."""
    from scipy.ndimage import median_filter

    moves_kw, moves = np.diff(power_kw), np.diff(signal)
    if not len(telling := np.flatnonzero(~np.isnan(moves_kw) & (moves != 0))):
        return np.zeros(len(signal))
    # A median is not misled by cars that stop.
    gains_kw = median_filter(moves_kw[telling] / moves[telling], _NEAR_POINTS + 1)
    return np.interp(np.arange(len(signal)), telling, gains_kw)
