"""The reasons that are stored with a plan or a bid: its cars, prices, value by stream, and bounds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from evagg_core.bidding.bounds import POWER_RULES, bounds_of
from evagg_core.bidding.coefficients import Terms
from evagg_core.bidding.limits import Limits
from evagg_core.clock import DAY_HOURS
from evagg_core.control.base import Prospect
from evagg_core.control.bid import Bid
from evagg_core.day.site import SiteConfig
from evagg_core.forecast.series import Forecast
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import HOURS


def explain_bid(
    bid: Bid, config: SiteConfig, cars: int, forecast: Forecast, terms: Mapping[str, Terms]
) -> Bid:
    """Return the bid with its reasons. Its values are those of its own hour."""
    at = bid.hour - config.control.horizon(bid.hour)[0]
    is_own, signal_at = at == HOURS, min(bid.hour, DAY_HOURS - 1)
    schedule = is_own * np.array([[bid.energy_mw], [max(0.0, -bid.energy_mw)], [bid.regulation_mw], [0.0]])
    explanation = {
        "cars": cars if bid.set_points is None else len(bid.set_points.vehicle_id),
        "prices": _prices(terms, [at]),
        "values_usd": _values_usd(config, forecast, terms, schedule, signal_at),
    }
    return replace(bid, explanation=explanation)


def explain_plan(
    config: SiteConfig,
    prospect: Prospect,
    forecast: Forecast,
    terms: Mapping[str, Terms],
    outside_mwh: np.ndarray,
) -> dict[str, Any]:
    """Return a plan's reasons. The `prospect` and the `terms` are those at its incentive."""
    control, cars, solution = config.control, prospect.cars, prospect.solution

    def limits_under(settings: SiteSettings) -> Limits:
        return replace(control, settings=settings).by_level(cars, lambda v: v.sum(axis=0)[None])[0][0]

    hours, counts = (
        HOURS[control.horizon(0)[1]],
        [control.cars_counted(cars, hour) for hour in range(DAY_HOURS)],
    )
    x, schedule = solution.x, np.zeros((4, DAY_HOURS))
    schedule[:, hours] = x.charge_mw - x.discharge_mw, x.discharge_mw, x.regulation_mw, solution.missed_mw
    hourly = {
        "cars": counts,
        "energy_mw": schedule[0].tolist(),
        "regulation_mw": schedule[2].tolist(),
        "regulation_usd_mw": sum(terms.values(), Terms()).regulation_usd_mw.tolist(),
    }
    schedule[0] += outside_mwh
    bounds_at = bounds_of(solution, prospect.limits, prospect.coefficients, config.settings, limits_under)
    held: dict[tuple[str, str], list[int]] = {}
    for at, hour in enumerate(hours.tolist()):
        for rule, cause, _ in bounds_at(at) if counts[hour] else ():
            if rule in (*POWER_RULES, "peak"):
                held.setdefault((rule, cause), []).append(hour)
    return {
        "is_always_managed": config.parts.is_managed(is_active=False),
        "cars": len(set(cars.vehicle_id)),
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
    throughput_mwh = (discharge_mw + regulation_mw * up * config.control.two_way_share).sum()
    paid_mw = (regulation_mw - missed_mw) * config.policy.expected_score * config.policy.kept_pay_share
    drawn_mw = energy_mw + regulation_mw
    return {
        name: own.regulation_usd_mw @ paid_mw
        - own.energy_usd_mwh @ metered_mwh
        - own.throughput_usd_mwh * throughput_mwh
        - sum(peak.usd_mw * (drawn_mw - peak.headroom_mw.clip(0)).max(initial=0) for peak in own.peaks)
        - float(own.rewards_usd)
        for name, own in terms.items()
    }
