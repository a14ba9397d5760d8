from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evagg_core.backtest.batch import run_batch
from evagg_core.backtest.runs import Request, check_request, start
from evagg_core.backtest.summary import summarise
from evagg_core.clock import DAY, local_time
from evagg_core.market.score import rolling_scores, score_warnings
from evagg_core.pjm.importing import import_files
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.generate import generate_fleet
from evagg_core.store.tables.decisions import BIDS, FORECASTS, PLANS, SET_POINTS
from evagg_core.store.tables.results import CAR_HOURS, DAYS, DEPARTURES, SETTLEMENTS
from tests.support import (
    BENCHMARK_FLEET,
    TUESDAY,
    backtest,
    car,
    fleet_file,
    fleet_of,
    load_market,
    made_up_market,
    site,
)

FRIDAY = TUESDAY + 3 * DAY
CREDITS = ["energy_credit_usd", "capability_credit_usd", "performance_credit_usd"]


def small_site(**settings):
    cars = fleet_file(generate_fleet(30, seed=1))
    return site(**{"fleet": cars, "fixed_reward_usd": 0, "policy": "paper"} | settings)


@pytest.mark.parametrize("rules", ["paper", "pjm"])
def test_the_books_add_up_and_no_policy_beats_hindsight(market_store, rules):
    policies = ["base", "paper", "adaptive", "hindsight"]
    backtest(market_store, TUESDAY, TUESDAY + DAY, small_site(rules=rules, wear_usd_mwh=2), policies=policies)
    hours, days, left = (market_store.read(table) for table in (SETTLEMENTS, DAYS, DEPARTURES))
    by_day = ["run", "operating_day"]
    days = days.set_index(by_day).sort_index()

    actual = made_up_market().loc[hours["hour_utc"]].reset_index()
    pay = actual["rmccp"] + actual["mileage_ratio"] * actual["rmpcp"]
    paid_mw = (hours["regulation_mw"] * hours["score"].fillna(0)).where(~hours["is_forfeited"], 0)
    expected_usd = paid_mw * pay - hours["metered_mwh"] * actual["rt_lmp"]
    assert hours[CREDITS].sum(axis=1).to_numpy() == pytest.approx(expected_usd.to_numpy(), abs=1e-3)

    summed = hours.groupby(by_day)[[*CREDITS, "throughput_mwh"]].sum()
    rewards_usd = left.groupby(by_day)["reward_usd"].sum()
    profit_usd = summed[CREDITS].sum(axis=1) - rewards_usd - 2 * summed["throughput_mwh"]
    assert days["profit_usd"].to_numpy() == pytest.approx(profit_usd.to_numpy())
    assert (days["profit_usd"] <= days["hindsight_profit_usd"] + 0.01).all()
    assert summarise(market_store, "test-hindsight")["share_of_hindsight"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("chargers", [{}, {"power_kw": 7}, {"discharge_kw": 0}], ids=str)
def test_the_benchmark_fleet_leaves_charged_and_its_cars_add_up_to_the_meter(market_store, chargers):
    cars = fleet_file(Fleet(pd.read_csv(BENCHMARK_FLEET).assign(**chargers)))
    totals = backtest(market_store, TUESDAY, TUESDAY + DAY, site(fleet=cars, incentive_usd=750))
    assert totals["shortfall_kwh"] == 0
    assert totals["regulation_credit_usd"] > 0

    left = market_store.read(DEPARTURES)
    stay_h = (left["left_utc"] - left["arrival_utc"]).dt.total_seconds() / 3600
    reachable_kwh = left["arrival_kwh"] + 0.95 * chargers.get("power_kw", 50) * stay_h
    assert len(left) == 400
    assert (left["final_kwh"] >= np.minimum(left["wanted_kwh"], reachable_kwh) - 1e-5).all()

    meter_mwh = market_store.read(SETTLEMENTS).set_index("hour_utc")["metered_mwh"]
    cars_mwh = market_store.read(CAR_HOURS).groupby("hour_utc")["metered_kwh"].sum() / 1000
    assert cars_mwh.sub(meter_mwh, fill_value=0).abs().max() < 1e-9
    points = market_store.read(SET_POINTS).groupby("hour_utc")[["base_kw", "regulation_kw"]].sum() / 1000
    bids = market_store.read(BIDS).set_index("hour_utc").loc[points.index]
    assert list(points["base_kw"]) == pytest.approx(list(bids["charge_mw"] - bids["discharge_mw"]))
    assert list(points["regulation_kw"]) == pytest.approx(list(bids["regulation_mw"]))


def test_days_turned_down_can_be_settled_and_stay_out_of_the_totals(market_store):
    dear = small_site(rules="paper", fixed_reward_usd=5000)
    totals = backtest(market_store, TUESDAY, FRIDAY, dear, with_what_if=True)
    assert (totals["active_days"], totals["profit_usd"], totals["what_if_days"]) == (0, 0, 4)
    hours = market_store.read(SETTLEMENTS)
    assert hours["is_what_if"].all()
    assert totals["what_if_credit_usd"] == pytest.approx(hours[CREDITS].sum().sum(), abs=0.01)
    assert "never expected to earn its rewards" in "".join(totals["warnings"])


def test_an_hour_with_no_price_is_left_unsettled(store):
    market = made_up_market()
    market.loc[local_time(TUESDAY, 11), "rt_lmp"] = np.nan
    totals = backtest(load_market(store, market), TUESDAY, TUESDAY, small_site(rules="paper"))
    assert totals["unsettled_hours"] == 1
    assert local_time(TUESDAY, 11) not in set(store.read(SETTLEMENTS)["hour_utc"])
    assert len(store.read(BIDS)) == 13


def test_a_store_with_no_signal_or_mileage_runs_on_marked_stand_ins(store):
    load_market(store, made_up_market(), leave_out=["signal_hourly", "reg_market_results"])
    totals = backtest(store, TUESDAY, FRIDAY, small_site())
    assert (totals["assumed_signal_days"], totals["assumed_mileage_days"]) == (4, 4)
    hours = store.read(SETTLEMENTS).query("regulation_mw > 0")
    assert hours["is_signal_assumed"].all()
    assert set(hours["status"]) == {"estimated"}
    assert 0.04 < hours["signal_up"].std() < 0.1
    assert set(store.read(FORECASTS, series="signal_up")["basis"]) == {"assumed"}


def test_zero_rega_mileage_gives_finite_flagged_pay(store):
    load_market(store, made_up_market(), leave_out=["reg_market_results"])
    times = made_up_market().index.strftime("%Y-%m-%dT%H:%M:%S")
    pd.DataFrame({"datetime_beginning_utc": times, "rega_hourly": 0, "regd_hourly": 30}).to_csv(
        "m.csv", index=False
    )
    import_files(store, [Path("m.csv")])
    backtest(store, TUESDAY, TUESDAY, small_site(rules="paper"))
    hours = store.read(SETTLEMENTS).query("regulation_mw > 0")
    assert hours["is_mileage_floored"].all()
    expected_usd = hours["regulation_mw"] * hours["score"] * 300 * hours["rmpcp_usd_mw"]
    assert list(hours["performance_credit_usd"]) == pytest.approx(list(expected_usd))
    assert expected_usd.sum() > 0


def test_hours_with_samples_are_replayed_and_say_so(market_store):
    times = pd.date_range(local_time(TUESDAY, 10), periods=3600, freq="2s")
    values = np.sin(np.arange(3600) * 2 * np.pi / 300).round(4)
    pd.DataFrame({"timestamp": times, "value": values}).to_csv("signal.csv", index=False)
    import_files(market_store, [Path("signal.csv")])
    totals = backtest(market_store, TUESDAY, TUESDAY, small_site())
    hours = market_store.read(SETTLEMENTS).dropna(subset="score").set_index("hour_utc")
    replayed = hours[hours["score_method"] == "two_second"]
    assert list(replayed.index) == [local_time(TUESDAY, 10), local_time(TUESDAY, 11)]
    assert list(replayed["signal_up"]) == pytest.approx([1 / np.pi] * 2, abs=1e-3)
    assert totals["replayed_hours"] == 2


def test_surprises_are_seeded_and_leave_no_avoidable_shortfall(market_store):
    surprises = {
        "no_show_rate": 0.2,
        "extra_car_rate": 0.2,
        "early_leave_rate": 0.3,
        "arrival_soc_sd_pct": 10,
    }
    first, again, other = (
        backtest(market_store, TUESDAY, TUESDAY, small_site(seed=seed, **surprises), run=run)
        for run, seed in (("a", 1), ("b", 1), ("c", 2))
    )
    assert first["profit_usd"] == again["profit_usd"] != other["profit_usd"]
    assert first["shortfall_kwh"] == other["shortfall_kwh"] == 0
    assert first["left_early_kwh"] > 0


def test_with_no_solver_the_cars_are_still_charged(market_store, monkeypatch):
    from evagg_core.bidding.solve import solve

    monkeypatch.setattr(
        "evagg_core.control.base.solve", lambda limits, coefficients, _: solve(limits, coefficients, 0)
    )
    totals = backtest(market_store, TUESDAY, TUESDAY, small_site())
    bids = market_store.read(BIDS, status="charge_only")
    assert len(bids) >= 10
    assert bids["reason"].str.contains("HiGHS").all()
    assert (bids["regulation_mw"].sum(), totals["shortfall_kwh"]) == (0, 0)


def test_a_site_below_the_least_offer_is_told_so(market_store):
    cars = fleet_file(fleet_of(*(car(str(n), power=7) for n in range(5))))
    totals = backtest(market_store, TUESDAY, TUESDAY, site(fleet=cars, policy="base", reward_per_car_usd=3))
    assert (totals["regulation_credit_usd"], totals["rewards_usd"]) == (0, 15)
    assert "too small to offer" in "".join(totals["warnings"])
    assert "does not earn its rewards" in "".join(totals["warnings"])


@pytest.mark.slow
def test_risk_aversion_turns_down_marginal_days_and_never_adds_one(market_store):
    for run, aversion in (("bold", 0), ("wary", 1)):
        chosen = small_site(rules="paper", policy="adaptive", fixed_reward_usd=250, risk_aversion=aversion)
        backtest(market_store, date(2018, 3, 12), FRIDAY, chosen, run=run)
    bold, wary = (market_store.read(PLANS, run=run) for run in ("bold", "wary"))
    assert (wary["is_active"] <= bold["is_active"]).all()
    assert wary["is_active"].sum() < bold["is_active"].sum()
    assert bold["expected_profit_usd"].between(bold["profit_low_usd"], bold["profit_high_usd"]).all()
    assert ((bold["loss_probability"] > 0.15) <= (bold["profit_low_usd"] < 0)).all()


def test_an_interrupted_run_resumes_and_ends_as_an_unbroken_one(market_store):
    request = Request(date(2018, 3, 29), date(2018, 4, 3), [small_site(rules="paper")], "broken")
    first, _ = start(market_store, request, check_request(market_store, request), workers=1)
    run_batch(market_store, first)
    (rest,) = start(market_store, request, check_request(market_store, request), workers=1)
    assert not set(rest.fitted_for) & set(first.fitted_for)
    run_batch(market_store, rest)

    backtest(market_store, request.first_day, request.last_day, *request.sites, run="whole")
    for table in (PLANS, BIDS, SETTLEMENTS, DAYS):
        resumed, whole = (
            market_store.read(table, run=run).drop(columns="run") for run in ("broken", "whole")
        )
        pd.testing.assert_frame_equal(resumed, whole, check_exact=True)


def test_a_run_starts_again_when_its_prices_were_corrected(market_store):
    before = backtest(market_store, TUESDAY, TUESDAY, small_site())
    corrected = made_up_market()
    corrected.loc[local_time(TUESDAY, 11), "rmccp"] += 100
    after = backtest(load_market(market_store, corrected), TUESDAY, TUESDAY, small_site())
    assert after["regulation_credit_usd"] > before["regulation_credit_usd"] + 10


@pytest.mark.parametrize(("score", "is_warned"), [(0.51, False), (0.49, True)])
def test_a_sinking_score_is_warned_of_before_disqualification(score, is_warned):
    scores = pd.Series([1.0] * 200 + [score, np.nan] * 100)
    assert bool(score_warnings(rolling_scores(scores).min())) == is_warned
