"""What the `adaptive` policy adds to SARIMA: mean prices, price scenarios, and the signal's spread."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from evagg_core.forecast import sarima
from evagg_core.forecast.history import bridge, daily_profile, history
from evagg_core.forecast.mean import MeanForecast, forecast_mean
from evagg_core.forecast.outlook import Fits, Outlook
from evagg_core.known import DAY_HOURS, Known
from evagg_core.settings import Terms

# Where the regression's slopes start. Data moves them from there.
_PAY_PRIORS = {"median": 0.4, "recent": 0.3, "level": 0.2, "hour": 0.2, "weekend": 0.0, "day_ahead": 0.7}
_LMP_PRIORS = {"median": 0.3, "recent": 0.4, "level": 0.3, "hour": 0.0, "weekend": 0.0, "day_ahead": 0.7}
_DRIFT_CASES = 8
_ENOUGH_DAYS = 10
# Stands in for the spread of a day's pay until there are enough days to measure it.
_DEFAULT_RATIOS = np.exp(0.5 * ndtri(np.linspace(0.02, 0.98, 49)))[:, None]


def adapt(outlook: Outlook, known: Known, fits: Fits, terms: Terms) -> Outlook:
    ratio = _paid_ratio(known, terms)
    has_day_ahead = _has_day_ahead(known, terms)
    pay_usd_mw, pay = _mean({"rmccp": 1.0, "rmpcp": ratio}, _PAY_PRIORS, outlook, known, fits, terms)
    lmp_usd_mwh, lmp = _mean({"rt_lmp": 1.0}, _LMP_PRIORS, outlook, known, fits, terms)

    ratios = pay.ratios if pay and len(pay.ratios) >= _ENOUGH_DAYS else _DEFAULT_RATIOS
    notes = ["no day-ahead LMP, so prices are forecast from their own past"] * (not has_day_ahead)
    notes += ["little history, so the profit range is a rough one"] * (ratios is _DEFAULT_RATIOS)
    methods = {
        "rt_lmp": "combined" if lmp else outlook.methods["rt_lmp"],
        "regulation_pay": "combined" if pay else outlook.methods["rmccp"],
    }
    bases = {outlook.bases[name] for name in ("rmccp", "rmpcp", "mileage_ratio")}
    basis = next(weakest for weakest in ("assumed", "bridged", "observed") if weakest in bases)
    return replace(
        outlook,
        prices=replace(outlook.prices, rt_lmp=lmp_usd_mwh, regulation_pay=pay_usd_mw),
        methods={**outlook.methods, **methods},
        bases={**outlook.bases, "regulation_pay": basis},
        notes=(*outlook.notes, *notes),
        drift_errors=_drift_errors(known, terms),
        scenarios=ratios / ratios.mean(),
    )


def _paid_ratio(known: Known, terms: Terms) -> float:
    """Return the mileage ratio's mean in past operating hours, each weighted by its performance price.

    The ratio is all but unpredictable and posts late, so a mean does better than its forecast. It also
    tends to be low when the price is high, so a plain mean would overstate the pay.
    """
    past = history(known, "mileage_ratio", terms)
    ratios = past.values[-terms.window_days * DAY_HOURS :]
    positions = np.arange(past.end - len(ratios), past.end)
    is_operating = np.isin((positions - known.length) % DAY_HOURS, terms.hours)
    weights = np.nan_to_num(known.values["rmpcp"][positions]).clip(0) * is_operating
    return float(np.average(ratios, weights=weights if weights.any() else None))


def _mean(
    parts: Mapping[str, float],
    priors: Mapping[str, float],
    outlook: Outlook,
    known: Known,
    fits: Fits,
    terms: Terms,
) -> tuple[np.ndarray, MeanForecast | None]:
    """Forecast a weighted sum of series. Hours that the regression does not cover keep SARIMA's value."""
    pasts = {name: history(known, name, terms) for name in parts}
    start, end = max(past.start for past in pasts.values()), min(past.end for past in pasts.values())
    shared = {name: past.values[start - past.start : end - past.start] for name, past in pasts.items()}
    values = np.sum([weight * getattr(outlook.prices, name) for name, weight in parts.items()], axis=0)
    leads = known.length - DAY_HOURS + np.array(terms.hours) - end
    hours, leads = np.array(terms.hours)[leads >= 0], leads[leads >= 0]
    if not leads.size or end <= start:
        return values, None

    def past_medians(origins: np.ndarray, steps: int) -> np.ndarray:
        each = [
            parts[name] * sarima.past_forecasts(fits[name], shared[name], origins, steps) for name in parts
        ]
        return np.sum(each, axis=0)

    past = np.sum([parts[name] * shared[name] for name in parts], axis=0)
    day_ahead = bridge(known.values["da_lmp"][start:]) if _has_day_ahead(known, terms) else None
    mean = forecast_mean(past, leads, values[hours], past_medians, day_ahead, known.day, priors)
    if mean is not None:
        values[hours] = mean.values
    return values, mean


def _has_day_ahead(known: Known, terms: Terms) -> bool:
    """Say whether the day's own hours are posted, with some days before them to compare."""
    is_known = ~np.isnan(known.values["da_lmp"])
    return bool(is_known[-DAY_HOURS:][terms.hours].mean() > 0.75 and is_known[-7 * DAY_HOURS :].mean() > 0.5)


def _drift_errors(known: Known, terms: Terms) -> np.ndarray:
    """Return the means of equally likely slices of how far an hour's drift lands from its usual value."""
    errors = []
    for name in ("signal_up", "signal_down"):
        values = history(known, name, terms).values[-terms.window_days * DAY_HOURS :]
        errors.append(values - daily_profile(values)[np.arange(len(values)) % DAY_HOURS])
    hours = min(map(len, errors))
    drifts = np.sort(errors[1][-hours:] - errors[0][-hours:])
    return np.array([part.mean() for part in np.array_split(drifts, _DRIFT_CASES)])
