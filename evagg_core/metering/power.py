"""An hour of ten-second power, made whole: its gaps are filled, and other cars' load is taken out."""

from collections.abc import Iterable

import numpy as np

from evagg_core.metering.counters import Curve

POINT_S = 10  # PJM scores one point in each
_LEAST_READ_SHARE = 0.9
_NEAR_POINTS = 30
_IDLE_SHARE = 0.2  # of their best response in the hour: cars that give less are not following
_STEADY_KW = 0.2  # two powers that differ by less are one, read with rounding


def held_kw(power: Curve, times_h: np.ndarray) -> np.ndarray | None:
    """Return each point's last reading, or NaN if it has none of its own; nothing, with too few to score."""
    last = np.searchsorted(power.times_h, times_h + 1e-9, "right") - 1
    is_fresh = (last >= 0) & (times_h - power.times_h[last] < (POINT_S - 1e-3) / 3600)
    if len(times_h) and is_fresh.mean() < _LEAST_READ_SHARE:
        return None
    return np.where(is_fresh, power.values[last], np.nan)


def bridged_kw(power_kw: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Fill each gap as if the cars had followed the signal as well, or as badly, as they did around it."""
    is_read, points = ~np.isnan(power_kw), np.arange(len(signal))
    following_kw = signal * _gain_kw(power_kw, signal, is_local=True)
    return following_kw + np.interp(points, points[is_read], (power_kw - following_kw)[is_read])


def steadied_kw(power_kw: np.ndarray) -> np.ndarray:
    """Hold the power until it really moves. To a correlation, even rounding looks like a response."""
    steady_kw = power_kw.copy()
    for at in range(1, len(steady_kw)):
        if abs(steady_kw[at] - steady_kw[at - 1]) <= _STEADY_KW:
            steady_kw[at] = steady_kw[at - 1]
    return steady_kw


def less_counters_kw(
    power_kw: np.ndarray, times_h: np.ndarray, signal: np.ndarray, counters: Iterable[tuple[Curve, float]]
) -> np.ndarray:
    """Take out cars that are known only by their energy every few minutes. Each comes with its rating.

    A counter says how much a car drew between two readings, and not when. Where its power changed, it is
    given the one rise or fall in the lot's power that the signal does not explain, as far as its
    power before and after allows.
    """
    changes = []
    for counter, rating_kw in counters:
        slopes_kw = np.pad(np.diff(counter.values) / np.diff(counter.times_h), 1)
        spans = np.searchsorted(counter.times_h, times_h + 1e-9, "right")
        power_kw = power_kw - slopes_kw[spans]
        has_changed = np.abs(np.diff(slopes_kw)) > _STEADY_KW
        is_unsteady = has_changed[:-1] & has_changed[1:] & (slopes_kw[1:-1] != 0)
        for span in np.intersect1d(np.flatnonzero(is_unsteady) + 1, spans):
            is_within, span_s = spans == span, 3600 * (counter.times_h[span] - counter.times_h[span - 1])
            is_whole = POINT_S * (is_within & ~np.isnan(power_kw)).sum() > span_s - 1.5 * POINT_S
            most_kw = min(rating_kw, np.ptp(slopes_kw[span - 1 : span + 2]))
            changes.append((is_within, most_kw, is_whole))
    is_read, power_kw = ~np.isnan(power_kw), bridged_kw(power_kw, signal)
    gains_kw = [_gain_kw(power_kw, signal, is_local) for is_local in (False, True)]
    for is_within, most_kw, _ in changes:
        # The other cars may have followed as in the rest of the hour, or not: one may have slept or woken.
        own_kw = power_kw[is_within]
        ways_kw = *(each[is_within] for each in gains_kw), _gain_kw(own_kw, signal[is_within])
        rests_kw = (own_kw - each * signal[is_within] for each in ways_kw)
        rest_kw = min(rests_kw, key=lambda kw: np.var(kw - _rise_or_fall(kw, most_kw)))
        power_kw[is_within] -= _rise_or_fall(rest_kw, most_kw)
    # Where time between two readings is unseen, its energy cannot set the level. What is near does.
    for is_within, most_kw, is_whole in changes:
        is_near = np.convolve(is_within, np.ones(2 * _NEAR_POINTS + 1), "same") > 0
        if not is_whole and (is_near & ~is_within).any():
            rest_kw = power_kw[is_near] - signal[is_near] * _gain_kw(power_kw[is_near], signal[is_near])
            offset_kw = np.median(rest_kw[is_within[is_near]]) - np.median(rest_kw[~is_within[is_near]])
            power_kw[is_within] -= np.clip(offset_kw, -most_kw, most_kw)
    unsure_kw = sum((is_within * most_kw for is_within, most_kw, _ in changes), np.zeros(len(signal)))
    return _without_traces_kw(bridged_kw(np.where(is_read, power_kw, np.nan), signal), signal, unsure_kw)


def _gain_kw(power_kw: np.ndarray, signal: np.ndarray, is_local: bool = False) -> np.ndarray:
    """Return how far the power moves with the signal at each point, judged on all points or on those near.

    A median is not misled by cars that stop.
    """
    from scipy.ndimage import median_filter

    moves_kw, moves = np.diff(power_kw), np.diff(signal)
    if not len(telling := np.flatnonzero(~np.isnan(moves_kw) & (moves != 0))):
        return np.zeros(len(signal))
    gains_kw = moves_kw[telling] / moves[telling]
    if is_local:
        return np.interp(np.arange(len(signal)), telling, median_filter(gains_kw, _NEAR_POINTS + 1))
    return np.full(len(signal), np.median(gains_kw))


def _without_traces_kw(power_kw: np.ndarray, signal: np.ndarray, unsure_kw: np.ndarray) -> np.ndarray:
    """Return the power, held flat wherever the offering cars were not following the signal.

    Only moves under `unsure_kw` are flattened. Those may be other cars' load, and would score as a response.
    """
    from scipy.ndimage import find_objects, label

    gain_kw, power_kw = np.abs(_gain_kw(power_kw, signal, is_local=True)), power_kw.copy()
    for spell in find_objects(label(gain_kw < _IDLE_SHARE * gain_kw.max())[0]):
        if np.ptp(power_kw[spell]) < unsure_kw[spell].max():
            power_kw[spell] = np.median(power_kw[spell])
    return power_kw


def _rise_or_fall(values: np.ndarray, most_kw: float) -> np.ndarray:
    """Return the closest curve that only rises or only falls, less its mean, with a range up to `most_kw`."""
    from scipy.optimize import isotonic_regression  # slow to import, and few runs need it

    fits = (isotonic_regression(values, increasing=is_rising).x for is_rising in (True, False))
    swing = max(fits, key=np.var) - values.mean()
    return swing * most_kw / max(np.ptp(swing), most_kw)
