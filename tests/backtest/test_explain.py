"""`evagg explain` names the true cause: ease that, and the decision moves; ease another, and it does not."""

import json
import re
import subprocess
import sys
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from evagg_core.books.records import DayRecords
from evagg_core.clock import local_time, plan_time
from evagg_core.day.plan import plan_day
from evagg_core.day.site import STREAMS
from evagg_core.market.products import DIRECTIONS
from evagg_core.settings.parts import parts_of
from evagg_core.store.rows import Rows
from evagg_core.store.tables.decisions import BIDS, PLANS
from tests.days import bid_of, config_of, day_prices, forecast_of, split_series
from tests.method.test_streams import CarbonPrice
from tests.retail import DEAR_AFTERNOON, lot, rate_file, saving
from tests.support import TUESDAY, backtest, car, fleet_file, fleet_of, site

TEN = f"{TUESDAY}T10:00"
FLAT = day_prices(rt_lmp=0)


def cars(number, **more):
    """Each has a 50 kW charger, and plenty of time and room."""
    return fleet_of(*(car(str(n), 8, 13, 50, 50, capacity=200, **more) for n in range(number)))


@pytest.fixture
def decide(market_store, evagg):
    """Backtest one day, and return its stored decision with what `explain` says of it."""
    runs = map(str, count())

    def run(when, **settings):
        hours = {} if "tariff" in settings else {"first_hour": 9, "last_hour": 11}
        backtest(
            market_store,
            TUESDAY,
            TUESDAY,
            site(**{"policy": "paper"} | hours | settings),
            run=(name := next(runs)),
        )
        told = evagg("explain", when, "--run", name)
        assert told.returncode == 0, told.stderr
        rows = market_store.read(BIDS, run=name, hour_utc=local_time(TUESDAY, 10))
        return (rows if when == TEN else market_store.read(PLANS, run=name)).iloc[0], told.stdout

    return run


def test_a_day_is_turned_down_by_its_rewards(decide, evagg):
    fleet = fleet_file(cars(10))
    plan, told = decide(TUESDAY, fleet=fleet)
    credit_usd = plan["expected_profit_usd"] + 10 * 5
    assert f"{TUESDAY} does not run" in told
    assert f"bring ${credit_usd:.2f}, short of $50.00 in rewards" in told
    assert "perfect foresight would have made $0.00" in told
    assert "short of $50.00 in rewards" in evagg("explain", TEN, "--run", "0").stdout
    assert not decide(TUESDAY, fleet=fleet, fixed_reward_usd=credit_usd + 0.01)[0]["is_active"]
    plan, told = decide(TUESDAY, fleet=fleet, fixed_reward_usd=credit_usd - 0.01)
    assert plan["is_active"]
    assert "short of" not in told


@pytest.fixture
def offer(store, evagg):
    """Plan and bid 10:00 at flat prices, and return the offer with what `explain` says of it."""
    runs = map(str, count())

    def run(fleet, prices=FLAT, peak_hours=(), **settings):
        config = replace(config_of(fleet, policy="paper", fixed_reward_usd=0, **settings), run=next(runs))
        records, forecast = DayRecords(Rows(), config, TUESDAY), forecast_of(prices, 10)
        records.plan(plan_day(config, forecast_of(FLAT), fleet), plan_time(TUESDAY), None)
        bid = bid_of(config, config.lot(fleet.at(0), TUESDAY), {}, forecast, 10)
        records.bid(bid, forecast.made_at, None, peak_hours)
        store.write(records.rows.frames())
        return round(bid.regulation_mw, 6), evagg("explain", TEN, "--run", config.run).stdout

    return run


