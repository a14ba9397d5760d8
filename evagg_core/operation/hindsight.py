"""The upper bound: the day-ahead optimum on actual values, with no margin and a perfect score."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from evagg_core.bidding import policies
from evagg_core.bidding.day_ahead import search_levels
from evagg_core.fleet.cars import HOURS, Cars
from evagg_core.fleet.promise import make_promise
from evagg_core.known import PRICES, DayPrices
from evagg_core.operation.desk import Desk
from evagg_core.operation.lots import Bid, Outcome, pooled_final_kwh
from evagg_core.operation.planning import Plan, make_options


@dataclass(frozen=True)
class PerfectDay:
    plan: Plan
    bids: dict[int, Bid]
    outcomes: list[Outcome]

    def finals_kwh(self, desk: Desk, cars: Cars) -> tuple[np.ndarray, np.ndarray]:
        """Return what each car left with, and what plain charging would have given it."""
        terms, due_kwh = desk.terms, np.maximum(cars.arrival_kwh, cars.wanted_kwh)
        if terms.rules == "pjm":
            due_kwh = make_promise(cars, terms.efficiency, terms.import_limit_kw).due_kwh
        owed_kwh = np.minimum(cars.wanted_kwh, due_kwh)
        return pooled_final_kwh(cars, terms, self.outcomes, owed_kwh, due_kwh), due_kwh


def perfect_day(desk: Desk, day: date, actual: DayPrices, *, is_free: bool = True) -> PerfectDay:
    """`is_free` ignores a forced incentive, so that every policy is measured against the same bound."""
    changes = {"policy": "hindsight", "headroom_hours": 0.0} | ({"incentive_usd": None} if is_free else {})
    terms = desk.terms.model_copy(update=changes)
    # An hour with no price is not settled for any policy, so here it is worth nothing.
    prices = replace(actual, **{name: np.nan_to_num(getattr(actual, name)) for name in PRICES})
    options = make_options(desk.fleet.on(day), terms)
    costs_usd = options.costs_usd(prices)
    stakes = policies.make_stakes(prices, terms, desk.two_way_share)
    search = search_levels(options.limits, stakes, costs_usd, terms.solver_limit_s)

    best, x, limits = search.best, search.solved[search.best].x, options.limits[search.best]
    curve_usd = {
        float(options.incentives_usd[at]): s.value_usd - costs_usd[at] for at, s in search.solved.items()
    }
    incentive_usd = float(options.incentives_usd[best])
    is_active = terms.incentive_usd is not None or bool(curve_usd[incentive_usd] > 0)
    plan = Plan(day, is_active, incentive_usd, curve_usd[incentive_usd], options.rewards_usd[best], curve_usd)

    bids, outcomes = {}, []
    for hour in map(int, HOURS):
        outside_mwh, at = options.outside_mwh[best, hour], hour - terms.first_hour
        if hour not in terms.hours:
            outcomes.append(Outcome(hour, np.zeros(0), 0.0, 0.0, 0.0, outside_mwh, 0.0))
            continue
        bid = bids[hour] = Bid(hour, "bid", x.charge_mw[at] - x.discharge_mw[at], x.regulation_mw[at])
        up, down = prices.signal_up[hour], prices.signal_down[hour]
        regulated_mwh = bid.regulation_mw * (down - up) if terms.rules == "pjm" else 0.0
        outcome = Outcome(
            hour,
            np.zeros(0),
            x.stored_mwh[at],
            limits.bottom_mwh[at],
            limits.capacity_mwh[at],
            metered_mwh=bid.energy_mw + regulated_mwh + outside_mwh,
            throughput_mwh=x.discharge_mw[at] + bid.regulation_mw * up * desk.two_way_share,
            score=1.0 if bid.regulation_mw else None,
            surplus_mwh=x.handed_mwh[at]
            - limits.need_mwh[at]
            - limits.energy_yielded_mwh[at] * (terms.rules == "paper"),
        )
        outcomes.append(outcome)
    return PerfectDay(plan, bids, outcomes)
