"""Forecast the six series over an operating day, from what was known."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import get_args

import numpy as np

from evagg_core.forecast import sarima
from evagg_core.forecast.history import History, history, price_age_hours
from evagg_core.known import DAY_HOURS, PRICES, DayPrices, Known
from evagg_core.pjm.rules import era_start
from evagg_core.settings import Terms
from evagg_core.settings.terms import Series

SERIES: tuple[Series, ...] = get_args(Series)
Fits = Mapping[str, sarima.Fit]

_SETTLED_HOURS_BEFORE_END = 36  # noon on the eve: all of a day's decisions know the hours before it


@dataclass(frozen=True)
class Outlook:
    """Forecasts for the day's 24 hours. Hours already known hold their actual values."""

    prices: DayPrices
    methods: Mapping[str, str]
    bases: Mapping[str, str]
    price_age_hours: float
    notes: tuple[str, ...] = ()
    drift_errors: np.ndarray | None = None  # equally likely misses of an hour's mean signal, down less up
    scenarios: np.ndarray | None = None  # (scenario, operating hour): factors on regulation pay


def is_fit_due(terms: Terms, fitted_for: date, day: date) -> bool:
    if era_start(fitted_for) != era_start(day):
        return True
    return terms.rules != "paper" and (day - fitted_for).days >= terms.refit_days


def fit_all(known: Known, terms: Terms) -> Fits:
    window = terms.window_days * DAY_HOURS
    return {
        name: sarima.fit(history(known, name, terms).values[-window:], terms.order(name), terms.fit_method)
        for name in SERIES
    }


def sarima_outlook(known: Known, fits: Fits, terms: Terms) -> Outlook:
    pasts: dict[str, History] = {name: history(known, name, terms) for name in SERIES}
    values, methods = {}, {}
    for name, past in pasts.items():
        ahead, is_sarima = _forecast(known, past, fits[name], terms)
        values[name] = np.append(past.values[-DAY_HOURS:], ahead)[-DAY_HOURS:]
        methods[name] = "sarima" if is_sarima else "seasonal_mean"
        if name != "rt_lmp":
            values[name] = values[name].clip(0, 1 if name.startswith("signal") else None)
    return Outlook(
        DayPrices(**values),
        methods,
        {name: past.basis for name, past in pasts.items()},
        price_age_hours(known),
        _notes(known, pasts, methods),
    )


def _forecast(known: Known, past: History, model: sarima.Fit, terms: Terms) -> tuple[np.ndarray, bool]:
    if past.end == known.length:
        return np.zeros(0), model.params is not None
    settled = max(min(past.end, known.length - _SETTLED_HOURS_BEFORE_END) - past.start, DAY_HOURS)
    skipped = max(0, settled - terms.window_days * DAY_HOURS)
    return sarima.forecast(model, past.values[skipped:], known.length - past.end, settled - skipped)


def _notes(known: Known, pasts: Mapping[str, History], methods: Mapping[str, str]) -> tuple[str, ...]:
    notes = []
    for name, past in pasts.items():
        age_days = (known.elapsed - past.end) / DAY_HOURS
        if past.basis == "assumed":
            notes.append(f"{name} is a stand-in")
        elif age_days >= 1:
            notes.append(f"{name} is {age_days:.{1 if name in PRICES else 0}f} days old")
        if methods[name] == "seasonal_mean":
            notes.append(f"{name} fell back to its seasonal mean")
    return tuple(notes)
