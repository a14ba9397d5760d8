"""Fit and forecast as a site's policy asks."""

import numpy as np

from evagg_core.clock import DAY_HOURS, eastern_text
from evagg_core.errors import InputError
from evagg_core.forecast.past import usable_pasts
from evagg_core.forecast.series import Fits, Forecast, fit_all, sarima_forecast
from evagg_core.market.actuals import past_signals
from evagg_core.market.history import DayPrices, MarketHistory, Signal
from evagg_core.policies import Policy
from evagg_core.settings import SiteSettings
from evagg_core.text import digest

_FORECAST_SETTINGS = {
    *("node", "rules", "gate_minutes", "first_hour", "last_hour"),
    *("orders", "fit_method", "window_days", "refit_days", "seed"),
}


def make_fits(history: MarketHistory, policy: Policy) -> Fits:
    return fit_all(usable_pasts(history, policy.settings, policy.least_history_days), policy.settings)


def make_forecast(history: MarketHistory, fits: Fits, policy: Policy) -> Forecast:
    pasts = usable_pasts(history, policy.settings, policy.least_history_days)
    sarima = sarima_forecast(history, pasts, fits, policy.settings)
    try:
        forecast = policy.forecast(sarima, history)
        if not isinstance(forecast, Forecast):
            raise TypeError("forecast() must return a Forecast")
    except Exception as error:
        raise InputError(
            f"The policy {policy.settings.policy} failed at {eastern_text(history.moment)}: {error!r}. "
            "Mend it, or choose another policy."
        ) from error
    return forecast


def forecast_id(policy: Policy) -> str:
    """Name what forecasts depend on. Sites that agree on it can share them."""
    settings = policy.settings.model_dump_json(
        include=_FORECAST_SETTINGS if policy.shares_forecasts else None
    )
    forecast = type(policy).forecast
    return digest(settings, forecast.__module__, forecast.__qualname__, policy.least_history_days)


def no_forecast(history: MarketHistory, settings: SiteSettings, why: str = "") -> Forecast:
    """Return the forecast of an hour with no offer: nothing pays, and the signal is expected to balance."""
    nothing, usual = np.zeros(DAY_HOURS), np.full(DAY_HOURS, 0.25)
    past = past_signals(history, settings) if settings.regulation else (Signal(0, 0),)
    prices = DayPrices(nothing, nothing, nothing, nothing, usual, usual)
    why = why.rstrip(".")
    return Forecast(history.day, history.moment, prices, past, notes=(why,) if why else (), absence=why)
