"""Backtests across the day on which regulation is split."""

import numpy as np
import pytest

from evagg_core.backtest.stored import list_runs
from evagg_core.clock import DAY, local_time
from evagg_core.store.tables.decisions import BIDS, FORECASTS
from evagg_core.store.tables.results import SETTLEMENTS
from evagg_core.store.tables.retail import LOADS
from tests.retail import regulating
from tests.support import TUESDAY, backtest, car, fleet_file, fleet_of, load_split, site

approx = pytest.approx
OFFERS = ["regulation_up_mw", "regulation_down_mw"]


@pytest.fixture
def split_store(market_store):
    """From Tuesday, up pays $30 and down $6. The old feed goes on posting, and must not be read."""
    return load_split(market_store, local_time(TUESDAY), 48, rmccp_up=30, rmccp_down=6)


def test_no_day_is_lost_and_each_direction_is_forecast_paid_and_explained(split_store, evagg):
    lot = site(fleet=fleet_file(), fixed_reward_usd=0, refit_days=7)
    totals = backtest(split_store, TUESDAY - DAY, TUESDAY + DAY, lot)
    assert (totals["active_days"], totals["short_stays"], totals["unsettled_hours"]) == (3, 0, 0)
    hours = split_store.read(SETTLEMENTS).merge(split_store.read(BIDS)[["hour_utc", *OFFERS]])
    before, after = (
        hours[is_own] for is_own in (hours["operating_day"] < TUESDAY, hours["operating_day"] >= TUESDAY)
    )
    assert (before[OFFERS[0]] == before[OFFERS[1]]).all()
    assert before["up_score"].isna().all()
    assert after[OFFERS[0]].sum() > after[OFFERS[1]].sum() > 0
    assert (after["regulation_mw"] == after[OFFERS].min(axis=1)).all()
    for way, usd_mw in (("up", 30), ("down", 6)):
        paid_mw = after[f"regulation_{way}_mw"] * after[f"{way}_score"].where(lambda each: each >= 0.25, 0)
        assert list(after[f"{way}_credit_usd"]) == approx(list(paid_mw * usd_mw))
    pays = split_store.read(FORECASTS, TUESDAY + DAY, stage="plan").groupby("series")["value"].mean()
    assert pays["regulation_pay_up"] > 3 * pays["regulation_pay_down"]

    hour = after[(after[OFFERS[0]] > after[OFFERS[1]]) & (after[OFFERS[1]] > 0)].iloc[0]
    said = evagg("explain", hour["hour_utc"].isoformat(), "--run", "test").stdout
    said = " ".join(said.split())
    assert f"{hour[OFFERS[0]]:.3f} MW up and {hour[OFFERS[1]]:.3f} MW down" in said
    assert f"down scored {hour['down_score']:.0%}, for ${hour['down_credit_usd']:.2f}" in said

    day = after[after["operating_day"] == TUESDAY]
    up_usd, down_usd = day["up_credit_usd"].sum(), day["down_credit_usd"].sum()
    for theirs, code in (((up_usd, down_usd), 0), ((down_usd, up_usd), 1)):
        with open("statement.csv", "w") as file:  # noqa: PTH123
            print(
                "date,RegUp Credit,RegDn Credit",
                f"{TUESDAY},{theirs[0]:.2f},{theirs[1]:.2f}",
                sep="\n",
                file=file,
            )
        assert evagg("reconcile", "statement.csv", "--run", "test").returncode == code


def test_the_paper_rules_stay_two_way_and_are_paid_both_prices(split_store):
    backtest(split_store, TUESDAY, TUESDAY, site(fleet=fleet_file(), rules="paper", policy="base"))
    bids, hours = split_store.read(BIDS), split_store.read(SETTLEMENTS)
    assert (bids[OFFERS[0]] == bids[OFFERS[1]]).all()
    assert hours["capability_credit_usd"].sum() == approx(36 * (hours["awarded_mw"] * hours["score"]).sum())
    assert hours["capability_credit_usd"].sum() > 0


def test_runs_under_both_rules_are_not_taken_for_stale(split_store):
    """The paper's rules read fewer of the same prices."""
    for rules in ("paper", "pjm"):
        backtest(
            split_store, TUESDAY, TUESDAY, site(fleet=fleet_file(), rules=rules, policy="base"), run=rules
        )
    assert [run["is_stale"] for run in list_runs(split_store)] == [False, False]


@pytest.mark.slow
def test_a_pool_rounds_scores_and_pays_each_direction_once(split_store):
    own = {"pool": "east", "fixed_reward_usd": 0}
    sites = regulating("a", **own), regulating("b", 25, **own), site(name="c", fleet=fleet_file(), **own)
    backtest(split_store, TUESDAY + DAY, TUESDAY + DAY, *sites)
    bids, hours = (split_store.read(table).groupby("hour_utc") for table in (BIDS, SETTLEMENTS))
    for way, usd_mw in (("up", 30), ("down", 6)):
        offers_mw = bids[f"regulation_{way}_mw"].sum()
        assert list(offers_mw) == approx(list(offers_mw.round(1)))
        assert list(offers_mw) == approx(list(bids[f"pool_regulation_{way}_mw"].max().fillna(0)))
        assert (offers_mw[9:16] > 0).all()
        scores = hours[f"{way}_score"].max()
        paid_usd = (usd_mw * offers_mw * scores.where(scores >= 0.25, 0)).fillna(0)
        assert hours[f"{way}_credit_usd"].sum().sum() == approx(paid_usd.sum(), abs=0.1)
    assert (bids["pool_regulation_mw"].max().fillna(0) <= bids["regulation_mw"].sum() + 1e-9).all()


def test_a_tariff_sites_up_offer_takes_no_room_above_its_base_point(market_store):
    load_split(market_store, local_time(TUESDAY - 7 * DAY), 24 * 8, rmccp_up=60, rmccp_down=0)
    # The morning's cars set a peak, under which the afternoon's have room to spare.
    stays = [
        car(f"{n} {at}", *at, 50, 88, 40, 7, discharge_kw=0) for n in range(60) for at in ((7, 10), (10, 19))
    ]
    own = {"demand_usd_kw": 20, "fleet": fleet_file(fleet_of(*stays))}
    sites = regulating("on", **own), regulating("off", regulation=False, **own)
    backtest(market_store, TUESDAY, TUESDAY, *sites)
    offered = market_store.read(BIDS, site="on").query("regulation_up_mw > 0")
    assert len(offered)
    assert not offered["regulation_down_mw"].any()
    assert np.allclose(offered["site_limit_kw"], 1000 * offered["charge_mw"])
    peaks_kw = market_store.read(LOADS).groupby("site")["cars_kw"].max()
    assert peaks_kw["on"] <= peaks_kw["off"] + 1e-3
