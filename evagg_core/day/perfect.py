"""The upper bound: the day-ahead optimum on actual values, with no margin and a perfect score."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from evagg_core.bidding.search import search_levels
from evagg_core.clock import local_time
from evagg_core.control.bid import Bid
from evagg_core.control.one_battery import BatteryOutcome
from evagg_core.day.plan import Plan, make_options
from evagg_core.day.site import SiteConfig
from evagg_core.forecast.series import Forecast
from evagg_core.market.history import PRICES, DayPrices
from evagg_core.market.products import by_direction
from evagg_core.stays.cars import HOURS


@dataclass(frozen=True)
class PerfectDay:
    """The best day that foresight allows."""

    plan: Plan
    bids: dict[int, Bid]
    outcomes: list[BatteryOutcome]


def perfect_day(config: SiteConfig, day: date, actual: DayPrices, *, is_free: bool = True) -> PerfectDay:
    """`is_free` ignores a forced incentive, so that every policy is measured against the same bound."""
    changes = {"policy": "hindsight", "headroom_hours": 0.0} | ({"incentive_usd": None} if is_free else {})
    config = replace(config, settings=(settings := config.settings.model_copy(update=changes)))
    # An hour with no price is not settled for any policy, so here it is worth nothing.
    prices = replace(actual, **{name: np.nan_to_num(getattr(actual, name)) for name in PRICES})
    options = make_options(config, config.eastern_fleet(day), prices.products)
    known = Forecast(day, local_time(day), prices)
    terms = config.terms(options.outlook(config, known))
    rewards_usd, costs_usd = options.costs_usd(terms)
    coefficients = config.control.coefficients(terms, known)
    search = search_levels(options.limits, coefficients, costs_usd, settings.solver_limit_s)

    best, x, limits = search.best, search.solved[search.best].x, options.limits[search.best]
    curve_usd = {
        float(options.incentives_usd[at]): s.value_usd - costs_usd[at] for at, s in search.solved.items()
    }
    incentive_usd = float(options.incentives_usd[best])
    is_active = settings.incentive_usd is not None or bool(curve_usd[incentive_usd] > 0)
    plan = Plan(day, is_active, incentive_usd, curve_usd[incentive_usd], rewards_usd[best], curve_usd)

    bids, outcomes, signal_parts = {}, [], prices.signal_parts
    for hour in map(int, HOURS):
        outside_mwh, at = options.outside_mwh[best, hour], hour - settings.first_hour
        if hour not in settings.hours:
            outcomes.append(BatteryOutcome(hour, np.zeros(0), 0.0, 0.0, 0.0, outside_mwh, 0.0))
            continue
        offers_mw = x.offers_mw[:, at]
        bid = bids[hour] = Bid(hour, "bid", x.charge_mw[at] - x.discharge_mw[at], by_direction(offers_mw))
        up, down = signal_parts[..., hour]
        regulated_mwh = offers_mw @ config.rules.regulation_mwh_mw(up, down)
        outcome = BatteryOutcome(
            hour,
            np.zeros(0),
            x.stored_mwh[at],
            limits.bottom_mwh[at],
            limits.capacity_mwh[at],
            metered_mwh=bid.energy_mw + regulated_mwh + outside_mwh,
            throughput_mwh=x.discharge_mw[at] + offers_mw @ up * config.control.two_way_share,
            score=1.0 if bid.has_offer else None,
            scores=np.where(bid.offers_mw > 0, 1.0, np.nan),
            surplus_mwh=x.handed_mwh[at]
            - limits.need_mwh[at]
            - limits.energy_yielded_mwh[at] * (not config.rules.has_single_cars),
        )
        outcomes.append(outcome)
    return PerfectDay(plan, bids, outcomes)
