"""The paper's forecaster: clip, take logs, fit a SARIMA with a daily season, transform back."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy

from evagg_core.forecast.past import daily_profile
from evagg_core.settings.site import Order

SEASON = 24
_CLIP_SD = 3
_LARGEST_ROOT = 0.999  # on the unit circle, the Kalman filter has no starting state
# Policies that run the same month share them, and mileage posts so seldom that its refits repeat.
_A_MONTH_OF_FITS = 256


@dataclass(frozen=True)
class Fit:
    """A model of z = log(clip(y, low, high) + offset) - centre. With no `params`, the fit failed."""

    order: Order
    low: float
    high: float
    offset: float
    centre: float
    params: tuple[float, ...] | None = None  # AR, MA, seasonal AR, seasonal MA, as statsmodels orders them

    def to_log(self, values: np.ndarray) -> np.ndarray:
        return np.log(np.clip(values, self.low, self.high) + self.offset) - self.centre

    def from_log(self, logs: np.ndarray) -> np.ndarray:
        return np.exp(logs + self.centre) - self.offset

    @cached_property
    def polynomials(self) -> tuple[np.ndarray, np.ndarray]:
        """The whole autoregressive side, differences included, and the moving-average side."""
        ar, ma = _polynomials(self.order, np.array(self.params))
        return np.convolve(ar, _differences(self.order)), ma


def fit(values: np.ndarray, order: Order, method: str = "css") -> Fit:
    """Fit one series. A failure is returned, not raised, and forecasts then use the seasonal mean."""
    return _fit(values.tobytes(), order, method)


def forecast(
    model: Fit, values: np.ndarray, steps: int, settled: int | None = None
) -> tuple[np.ndarray, bool]:
    """Return the next `steps` values, and whether they are SARIMA's and not the seasonal mean.

    statsmodels filters the first `settled` values and forecasts from there. Each later value
    corrects that forecast by the model's impulse response, so a day's hourly forecasts share one filter run.
    """
    logs = _forecast_logs(model, values, steps, len(values) if settled is None else settled)
    if logs is not None:
        return model.from_log(logs), True
    profile = daily_profile(np.clip(values, model.low, model.high))
    return profile[(len(values) + np.arange(steps)) % SEASON], False


def past_forecasts(model: Fit, values: np.ndarray, origins: np.ndarray, steps: int) -> np.ndarray:
    """Return the `steps` values that the model would have forecast at each of `origins`, a row each."""
    positions = origins[:, None] + np.arange(steps)
    if model.params is None:
        return daily_profile(np.clip(values, model.low, model.high))[positions % SEASON]
    ar, ma = model.polynomials
    logs = model.to_log(values)
    # A forecast is what happened, less the effect of the shocks that came after it was made.
    unforeseen = scipy.signal.lfilter(ma, ar, scipy.signal.lfilter(ar, ma, logs)[positions], axis=1)
    return model.from_log(np.clip(logs[positions] - unforeseen, logs.min(), logs.max()))


@lru_cache(maxsize=_A_MONTH_OF_FITS)
def _fit(raw: bytes, order: Order, method: str) -> Fit:
    values = np.frombuffer(raw)
    mean, sd = values.mean(), values.std()
    # Later values are clipped to the same range, so even a price below any seen here has a logarithm.
    low = max(mean - _CLIP_SD * sd, min(0.0, values.min()))
    unfitted = Fit(order, float(low), float(mean + _CLIP_SD * sd), float(1 - min(low, 0.0)), 0.0)
    unfitted = replace(unfitted, centre=float(unfitted.to_log(values).mean()))
    logs = unfitted.to_log(values)
    if logs.std() < 1e-9 or len(logs) < 5 * SEASON:
        return unfitted
    try:
        with warnings.catch_warnings(action="ignore"):
            params = _least_squares(logs, order)
            if method == "mle" and params.size:
                params = _state_space(logs, order).fit(params, disp=False, low_memory=True).params
    except (np.linalg.LinAlgError, ValueError):
        return unfitted
    return replace(unfitted, params=tuple(map(float, params)))


def _least_squares(logs: np.ndarray, order: Order) -> np.ndarray:
    from statsmodels.tsa.statespace.tools import constrain_stationary_univariate

    p, _, q, seasonal_p, _, seasonal_q = order
    differenced = np.convolve(logs, _differences(order), "valid")
    signs = np.repeat([1, -1, 1, -1], [p, q, seasonal_p, seasonal_q])
    cuts = np.cumsum([p, q, seasonal_p])

    def constrain(free: np.ndarray) -> np.ndarray:
        groups = [group for group in np.split(free, cuts) if group.size]
        shrunk = [
            constrain_stationary_univariate(g) * _LARGEST_ROOT ** np.arange(1, g.size + 1) for g in groups
        ]
        return signs * np.concatenate(shrunk)

    def residuals(free: np.ndarray) -> np.ndarray:
        ar, ma = _polynomials(order, constrain(free))
        return scipy.signal.lfilter(ar, ma, differenced)[len(ar) - 1 :]

    if not signs.size:
        return np.zeros(0)
    # Starting the two sides apart keeps them from cancelling.
    start = np.where(signs > 0, -0.5, -0.2)
    return constrain(scipy.optimize.least_squares(residuals, start, method="lm", ftol=1e-5, max_nfev=400).x)


def _forecast_logs(model: Fit, values: np.ndarray, steps: int, settled: int) -> np.ndarray | None:
    if model.params is None:
        return None
    logs = model.to_log(values)
    old, new = logs[:settled], logs[settled:]
    path = _filter_and_forecast(model, old.tobytes(), len(new) + steps)
    if path is None:
        return None
    if new.size:
        ar, ma = model.polynomials
        shocks = np.zeros(len(path))
        shocks[: len(new)] = scipy.signal.lfilter(ar, ma, new - path[: len(new)])
        path = path + scipy.signal.lfilter(ma, ar, shocks)
    ahead = path[len(new) :]
    bottom, top = model.to_log(np.array([model.low, model.high]))
    has_exploded = not np.all((ahead > 2 * bottom - top) & (ahead < top + (top - bottom) / 2))
    return None if has_exploded else ahead


@lru_cache(maxsize=_A_MONTH_OF_FITS)
def _filter_and_forecast(model: Fit, raw: bytes, steps: int) -> np.ndarray | None:
    from statsmodels.tsa.statespace.kalman_filter import MEMORY_CONSERVE

    logs, differences = np.frombuffer(raw), _differences(model.order)
    try:
        with warnings.catch_warnings(action="ignore"):
            space = _state_space(logs, model.order)
            filtered = space.filter(np.array(model.params), return_ssm=True, conserve_memory=MEMORY_CONSERVE)
            state, transition, ahead = filtered.predicted_state[:, -1], filtered.transition[:, :, 0], []
            for _ in range(steps):
                ahead.append(state[0])
                state = transition @ state
    except (np.linalg.LinAlgError, ValueError):
        return None
    differenced = np.append(scipy.signal.lfilter(differences, [1], logs), ahead)
    return scipy.signal.lfilter([1], differences, differenced)[len(logs) :]


def _state_space(logs: np.ndarray, order: Order) -> Any:
    # The fast Chandrasekhar recursions need a stationary state, so differences are taken first.
    from statsmodels.tsa.statespace.sarimax import SARIMAX  # slow to load, and most commands fit nothing

    space = SARIMAX(
        logs,
        order=order[:3],
        seasonal_order=(*order[3:], SEASON),
        simple_differencing=True,
        concentrate_scale=True,
    )
    space.ssm.filter_chandrasekhar = True
    return space


def _polynomials(order: Order, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    p, _, q, seasonal_p, _, _ = order
    ar, ma, seasonal_ar, seasonal_ma = np.split(params, np.cumsum([p, q, seasonal_p]))
    return (
        np.convolve(_lags(-ar, 1), _lags(-seasonal_ar, SEASON)),
        np.convolve(_lags(ma, 1), _lags(seasonal_ma, SEASON)),
    )


def _differences(order: Order) -> np.ndarray:
    return np.convolve(_lags(-np.ones(order[1]), 1), _lags(-np.ones(order[4]), SEASON))


def _lags(coefficients: np.ndarray, spacing: int) -> np.ndarray:
    polynomial = np.zeros(len(coefficients) * spacing + 1)
    polynomial[0], polynomial[spacing::spacing] = 1, coefficients
    return polynomial
