"""The reasons that are stored with a plan or a bid: its cars, prices, value by stream, and bounds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from evagg_core.bidding.bounds import POWER_RULES, bounds_of
from evagg_core.bidding.coefficients import Terms
from evagg_core.bidding.limits import Limits
from evagg_core.clock import DAY_HOURS
from evagg_core.control.base import Bidder, Prospect
from evagg_core.control.bid import Bid
from evagg_core.day.site import SiteConfig
from evagg_core.forecast.series import Forecast
from evagg_core.market.products import as_columns, by_direction
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import HOURS


def explain_bid(
    bid: Bid, config: SiteConfig, bidder: Bidder[Any], forecast: Forecast, terms: Mapping[str, Terms]
) -> Bid:
    """Return the bid with its reasons. Its values are those of its own hour."""
    at = bid.hour - config.control.horizon(bid.hour)[0]
    is_own, signal_at = at == HOURS, np.array([min(bid.hour, DAY_HOURS - 1)])
    energy_mw = np.where(is_own, bid.energy_mw, 0.0)
    offers_mw = is_own * bid.offers_mw[: forecast.prices.products, None]
    schedule = energy_mw, (-energy_mw).clip(0), offers_mw, 0 * offers_mw
    explanation = {
        "cars": bidder.cars_counted if bid.set_points is None else len(bid.set_points.vehicle_id),
        "prices": _prices(terms, [at]),
        "values_usd": _values_usd(config, forecast, terms, schedule, signal_at),
    }
    return replace(bid, bounds=bid.bounds + bidder.full_circuits, explanation=explanation)


def explain_plan(
    config: SiteConfig,
    prospect: Prospect,
    forecast: Forecast,
    terms: Mapping[str, Terms],
    outside_mwh: np.ndarray,
) -> dict[str, Any]:
    """Return a plan's reasons. The `prospect` and the `terms` are those at its incentive."""
    control, cars, solution = config.control, prospect.cars, prospect.solution
    products = prospect.coefficients.products

    def limits_under(settings: SiteSettings) -> Limits:
        return replace(control, settings=settings).by_level(cars, lambda v: v.sum(axis=0)[None], products)[0][
            0
        ]

    hours, counts = (
        HOURS[control.horizon(0)[1]],
        [control.cars_counted(cars, hour) for hour in range(DAY_HOURS)],
    )
    x, (energy_mw, discharge_mw) = solution.x, np.zeros((2, DAY_HOURS))
    offers_mw, missed_mw = np.zeros((2, products, DAY_HOURS))
    energy_mw[hours], discharge_mw[hours] = x.charge_mw - x.discharge_mw, x.discharge_mw
    offers_mw[:, hours], missed_mw[:, hours] = x.offers_mw, solution.missed_mw
    pays_usd_mw = sum(terms.values(), Terms()).regulation_usd_mw
    hourly = {
        "cars": counts,
        "energy_mw": energy_mw.tolist(),
        "regulation_mw": offers_mw.min(axis=0).tolist(),
        **as_columns("regulation_{}_mw", by_direction(offers_mw).tolist()),
        "regulation_usd_mw": pays_usd_mw.sum(axis=0).tolist(),
    }
    schedule = energy_mw + outside_mwh, discharge_mw, offers_mw, missed_mw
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
        pays_usd_mw = own.regulation_usd_mw[:, places].sum(axis=1) / len(places)
        means = {
            "energy_usd_mwh": own.energy_usd_mwh[places].sum() / len(places),
            "regulation_usd_mw": pays_usd_mw.sum(),
            **(as_columns("{}_usd_mw", pays_usd_mw) if len(pays_usd_mw) > 1 else {}),
            "throughput_usd_mwh": own.throughput_usd_mwh,
            "demand_usd_kw": sum(p.usd_mw for p in own.peaks if p.headroom_mw[places].min() < np.inf) / 1000,
        }
        prices[name] = {unit: usd for unit, usd in means.items() if usd}
    return {name: own for name, own in prices.items() if own}


def _values_usd(
    config: SiteConfig,
    forecast: Forecast,
    terms: Mapping[str, Terms],
    schedule: tuple[np.ndarray, ...],
    signal_at: np.ndarray,
) -> dict[str, float]:
    """Price a schedule on each stream's own terms. A cost is negative."""
    energy_mw, discharge_mw, offers_mw, missed_mw = schedule
    up, down = forecast.prices.signal_parts[..., signal_at]
    metered_mwh = energy_mw + (offers_mw * config.rules.regulation_mwh_mw(up, down)).sum(axis=0)
    throughput_mwh = discharge_mw.sum() + (offers_mw * up).sum() * config.control.two_way_share
    paid_mw = (offers_mw - missed_mw) * config.policy.expected_score * config.policy.kept_pay_share
    drawn_mw = energy_mw + offers_mw[-1]
    return {
        name: (own.regulation_usd_mw * paid_mw).sum()
        - own.energy_usd_mwh @ metered_mwh
        - own.throughput_usd_mwh * throughput_mwh
        - sum(peak.usd_mw * (drawn_mw - peak.headroom_mw.clip(0)).max(initial=0) for peak in own.peaks)
        - float(own.rewards_usd)
        for name, own in terms.items()
    }
