"""Rank SARIMA orders by how well they would have forecast each next day."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from evagg_core.clock import DAY_HOURS
from evagg_core.forecast.past import usable_pasts
from evagg_core.forecast.series import fit_all, sarima_forecast
from evagg_core.market.history import SERIES, MarketHistory
from evagg_core.settings import SiteSettings
from evagg_core.settings.site import Order

PAPER_CANDIDATES: tuple[Order, ...] = tuple(product((2, 3), (0, 1), (0, 1), (1,), (0, 1), (0, 1)))
_LEAST_DAYS = 7


@dataclass(frozen=True)
class Trial:
    """One order on one series. Errors are in the series' own unit."""

    series: str
    order: Order
    root_mean_square_error: float
    mean_absolute_error: float
    fallback_days: int


def rank_orders(
    at_plans: Sequence[MarketHistory],
    afterwards: Sequence[MarketHistory],
    settings: SiteSettings,
    candidates: Iterable[Order],
) -> dict[str, list[Trial]]:
    """Fit at the first plan and forecast from each. A series with no real values is left out."""
    trials: dict[str, list[Trial]] = {}
    pasts = [usable_pasts(history, settings, _LEAST_DAYS) for history in at_plans]
    for order in candidates:
        tried = settings.changed(orders=dict.fromkeys(SERIES, order))
        fits = fit_all(pasts[0], tried)
        forecasts = [sarima_forecast(*each, fits, tried) for each in zip(at_plans, pasts, strict=True)]
        for name in SERIES:
            forecast = np.array([getattr(each.prices, name) for each in forecasts])
            actual = np.array([history.values[name][-DAY_HOURS:] for history in afterwards])
            errors = (forecast - actual)[:, settings.hours]
            errors = errors[~np.isnan(errors)]
            if errors.size and forecasts[0].bases[name] != "assumed":
                fallbacks = sum(each.methods[name] != "sarima" for each in forecasts)
                rmse, mae = float(np.sqrt(np.mean(errors**2))), float(np.abs(errors).mean())
                trials.setdefault(name, []).append(Trial(name, order, rmse, mae, fallbacks))
    return {name: sorted(own, key=lambda t: t.root_mean_square_error) for name, own in trials.items()}
