"""Bid an hour: project the cars to its start, solve the rest of the day, and keep the first step."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from evagg_core.bidding.limits import make_limits
from evagg_core.bidding.solve import solve
from evagg_core.day.config import SiteConfig
from evagg_core.errors import SolverError
from evagg_core.fleet.lot import Bid, Lot
from evagg_core.forecast.series import Forecast
from evagg_core.market.history import Signal


def bid_hour(
    config: SiteConfig,
    lot: Lot,
    earlier: Mapping[int, Bid],
    forecast: Forecast,
    hour: int,
    most_regulation_mw: float = np.inf,
) -> Bid:
    """A bid always comes out. With stale prices or no answer from the solver, it only charges the cars."""
    settings = config.settings
    if forecast.price_age_hours > settings.stale_after_hours:
        reason = f"prices are {forecast.price_age_hours:.0f} hours old"
        return charge_only(lot, earlier, forecast.signals, hour, reason)
    energy_kwh = _projected_kwh(lot, earlier, forecast.signals, hour)
    lot = lot.informed(lot.run(earlier, forecast.signals, until=hour))
    coming = hour - settings.first_hour
    limits = make_limits(
        lot.battery_from(hour, energy_kwh), config.policy.margin, settings.efficiency, coming
    )
    limits.regulation_mw[coming] = min(limits.regulation_mw[coming], most_regulation_mw)
    coefficients = config.coefficients(forecast.prices, forecast.drift_errors, hour)
    try:
        x = solve(limits, coefficients, settings.solver_limit_s).x
    except SolverError as error:
        return charge_only(lot, earlier, forecast.signals, hour, str(error))
    bid = lot.bid(hour, energy_kwh, x.charge_mw[coming] - x.discharge_mw[coming], x.regulation_mw[coming])
    return replace(bid, yielded=limits.yielded)


def charge_only(
    lot: Lot, earlier: Mapping[int, Bid], signals: Sequence[Signal], hour: int, reason: str
) -> Bid:
    return replace(lot.charge_only(hour, _projected_kwh(lot, earlier, signals, hour)), reason=reason)


def _projected_kwh(lot: Lot, earlier: Mapping[int, Bid], signals: Sequence[Signal], hour: int) -> np.ndarray:
    outcomes = lot.run(earlier, signals, until=hour)
    return outcomes[-1].energy_kwh if outcomes else lot.start_kwh
