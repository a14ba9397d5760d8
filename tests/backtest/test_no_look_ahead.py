"""Change everything that was not yet known at a decision, and the decision must stay as it was."""

import numpy as np
import pandas as pd
import pytest

from evagg_core.clock import DAY, local_time
from evagg_core.stays.generate import generate_fleet
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS, FORECASTS, PLAN_CURVES, PLANS, SET_POINTS
from tests.support import TUESDAY, a_few, backtest, fleet_file, load_market, made_up_market, site

EVE = TUESDAY - DAY
MARCH = local_time(TUESDAY.replace(day=1))

# The first hour that is unknown, for prices, the signal and mileage. Day-ahead LMP is known through the day.
AT_THE_PLAN = {
    "paper": (local_time(EVE, 17),) * 3,
    "pjm": (local_time(EVE, 15), local_time(EVE, 16), MARCH),
}
AT_THE_NOON_BID = {
    ("paper", 35): (local_time(TUESDAY, 12),) * 3,
    ("pjm", 35): (local_time(TUESDAY, 11), local_time(TUESDAY, 11), MARCH),
    ("pjm", 50): (local_time(TUESDAY, 10), local_time(TUESDAY, 11), MARCH),
    ("pjm", 65): (local_time(TUESDAY, 10), local_time(TUESDAY, 10), MARCH),
}


def changed_from(prices, signal, mileage):
    market = made_up_market()
    market.loc[prices:, ["rt_lmp", "rmccp", "rmpcp"]] *= 3
    market.loc[signal:, ["signal_up", "signal_down"]] = 0.7, 0.05
    market.loc[mileage:, "mileage_ratio"] *= 4
    market.loc[local_time(TUESDAY + DAY) :, "da_lmp"] *= 3
    return market


def decided(store, **settings):
    cars = fleet_file(generate_fleet(30, seed=1))
    backtest(store, TUESDAY, TUESDAY, site(fleet=cars, fixed_reward_usd=0, **settings))
    return {table.name: store.read(table) for table in (PLANS, PLAN_CURVES, FORECASTS, BIDS, SET_POINTS)}


@pytest.mark.parametrize("policy", a_few(["base", "paper", "adaptive"], ["adaptive"]))
@pytest.mark.parametrize("rules", AT_THE_PLAN)
def test_the_plan(market_store, tmp_path, rules, policy):
    other = load_market(Store(tmp_path / "other"), changed_from(*AT_THE_PLAN[rules]))
    ours, theirs = (decided(store, rules=rules, policy=policy) for store in (market_store, other))
    for name in ("plans", "plan_curves"):
        pd.testing.assert_frame_equal(ours[name], theirs[name], check_exact=True)
    is_plan = ours["forecasts"]["stage"] == "plan"
    is_same = ours["forecasts"]["value"] == theirs["forecasts"]["value"]
    assert is_same[is_plan].all()
    assert not is_same[~is_plan].all()


@pytest.mark.parametrize("policy", a_few(["paper", "adaptive"], ["adaptive"]))
@pytest.mark.parametrize(("rules", "gate_minutes"), AT_THE_NOON_BID)
def test_the_bids(market_store, tmp_path, rules, gate_minutes, policy):
    other = load_market(Store(tmp_path / "other"), changed_from(*AT_THE_NOON_BID[rules, gate_minutes]))
    settings = {"rules": rules, "policy": policy, "gate_minutes": gate_minutes}
    ours, theirs = (decided(store, **settings) for store in (market_store, other))
    noon = local_time(TUESDAY, 12)
    for name in ("bids", "set_points"):
        until_noon = (
            rows[name].query("hour_utc <= @noon", local_dict={"noon": noon}) for rows in (ours, theirs)
        )
        pd.testing.assert_frame_equal(*until_noon, check_exact=True)

    # The very next bid sees the change, so nothing that was known was held back.
    made_at = ours["bids"].set_index("hour_utc")["made_at"]
    is_same = (ours["forecasts"]["value"] == theirs["forecasts"]["value"]).groupby(
        ours["forecasts"]["made_at"]
    )
    assert is_same.all()[: made_at[noon]].all()
    assert not is_same.all()[made_at[local_time(TUESDAY, 13)]]
    assert not np.allclose(ours["bids"]["charge_mw"], theirs["bids"]["charge_mw"])
