"""Turn SARIMA's forecast of a skewed price's median into a forecast of its mean.

Each past day is replayed from the same time of day, and a Poisson regression learns how the price that
followed related to SARIMA's forecast, two moving means, the hour, the weekend and the day-ahead LMP.
With a log link the fit is unbiased for the mean, spikes included, yet no one spike sets a slope.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from evagg_core.clock import DAY_HOURS
from evagg_core.forecast.past import daily_profile

_WARM_UP_HOURS = 2 * DAY_HOURS
_RECENT_HOURS, _LEVEL_HOURS, _DAY_AHEAD_HOURS = 12, 240, 24  # half-lives of moving means
_MEMORY_HALF_LIFE_DAYS = 30
_PRIOR_WEIGHT_DAYS = 15
_REACH = 0.3  # how far beyond what training saw a feature may go, on the log scale


@dataclass(frozen=True)
class MeanForecast:
    """A price's forecast mean in each hour, and how past days compared with theirs."""

    values: np.ndarray
    ratios: np.ndarray  # (past weekday, hour): the price that came, over what the regression gave


def forecast_mean(
    past: np.ndarray,
    leads: np.ndarray,
    median: np.ndarray,
    past_medians: Callable[[np.ndarray, int], np.ndarray],
    day_ahead: np.ndarray | None,
    day: date,
    priors: Mapping[str, float],
) -> MeanForecast | None:
    """Forecast the hours `leads` after `past` ends, or return None if there is no day to learn from.

    `median` is SARIMA's forecast of those hours, and `past_medians(origins, steps)` its earlier ones.
    `day_ahead` starts where `past` does and runs through the hours forecast.
    """
    steps = int(leads.max()) + 1
    days_back = np.arange(-(-steps // DAY_HOURS), (len(past) - _WARM_UP_HOURS) // DAY_HOURS + 1)
    shift = max(0.0, -float(np.quantile(past, 0.01)))  # the log link needs prices above zero
    past = (past + shift).clip(0)
    scale = past.mean()
    if not days_back.size or not scale > 0:
        return None
    ago = np.append(days_back, 0)
    origins = len(past) - DAY_HOURS * ago
    positions = origins[:, None] + leads

    is_weekday = np.is_busday(np.datetime64(day) - ago)
    profile = daily_profile(np.minimum(past, np.quantile(past, 0.99)))
    features = {
        "median": _log(np.vstack([past_medians(origins[:-1], steps)[:, leads], median]) + shift, scale),
        "recent": _log(_moving_mean(past, _RECENT_HOURS)[origins - 1, None], scale),
        "level": _log(_moving_mean(past, _LEVEL_HOURS)[origins - 1, None], scale),
        "hour": _log(profile[positions % DAY_HOURS], scale),
        "weekend": ~is_weekday[:, None],
    }
    if day_ahead is not None and (size := np.abs(day_ahead).mean()) > 0:
        recent = _moving_mean(day_ahead[: len(past)], _DAY_AHEAD_HOURS)[origins - 1, None]
        features["day_ahead"] = _log(day_ahead[positions], size) - _log(recent, size)
    design = np.stack(np.broadcast_arrays(np.ones(positions.shape), *features.values()), axis=-1)
    seen, paid = design[:-1].reshape(-1, design.shape[-1]), past[positions[:-1]] / scale
    if not paid.any():
        return None

    weights = np.repeat(0.5 ** (days_back / _MEMORY_HALF_LIFE_DAYS), len(leads)) / len(leads)
    slopes = _poisson_ridge(seen, paid.ravel(), weights, np.array([0, *(priors[name] for name in features)]))
    today = design[-1].clip(seen.min(axis=0) - _REACH, seen.max(axis=0) + _REACH)
    values = scale * np.exp(today @ slopes) - shift
    if not np.isfinite(values).all():
        return None
    return MeanForecast(values, (paid / np.exp(design[:-1] @ slopes))[is_weekday[:-1]])


def _poisson_ridge(
    design: np.ndarray, target: np.ndarray, weights: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """Fit by Newton's method, with every slope but the intercept drawn toward its prior.

    statsmodels' penalised GLM can only shrink toward zero and takes far longer, and this runs at every bid.
    """
    penalty = np.diag([0.0] + [_PRIOR_WEIGHT_DAYS] * (len(prior) - 1))
    slopes = prior.copy()
    slopes[0] = np.log((weights @ target) / (weights @ np.exp(design @ prior)))
    for _ in range(25):
        fitted = np.exp(design @ slopes)
        gradient = design.T @ (weights * (target - fitted)) - penalty @ (slopes - prior)
        step = np.linalg.solve(design.T @ (design * (weights * fitted)[:, None]) + penalty, gradient)
        slopes += step / max(1.0, np.abs(step).max())
        if np.abs(step).max() < 1e-6:
            break
    return slopes


def _moving_mean(values: np.ndarray, half_life_hours: float) -> np.ndarray:
    """Return the exponentially weighted mean up to each hour."""
    return pd.Series(values).ewm(halflife=half_life_hours).mean().to_numpy()


def _log(values: np.ndarray, scale: float) -> np.ndarray:
    return np.log(values.clip(0) / scale + 0.1)
