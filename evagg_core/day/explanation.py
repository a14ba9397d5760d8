"""The reasons that are stored with a plan or a bid: its cars, prices, value by stream, and bounds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from evagg_core.bidding.bounds import POWER_RULES, bounds_of
from evagg_core.bidding.coefficients import Coefficients, Terms
from evagg_core.bidding.limits import Limits
from evagg_core.bidding.solve import Solution
from evagg_core.clock import DAY_HOURS
from evagg_core.control.base import Bid, Control
from evagg_core.day.site import SiteConfig
from evagg_core.forecast.series import Forecast
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import HOURS


def explain_bid(
    bid: Bid, config: SiteConfig, lot: Control, forecast: Forecast, terms: Mapping[str, Terms]
) -> Bid:
    """Return the bid with its reasons. Its values are those of its own hour."""
    at = bid.hour - lot.horizon(config.settings, bid.hour)[0]
    is_own, signal_at = at == HOURS, min(bid.hour, DAY_HOURS - 1)
    schedule = is_own * np.array([[bid.energy_mw], [max(0.0, -bid.energy_mw)], [bid.regulation_mw], [0.0]])
    explanation = {
        "cars": lot.cars_counted(bid.hour) if bid.set_points is None else len(bid.set_points.vehicle_id),
        "prices": _prices(terms, [at]),
        "values_usd": _values_usd(config, forecast, terms, schedule, signal_at),
    }
    return replace(bid, explanation=explanation)


def explain_plan(
    config: SiteConfig,
    lot: Control,
    forecast: Forecast,
    terms: Mapping[str, Terms],
    model: tuple[Solution, Limits, Coefficients],
    outside_mwh: np.ndarray,
) -> dict[str, Any]:
    """Return a plan's reasons. The cars of `lot`, `terms` and the `model` are those at its incentive."""

    def limits_under(settings: SiteSettings) -> Limits:
        return lot.by_level(lot.cars, settings, config.policy.margin, lambda v: v.sum(axis=0)[None])[0][0]

    solution, hours = model[0], HOURS[lot.horizon(config.settings, 0)[1]]
    x, schedule = solution.x, np.zeros((4, DAY_HOURS))
    schedule[:, hours] = x.charge_mw - x.discharge_mw, x.discharge_mw, x.regulation_mw, solution.missed_mw
    hourly = {
        "cars": [lot.cars_counted(hour) for hour in range(DAY_HOURS)],
        "energy_mw": schedule[0].tolist(),
        "regulation_mw": schedule[2].tolist(),
        "regulation_usd_mw": sum(terms.values(), Terms()).regulation_usd_mw.tolist(),
    }
    schedule[0] += outside_mwh
    bounds_at = bounds_of(*model, config.settings, limits_under)
    held: dict[tuple[str, str], list[int]] = {}
    for at, hour in enumerate(hours.tolist()):
        for rule, cause, _ in bounds_at(at) if lot.cars_counted(hour) else ():
            if rule in (*POWER_RULES, "peak"):
                held.setdefault((rule, cause), []).append(hour)
    return {
        "is_always_managed": config.parts.is_always_on,
        "cars": len(set(lot.cars.vehicle_id)),
        "prices": _prices(terms, list(config.settings.hours)),
        "values_usd": _values_usd(config, forecast, terms, schedule, HOURS),
        "bounds": [{"rule": rule, "cause": cause, "hours": own} for (rule, cause), own in held.items()],
        "hourly": hourly,
    }


def _prices(terms: Mapping[str, Terms], places: list[int]) -> dict[str, dict[str, float]]:
    """Return each stream's mean prices in some of its 24 hours, leaving out those that are zero."""
    prices = {}
    for name, own in terms.items():
        means = {
            "energy_usd_mwh": own.energy_usd_mwh[places].sum() / len(places),
            "regulation_usd_mw": own.regulation_usd_mw[places].sum() / len(places),
            "throughput_usd_mwh": own.throughput_usd_mwh,
            "demand_usd_kw": sum(p.usd_mw for p in own.peaks if p.headroom_mw[places].min() < np.inf) / 1000,
        }
        prices[name] = {unit: usd for unit, usd in means.items() if usd}
    return {name: own for name, own in prices.items() if own}


def _values_usd(
    config: SiteConfig,
    forecast: Forecast,
    terms: Mapping[str, Terms],
    schedule: np.ndarray,
    signal_at: np.ndarray | int,
) -> dict[str, float]:
    """Price a schedule on each stream's own terms. A cost is negative."""
    energy_mw, discharge_mw, regulation_mw, missed_mw = schedule
    up, down = forecast.prices.signal_up[signal_at], forecast.prices.signal_down[signal_at]
    metered_mwh = energy_mw + regulation_mw * config.rules.regulation_mwh_mw(up, down)
    throughput_mwh = (discharge_mw + regulation_mw * up * config.two_way_share).sum()
    paid_mw = (regulation_mw - missed_mw) * config.policy.expected_score
    if forecast.drift_errors is not None:
        paid_mw *= config.settings.expected_score
    drawn_mw = energy_mw + regulation_mw
    return {
        name: own.regulation_usd_mw @ paid_mw
        - own.energy_usd_mwh @ metered_mwh
        - own.throughput_usd_mwh * throughput_mwh
        - sum(peak.usd_mw * (drawn_mw - peak.headroom_mw.clip(0)).max(initial=0) for peak in own.peaks)
        - float(own.rewards_usd)
        for name, own in terms.items()
    }
