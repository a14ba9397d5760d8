"""The day-ahead search against solving every incentive level, on forecasts of 2018's days."""

import time

from benchmarks._years import FLEET, Y2018
from benchmarks.harness import Result
from evagg_core.bidding.solve import solve
from evagg_core.clock import plan_time, working_days
from evagg_core.day.forecasting import make_fits, make_forecast
from evagg_core.day.plan import make_options, plan_day
from evagg_core.day.site import SiteConfig
from evagg_core.settings import Site
from evagg_core.store.as_of import Market

_EVERY_NTH_DAY = 22  # solving every level takes seconds a day


def run() -> list[Result]:
    config = SiteConfig.of("bench", Site(rules="paper", policy="paper", fleet=FLEET))
    settings, days = config.settings, working_days(Y2018.first_day, Y2018.last_day)[::_EVERY_NTH_DAY]
    with Y2018.imported() as store:
        market = Market(store, settings, days[0], days[-1])
    fits = make_fits(market.as_of(plan_time(days[0]), days[0]), config.policy)
    forecasts = [make_forecast(market.as_of(plan_time(day), day), fits, config.policy) for day in days]
    plan_day(config, forecasts[0], config.fleet)  # compiles the model, which both sides then share
    options, search_s, every_s = make_options(config, config.fleet), 0.0, 0.0

    for forecast in forecasts:
        began = time.perf_counter()
        plan = plan_day(config, forecast, config.fleet)
        searched = time.perf_counter()
        terms = config.terms(options.outlook(config, forecast))
        _, costs_usd = options.costs_usd(terms)
        coefficients = config.control.coefficients(terms, forecast)
        best_usd = max(
            solve(options.limits[level], coefficients, settings.solver_limit_s).value_usd - cost_usd
            for level, cost_usd in enumerate(costs_usd)
        )
        search_s, every_s = search_s + searched - began, every_s + time.perf_counter() - searched
        if abs(best_usd - plan.expected_profit_usd) > 0.005:
            raise AssertionError(f"the search missed the best level on {forecast.day}")
    what = f"solving all {len(options.incentives_usd):,} levels / the exact plan, on {len(days)} days"
    return [Result(what, every_s, search_s, "s", at_least=100)]
