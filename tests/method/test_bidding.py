import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from evagg_core.bidding.limits import make_limits
from evagg_core.bidding.model import Model
from evagg_core.bidding.search import search_levels
from evagg_core.bidding.solve import recheck, solve, solve_once
from evagg_core.day.plan import make_options, plan_day
from evagg_core.errors import SolverError
from evagg_core.stays.fleet_file import read_fleet
from evagg_core.stays.generate import generate_fleet
from tests.days import coefficients_of, config_of, day_prices, forecast_of
from tests.support import BENCHMARK_FLEET, FIXTURES, TUESDAY, a_few, car, fleet_of

CASES = json.loads((FIXTURES / "plan-cases.json").read_text())
PAPER = {"rules": "paper", "policy": "paper"}


def case_prices(case):
    series = {name: case[name] for name in ("rmccp", "rmpcp", "mileage_ratio", "signal_up", "signal_down")}
    series["rt_lmp"] = case["lmp"]
    return day_prices(**{name: np.pad(values, (7, 4)) for name, values in series.items()})


def one_hour(prices, *cars, **settings):
    config = config_of(fleet_of(*cars), rules="paper", policy="base", first_hour=7, last_hour=7, **settings)
    return make_options(config, config.fleet).limits[0], coefficients_of(config, prices)


def two_nearly_full_cars_at_a_negative_price():
    cars = [car(name, arrive=6, leave=8, soc=90, want=50, capacity=100) for name in "ab"]
    return one_hour(day_prices(rt_lmp=-100, rmccp=0, signal_up=0, signal_down=0), *cars)


@pytest.mark.parametrize(
    "case", a_few(CASES, {each["name"] for each in CASES} - {"all negative LMPs"}, lambda case: case["name"])
)
def test_plan_matches_the_independent_solver(case):
    config = config_of(read_fleet(BENCHMARK_FLEET), **PAPER)
    plan = plan_day(config, forecast_of(case_prices(case)), config.fleet)
    assert plan.incentive_usd == case["incentive_usd"]
    assert plan.expected_profit_usd == pytest.approx(case["expected_profit_usd"], abs=0.01)
    assert plan.curve_usd[0] + 1000 == pytest.approx(case["credit_at_zero_incentive_usd"], abs=0.01)
    assert plan.is_active == (case["expected_profit_usd"] > 0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("rules", "policy"), [("paper", "paper"), ("pjm", "adaptive")])
def test_the_search_finds_what_solving_every_level_finds(seed, rules, policy):
    rng = np.random.default_rng(seed)
    fleet = generate_fleet(5, seed=seed, max_incentive_usd=60)
    config = config_of(fleet, rules=rules, policy=policy, max_incentive_usd=60)
    options = make_options(config, fleet)
    prices = day_prices(rt_lmp=rng.normal(25, 30, 24), rmccp=rng.exponential(60, 24))
    errors = np.linspace(-0.2, 0.2, 4) if policy == "adaptive" else ()
    coefficients, costs_usd = (
        coefficients_of(config, prices, errors),
        options.costs_usd(config.terms(options.outlook(config, forecast_of(prices))))[1],
    )

    every_usd = [
        solve(options.limits[level], coefficients, 10).value_usd - cost
        for level, cost in enumerate(costs_usd)
    ]
    search = search_levels(options.limits, coefficients, costs_usd, 10)
    assert every_usd[search.best] == pytest.approx(max(every_usd), abs=1e-6)
    assert len(search.solved) < len(every_usd)


def test_a_tie_goes_to_the_lower_incentive():
    # Staying an hour longer earns 0.05 MW x $100 = $5, exactly what it costs.
    steps = [car(arrive=6, leave=leave, soc=50, want=50, incentive=usd) for leave, usd in ((8, 0), (9, 5))]
    config = config_of(fleet_of(*steps), **PAPER, margin=0, expected_score=1, fixed_reward_usd=0)
    plan = plan_day(
        config, forecast_of(day_prices(rt_lmp=0, rmccp=100, signal_up=0, signal_down=0)), config.fleet
    )
    assert plan.curve_usd == pytest.approx({0: 5, 5: 5})
    assert plan.incentive_usd == 0


