"""PJM's performance score for an hour of two-second samples, and over many hours."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from evagg_core.market.rules import DISQUALIFYING_SCORE, ROLLING_HOURS, WARNING_SCORE

SCORES = ["score", "up_score", "down_score"]  # in `settlements`; a product can be disqualified by itself

_EVERY = 5  # PJM scores one sample in each 10 s
_WINDOW = 30  # five minutes of those; also the longest delay
_FLAT = 1e-6
_USUAL_MILEAGE = 30  # how far RegD travels in an hour, per MW
_LEAST_HOURS_TO_WARN = 20


def precision(signal: np.ndarray, response: np.ndarray) -> float:
    """Both are per MW offered."""
    signal, response = signal[::_EVERY], response[::_EVERY]
    return max(0.0, 1 - np.abs(response - signal).mean() / max(np.abs(signal).mean(), _FLAT))


def lag_score(lag_s: float, signal_size: np.ndarray | float) -> np.ndarray:
    """Return the precision that a late response keeps, for an hour with no samples to replay."""
    return (1 - lag_s / 3600 * _USUAL_MILEAGE / np.maximum(signal_size, _FLAT)).clip(0)


def performance_score(signal: np.ndarray, response: np.ndarray, *, is_precision_only: bool) -> float:
    """Return the mean of accuracy, delay and precision; or precision alone, as since the redesign."""
    if np.allclose(signal, response, rtol=0, atol=1e-9):
        return 1.0
    if is_precision_only:
        return precision(signal, response)
    accuracy, delay = _accuracy_and_delay(signal[::_EVERY], response[::_EVERY])
    return (accuracy + delay + precision(signal, response)) / 3


def direction_scores(signal: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Return the precision of the up and down parts. One that was never asked for has missed nothing."""
    parts = (((sign * signal).clip(0), (sign * response).clip(0)) for sign in (1, -1))
    return np.array([precision(asked, given) if asked[::_EVERY].any() else 1.0 for asked, given in parts])


def five_minute_scores(signal: np.ndarray, response: np.ndarray, hour_scores: np.ndarray) -> np.ndarray:
    """Return each product's precision in each five minutes. Where none was asked for, the hour's stands."""
    parts = [np.array([signal, response])]
    if len(hour_scores) > 1:
        parts = [parts[0].clip(0), (-parts[0]).clip(0)]
    asked, given = np.stack(parts, axis=1)[..., ::_EVERY].reshape(2, len(parts), -1, _WINDOW)
    sizes, errors = np.abs(asked).mean(axis=-1), np.abs(given - asked).mean(axis=-1)
    scores = (1 - errors / np.maximum(sizes, _FLAT**2)).clip(0)
    return np.where(sizes > 0, scores, hour_scores[:, None])


def _accuracy_and_delay(signal: np.ndarray, response: np.ndarray) -> tuple[float, float]:
    asked, given = (sliding_window_view(values, _WINDOW) for values in (signal, response))
    asked, given = (windows - windows.mean(axis=1, keepdims=True) for windows in (asked, given))
    asked_size, given_size = (np.linalg.norm(windows, axis=1) for windows in (asked, given))
    ramp = np.linspace(-0.5, 0.5, _WINDOW)
    asked_slope, given_slope = (windows @ ramp / (ramp @ ramp) for windows in (asked, given))

    fits = np.zeros((_WINDOW + 1, len(asked)))
    for shift in range(_WINDOW + 1):
        early, late = slice(0, len(asked) - shift), slice(shift, None)
        sizes = asked_size[early] * given_size[late]
        correlation = np.einsum("ij,ij->i", asked[early], given[late]) / np.maximum(sizes, _FLAT**2)
        correlation[given_size[late] < _FLAT] = 0
        # A flat signal has no correlation with anything, so slopes are compared.
        by_slope = 1 - np.abs(asked_slope[early] - given_slope[late])
        fits[shift, early] = np.where(asked_size[early] < _FLAT, by_slope, correlation).clip(0, 1)
    delays = np.linspace(1, 0, _WINDOW + 1)[:, None] * (fits > 0)
    best = (fits + delays).argmax(axis=0), np.arange(len(asked))
    return float(fits[best].mean()), float(delays[best].mean())


def rolling_scores(scores: pd.Series) -> pd.Series:
    """Return the mean of the last 100 scores at each hour with an offer. `scores` is in time order."""
    return scores.dropna().rolling(ROLLING_HOURS, min_periods=_LEAST_HOURS_TO_WARN).mean()


def score_warnings(rolling_score: float) -> list[str]:
    if not rolling_score < WARNING_SCORE:
        return []
    return [
        f"The score over {ROLLING_HOURS} hours fell to {rolling_score:.0%}; PJM disqualifies below "
        f"{DISQUALIFYING_SCORE:.0%}. Raise headroom_hours, and check that the fleet file matches the cars."
    ]
