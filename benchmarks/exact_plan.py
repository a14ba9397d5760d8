"""The day-ahead search against solving every incentive level, on forecasts of 2018's days."""

import time

from benchmarks._years import FLEET, Y2018
from benchmarks.harness import Result
from evagg_core.bidding import policies
from evagg_core.bidding.solve import solve
from evagg_core.clock import plan_time, working_days
from evagg_core.forecast.outlook import fit_all
from evagg_core.operation.desk import Desk
from evagg_core.operation.planning import make_options, plan_day
from evagg_core.operation.views import make_view
from evagg_core.settings import Site
from evagg_core.store.as_of import Market

_EVERY_NTH_DAY = 22  # solving every level takes seconds a day


def run() -> list[Result]:
    desk = Desk.of("bench", Site(rules="paper", policy="paper", fleet=FLEET))
    terms, days = desk.terms, working_days(Y2018.first_day, Y2018.last_day)[::_EVERY_NTH_DAY]
    with Y2018.imported() as store:
        market = Market(store, terms, days[0], days[-1])
    fits = fit_all(market.as_of(plan_time(days[0]), days[0]), terms)
    views = [make_view(market.as_of(plan_time(day), day), fits, terms) for day in days]
    plan_day(desk, views[0])  # compiles the model and sums the fleet, which both sides then share
    options, search_s, every_s = make_options(desk.fleet, terms), 0.0, 0.0

    for view in views:
        began = time.perf_counter()
        plan = plan_day(desk, view)
        searched = time.perf_counter()
        stakes = policies.make_stakes(view.outlook.prices, terms, desk.two_way_share)
        best_usd = max(
            solve(options.limits[level], stakes, terms.solver_limit_s).value_usd - cost_usd
            for level, cost_usd in enumerate(options.costs_usd(view.outlook.prices))
        )
        search_s, every_s = search_s + searched - began, every_s + time.perf_counter() - searched
        if abs(best_usd - plan.expected_profit_usd) > 0.005:
            raise AssertionError(f"the search missed the best level on {view.day}")
    what = f"solving all {len(options.incentives_usd):,} levels / the exact plan, on {len(days)} days"
    return [Result(what, every_s, search_s, "s", at_least=100)]