def test_an_hour_is_held_by_its_cars(offer):
    offer_mw, told = offer(cars(9), import_limit_kw=2000)
    assert offer_mw == 0.4
    for words in (
        "Held by the cars (400.0 kW)",
        "rounded down from 450.0 kW",
        "counted on 9 car(s). Prices expected: regulation $40.00/MW",
        "Expected value of the hour: regulation $15.20",  # 0.4 MW at $40 and a score of 0.95
        "The plan expected 9 car(s), and to buy 0.000 MW and offer 0.400 MW of regulation at $40.00/MW",
    ):
        assert words in told
    assert "import limit" not in told
    assert offer(cars(9))[0] == 0.4
    assert offer(cars(13), import_limit_kw=2000)[0] == 0.6


def test_offers_that_are_apart_are_each_rounded_down(offer):
    """The cars can swing over twice their power. That is divided between the two offers."""
    prices = day_prices(rt_lmp=0, **split_series(21, 20))
    told = offer(cars(9, power=47), prices)[1]
    offered_mw = re.search(r"offer ([\d.]+) MW up and ([\d.]+) MW down", told).groups()
    unrounded_kw = [
        float(re.search(rf"{way} offer is rounded down from ([\d.]+) kW", told)[1]) for way in DIRECTIONS
    ]
    assert sum(unrounded_kw) == pytest.approx(2 * 9 * 47, abs=0.1)
    assert [kw // 100 / 10 for kw in unrounded_kw] == list(map(float, offered_mw))
    assert "rounded down" not in offer(cars(9), prices)[1]


def test_a_tariff_site_s_day_with_no_offers_keeps_to_a_budget(decide):
    plan, told = decide(TUESDAY, tariff=rate_file(10.0), fleet=lot(), regulation=True)
    assert not plan["is_active"]
    assert (f"{TUESDAY} keeps to a budget." in told, "does not run" in told) == (True, False)


@pytest.mark.parametrize(("rules", "cause"), [("pjm", "import"), ("paper", "import"), ("pjm", "export")])
def test_an_hour_is_held_by_the_site_s_limit(offer, rules, cause):
    def within(limit_kw, number):
        # Wear would make it dear to shift the base point, and so to swing further one way.
        return offer(cars(number), rules=rules, wear_usd_mwh=100, **{f"{cause}_limit_kw": limit_kw})

    offer_mw, told = within(200, 13)
    assert f"Held by the {cause} limit (200.0 kW)" in told
    assert "Held by the cars (" not in told
    assert within(500, 13)[0] > offer_mw > 0
    if cause == "import":
        assert within(200, 20)[0] <= offer_mw == 0.2  # more cars do not raise it


def test_an_offer_that_would_not_pay_is_put_down_to_prices(offer):
    offer_mw, told = offer(cars(9), day_prices(rt_lmp=0, rmccp=1), wear_usd_mwh=20)
    assert (offer_mw, "More regulation would not pay" in told) == (0, True)
    offer_mw, told = offer(cars(9), wear_usd_mwh=20)
    assert (offer_mw, "More regulation would not pay" in told) == (0.4, False)


def test_a_new_stream_and_peak_hours_are_told(offer, monkeypatch):
    def with_carbon(*given):
        return replace(parts := parts_of(*given), streams=(*parts.streams, "carbon"))

    monkeypatch.setitem(STREAMS, "carbon", CarbonPrice)
    monkeypatch.setattr("evagg_core.day.site.parts_of", with_carbon)
    told = offer(cars(9), peak_hours=[local_time(TUESDAY, 16), local_time(TUESDAY, 17)])[1]
    assert "carbon $40.00/MWh" in told
    assert "from 16:00, 17:00 Eastern, which may be among PJM's five summer peak hours" in told


def test_a_budget_is_held_by_the_demand_charge_the_limit_or_a_cheaper_hour(decide):
    """Ten cars take 160 kWh in eight hours, which is 20 kW."""
    usual = {"fleet": lot(), "regulation": False, "import_limit_kw": 60}
    bid, told = decide(TEN, tariff=rate_file(10.0), **usual)
    assert bid["site_limit_kw"] == pytest.approx(20, abs=0.3)
    assert "Held by the demand charge" in told
    assert (f"The budget is {bid['site_limit_kw']:.1f} kW." in told, "offer" in told) == (True, False)
    assert "retail $100.00/MWh and $10.00/kW" in told
    assert "Expected value of the hour: retail -$2.0" in told

    bid, told = decide(TEN, tariff=rate_file(0.0), **usual)
    assert bid["site_limit_kw"] == 60
    assert "Held by the import limit (60.0 kW)" in told
    bid, told = decide(TEN, tariff=rate_file(0.0), **usual | {"import_limit_kw": None})
    assert bid["site_limit_kw"] == pytest.approx(70)
    assert "within 70.0 kW, the most that plain charging has lately needed" in told

    bid, told = decide(TEN, tariff=rate_file(0.0, (0.3, 0.1), DEAR_AFTERNOON), **usual)
    assert bid["site_limit_kw"] == 0
    assert "waits for an hour in which energy costs less" in told


@pytest.mark.parametrize("policy", ["paper", "adaptive"])
def test_the_streams_of_a_plan_add_up_to_its_profit(policy):
    fleet = fleet_of(*(car(str(n), 6 + n % 3, 15 + n % 4) for n in range(12)), car("0", 5, 19, incentive=2))
    errors = np.array([-0.2, 0.2] if policy == "adaptive" else [])
    prices = day_prices(rt_lmp=np.arange(24) % 5 * 30.0, signal_up=0.3)
    config = config_of(fleet, policy=policy, wear_usd_mwh=7, fixed_reward_usd=20)
    plan = plan_day(config, forecast_of(prices, drift_errors=errors), fleet)
    values_usd = plan.explanation["values_usd"]
    assert values_usd["rewards"] == -22
    assert sum(values_usd.values()) == pytest.approx(plan.expected_profit_usd)


def test_a_pool_s_rounding_and_its_sites_own_bounds(market_store, evagg):
    pool = {"pool": "p", "policy": "paper", "fixed_reward_usd": 0, "first_hour": 9, "last_hour": 10}
    sites = [site(name=name, fleet=fleet_file(cars(n), name), **pool) for name, n in (("a", 2), ("b", 3))]
    backtest(market_store, TUESDAY, TUESDAY, *sites)
    both = json.loads(evagg("explain", f"{TUESDAY}T14:20Z", "--run", "test", "--json").stdout)
    assert [(each["site"], each["hour_utc"]) for each in both] == [(s, f"{TUESDAY}T14:00:00Z") for s in "ab"]
    assert both[1]["explanation"]["bounds"][-1]["rule"] == "pool_share"

    # In a process of its own, to see what it imports.
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "evagg_cli",
        "explain",
        TEN,
        "--run=test",
        "--site=b",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == "b: " + "\n  ".join(both[1]["lines"]) + "\n"
    assert "Held by the cars (150.0 kW)" in done.stdout
    assert "Outcome (final): the cars" in done.stdout
    assert "prefect." not in done.stderr

    for arguments, cure in [
        (["today"], "Write it like 2018-02-26"),
        ([f"{TUESDAY}T25:00"], "Write it like 2018-06-04T16:00"),
        (["2018-03-24", "--run", "test"], "has no plan"),
        ([TEN], "--run"),
        ([TEN, "--run", "test", "--site", "c"], "Choose from: a, b"),
    ]:
        refused = evagg("explain", *arguments)
        assert (refused.returncode, cure in refused.stderr) == (2, True), refused.stderr


def test_a_budget_counts_the_cars_that_still_want_energy_and_no_others(store):
    """They take up to 16.2 kWh at 7 kW from 08:00, so all are full by 10:20."""
    fleet = fleet_of(*(car(str(n), 8, 16, 0, 1.3 + n, 39.1, 7, discharge_kw=0) for n in range(39)))
    saving(fleet=fleet_file(fleet), tariff=rate_file(demand_usd_kw=0))
    counted = [json.loads(text)["cars"] for text in store.read(BIDS)["explanation"]]
    assert (counted[8], counted[12:]) == (39, [0] * 12)
