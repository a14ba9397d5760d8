"""`adaptive`: SARIMA with mean prices in place of medians, price scenarios, and the signal's spread."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy

from evagg_core.clock import DAY_HOURS
from evagg_core.forecast.mean import MeanForecast, forecast_mean
from evagg_core.forecast.past import Past, bridge, daily_profile, usable_pasts
from evagg_core.forecast.sarima import past_forecasts
from evagg_core.forecast.series import Forecast
from evagg_core.market.findings import Finding
from evagg_core.market.history import MarketHistory
from evagg_core.policies.policy import Policy
from evagg_core.settings import SiteSettings

# Where the regression's slopes start. Data moves them from there.
_PAY_PRIORS = {"median": 0.4, "recent": 0.3, "level": 0.2, "hour": 0.2, "weekend": 0.0, "day_ahead": 0.7}
_LMP_PRIORS = {"median": 0.3, "recent": 0.4, "level": 0.3, "hour": 0.0, "weekend": 0.0, "day_ahead": 0.7}
_DRIFT_CASES = 8
_ENOUGH_DAYS = 10


class Adaptive(Policy):
    """Bids on mean prices, and prices the regulation that it may miss."""

    expected_score = 1.0  # the model works the score out from the signal's spread
    # Later hours are bid again, on other prices and less room than the model sees, so pay now is worth more.
    later_pay_share = 0.4
    least_history_days = 3
    shares_forecasts = True

    @property
    def kept_pay_share(self) -> float:
        return self.settings.expected_score

    def forecast(self, sarima: Forecast, history: MarketHistory) -> Forecast:
        settings, forecast = self.settings, sarima
        pasts = usable_pasts(history, settings, self.least_history_days)
        ratio = _paid_ratio(history, pasts["mileage_ratio"], settings)
        pays_usd_mw, pays = {}, []
        for product in ("_up", "_down") if history.split_prices else ("",):
            parts = {f"rmccp{product}": 1.0, f"rmpcp{product}": ratio}
            usd_mw, pay = _mean(parts, _PAY_PRIORS, sarima, history, pasts, settings)
            pays_usd_mw[f"regulation_pay{product}"] = usd_mw
            pays += [pay] if pay else []
        pays_usd_mw["regulation_pay"] = np.sum(list(pays_usd_mw.values()), axis=0)
        lmp_usd_mwh, lmp = _mean({"rt_lmp": 1.0}, _LMP_PRIORS, sarima, history, pasts, settings)
        forecast = forecast.with_prices("combined" if lmp else sarima.methods["rt_lmp"], rt_lmp=lmp_usd_mwh)
        method = "combined" if pays else sarima.methods["rmccp"]

        notes = []
        if not _has_day_ahead(history, settings):
            notes.append(Finding.no_day_ahead)
        if pays and len(pays[0].ratios) >= _ENOUGH_DAYS:
            weights = [abs(each.values.mean()) + 1e-9 for each in pays]
            ratios = np.average([each.ratios for each in pays], axis=0, weights=weights)
        else:  # a stand-in for the spread of a day's pay
            ratios = np.exp(0.5 * scipy.special.ndtri(np.linspace(0.02, 0.98, 49)))[:, None]
            notes.append(Finding.little_history)
        return replace(
            forecast.with_prices(method, **pays_usd_mw),
            notes=(*sarima.notes, *notes),
            drift_errors=_drift_errors(pasts, settings),
            scenarios=ratios / ratios.mean(),
        )


def _paid_ratio(history: MarketHistory, past: Past, settings: SiteSettings) -> float:
    """Return the mileage ratio's mean in past operating hours, each weighted by its performance price.

    The ratio is all but unpredictable and posts late, so a mean does better than its forecast. It also
    tends to be low when the price is high, so a plain mean would overstate the pay.
    """
    ratios = past.values[-settings.window_days * DAY_HOURS :]
    positions = np.arange(past.end - len(ratios), past.end)
    is_operating = np.isin((positions - history.length) % DAY_HOURS, settings.hours)
    weights = np.nan_to_num(history.values["rmpcp"][positions]).clip(0) * is_operating
    return float(np.average(ratios, weights=weights if weights.any() else None))


def _mean(
    parts: Mapping[str, float],
    priors: Mapping[str, float],
    forecast: Forecast,
    history: MarketHistory,
    pasts: Mapping[str, Past],
    settings: SiteSettings,
) -> tuple[np.ndarray, MeanForecast | None]:
    """Forecast a weighted sum of series. Hours that the regression does not cover keep SARIMA's value."""
    pasts = {name: pasts[name] for name in parts}
    start, end = max(past.start for past in pasts.values()), min(past.end for past in pasts.values())
    shared = {name: past.values[start - past.start : end - past.start] for name, past in pasts.items()}
    values = np.sum([weight * getattr(forecast.prices, name) for name, weight in parts.items()], axis=0)
    leads = history.length - DAY_HOURS + np.array(settings.hours) - end
    hours, leads = np.array(settings.hours)[leads >= 0], leads[leads >= 0]
    if not leads.size or end <= start:
        return values, None

    def past_medians(origins: np.ndarray, steps: int) -> np.ndarray:
        each = [
            parts[name] * past_forecasts(forecast.fits[name], shared[name], origins, steps) for name in parts
        ]
        return np.sum(each, axis=0)

    past = np.sum([parts[name] * shared[name] for name in parts], axis=0)
    day_ahead = bridge(history.values["da_lmp"][start:]) if _has_day_ahead(history, settings) else None
    mean = forecast_mean(past, leads, values[hours], past_medians, day_ahead, history.day, priors)
    if mean is not None:
        values[hours] = mean.values
    return values, mean


def _has_day_ahead(history: MarketHistory, settings: SiteSettings) -> bool:
    """Say whether the day's own hours are posted, with some days before them to compare."""
    is_known = ~np.isnan(history.values["da_lmp"])
    return bool(
        is_known[-DAY_HOURS:][settings.hours].mean() > 0.75 and is_known[-7 * DAY_HOURS :].mean() > 0.5
    )


def _drift_errors(pasts: Mapping[str, Past], settings: SiteSettings) -> np.ndarray:
    """Return the means of equally likely slices of how far an hour's drift lands from its usual value."""
    errors = []
    for name in ("signal_up", "signal_down"):
        values = pasts[name].values[-settings.window_days * DAY_HOURS :]
        errors.append(values - daily_profile(values)[np.arange(len(values)) % DAY_HOURS])
    hours = min(map(len, errors))
    drifts = np.sort(errors[1][-hours:] - errors[0][-hours:])
    return np.array([part.mean() for part in np.array_split(drifts, _DRIFT_CASES)])