@pytest.mark.parametrize("presolve", ["on", "off"])
def test_the_integer_optimum_is_the_one_worked_by_hand(presolve):
    # There is room for 0.02 MWh, so 0.02 / 0.95 is bought at -$100.
    model = Model(1, 0.95, products=1, cases=0, is_integer=True, peaks=0)
    model.load(*two_nearly_full_cars_at_a_negative_price())
    assert model.problem.solve(cp.HIGHS, presolve=presolve) == pytest.approx(2 / 0.95)


def test_a_battery_never_burns_energy_by_charging_and_discharging_at_once():
    limits, coefficients = two_nearly_full_cars_at_a_negative_price()
    assert solve_once(limits, coefficients, 10, is_integer=False).does_both
    solution = solve(limits, coefficients, 10)
    assert solution.x.discharge_mw == [0]
    assert solution.value_usd == pytest.approx(2 / 0.95)


def test_a_solve_that_runs_out_of_time_gives_no_answer():
    config = config_of(read_fleet(BENCHMARK_FLEET), **PAPER)
    options, coefficients = (
        make_options(config, config.fleet),
        coefficients_of(config, day_prices(rt_lmp=-30)),
    )
    with pytest.raises(SolverError, match="HiGHS"):
        solve_once(options.limits[0], coefficients, 0, is_integer=True)


def test_an_answer_that_breaks_a_constraint_is_refused():
    limits, coefficients = two_nearly_full_cars_at_a_negative_price()
    x = solve(limits, coefficients, 10).x
    with pytest.raises(SolverError, match="breaks a constraint"):
        recheck(type(x).of(np.zeros((5, 1)), products=1), limits, coefficients)


@pytest.mark.parametrize(("wear_usd_mwh", "sold_mw"), [(0, 0.0475), (99, 0.0475), (101, 0)])
def test_energy_is_sold_only_if_it_pays_for_its_wear(wear_usd_mwh, sold_mw):
    spare = car(arrive=6, leave=8, soc=100, want=50, capacity=100)
    limits, coefficients = one_hour(day_prices(rt_lmp=100, rmccp=0), spare, wear_usd_mwh=wear_usd_mwh)
    assert solve(limits, coefficients, 10).x.discharge_mw == pytest.approx([sold_mw])


def test_margins_yield_before_departure_energy_and_power_never_does():
    def limits_for(power_kw):
        cars = [car("leaves", 6, 8, soc=0, want=38, capacity=100, power=power_kw)]
        cars += [car("stays", 6, 9, soc=0, want=0, capacity=100, power=power_kw)]
        config = config_of(fleet_of(*cars), **PAPER)
        lot = config.lot(config.fleet.at(0), TUESDAY, is_certain=True)
        return make_limits(lot.battery, 0.05, 0.95, coming=0)

    # 38 kWh and a 10 kWh margin take 50.5 kW; the 38 kWh alone take 40 kW.
    assert [limits_for(kw).yielded for kw in (26, 21, 19)] == ["nothing", "margin", "departure_energy"]
    short = limits_for(19)
    coefficients = coefficients_of(config_of(fleet_of(car()), **PAPER), day_prices())
    x = solve(short, replace(coefficients, regulation_usd_mw=np.full((1, 13), 1e4)), 10).x
    assert (x.charge_mw[0], x.up_mw[0]) == pytest.approx((0.038, 0))


def test_an_infeasible_model_names_the_constraint_and_its_hour():
    limits, coefficients = two_nearly_full_cars_at_a_negative_price()
    # The offer may be at most -0.25 MW, and nothing else can make up for that.
    with pytest.raises(SolverError, match=r"infeasible.* by 0.25 MW or MWh: offer \(the cars.*hour 1"):
        solve(replace(limits, regulation_mw=np.array([-0.25])), coefficients, 10)
