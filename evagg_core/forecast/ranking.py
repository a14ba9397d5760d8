"""Rank SARIMA orders by how well they would have forecast each next day."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from evagg_core.forecast.outlook import SERIES, fit_all, sarima_outlook
from evagg_core.known import DAY_HOURS, Known
from evagg_core.settings import Terms
from evagg_core.settings.terms import Order

PAPER_CANDIDATES: tuple[Order, ...] = tuple(product((2, 3), (0, 1), (0, 1), (1,), (0, 1), (0, 1)))


@dataclass(frozen=True)
class Trial:
    """One order on one series. Errors are in the series' own unit."""

    series: str
    order: Order
    root_mean_square_error: float
    mean_absolute_error: float
    fallback_days: int


def rank_orders(
    at_plans: Sequence[Known], afterwards: Sequence[Known], terms: Terms, candidates: Iterable[Order]
) -> dict[str, list[Trial]]:
    """Fit at the first plan and forecast from each. A series with no real values is left out."""
    trials: dict[str, list[Trial]] = {}
    for order in candidates:
        tried = terms.changed(orders=dict.fromkeys(SERIES, order))
        fits = fit_all(at_plans[0], tried)
        outlooks = [sarima_outlook(known, fits, tried) for known in at_plans]
        for name in SERIES:
            forecast = np.array([getattr(outlook.prices, name) for outlook in outlooks])
            actual = np.array([known.values[name][-DAY_HOURS:] for known in afterwards])
            errors = (forecast - actual)[:, terms.hours]
            errors = errors[~np.isnan(errors)]
            if errors.size and outlooks[0].bases[name] != "assumed":
                fallbacks = sum(outlook.methods[name] != "sarima" for outlook in outlooks)
                rmse, mae = float(np.sqrt(np.mean(errors**2))), float(np.abs(errors).mean())
                trials.setdefault(name, []).append(Trial(name, order, rmse, mae, fallbacks))
    return {name: sorted(own, key=lambda t: t.root_mean_square_error) for name, own in trials.items()}
