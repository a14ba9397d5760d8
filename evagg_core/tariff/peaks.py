"""The peak that a month will have to pay for in any case, judged from the days before it."""

import numpy as np


def least_peak_kw(
    plain_kw: np.ndarray, latest_kw: np.ndarray, building_kw: np.ndarray, is_covered: np.ndarray
) -> float:
    """Return a bound on the lowest peak that one day's cars allowed in the covered intervals.

    Between two moments they had to draw what could not have come before the first, nor after the second.
    """
    most, least, building, uncovered = (
        np.append(0, values.cumsum()) for values in (plain_kw, latest_kw, building_kw, ~is_covered)
    )
    first, end = np.triu_indices(len(most), 1)
    forced = (least[end] - most[first]).clip(0) + building[end] - building[first]
    return float((forced / (end - first))[uncovered[end] == uncovered[first]].max(initial=0))


def coming_peak_kw(daily_kw: np.ndarray, days_left: int) -> float:
    """Return the likely highest of `days_left` more days like these."""
    return float(np.quantile(daily_kw, days_left / (days_left + 1))) if len(daily_kw) and days_left else 0.0
