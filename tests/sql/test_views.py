from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from evagg_core.clock import DAY, HOUR, local_time, plan_time
from evagg_core.store import Store
from evagg_core.store.sql import SQL_TYPES, connect
from evagg_core.store.tables.decisions import FORECASTS, PLANS
from evagg_core.store.tables.results import SETTLEMENTS
from evagg_core.store.views import VIEWS
from tests.support import TUESDAY, load_market, made_up_market


@pytest.mark.parametrize("is_empty", [False, True])
def test_every_view_has_its_declared_columns(stocked, tmp_path, is_empty):
    with connect(Store(tmp_path) if is_empty else stocked, VIEWS) as connection:
        for name, view in VIEWS.items():
            found = connection.table(name)
            declared = [(c.name, str(connection.sqltype(SQL_TYPES[c.type]))) for c in view.columns]
            assert list(zip(found.columns, map(str, found.types), strict=True)) == declared, name


def test_plain_names_leave_out_superseded_and_what_if_rows(stocked, ask):
    rows = stocked.read(SETTLEMENTS, with_superseded=True)
    assert rows["is_what_if"].any()
    assert not rows["is_current"].all()
    counts = ask("SELECT (SELECT count(*) FROM settlements) a, (SELECT count(*) FROM settlements_all) b")
    assert counts == [{"a": (rows["is_current"] & ~rows["is_what_if"]).sum(), "b": len(rows)}]


def test_market_has_the_best_current_values_for_each_node(store, ask):
    market = made_up_market(TUESDAY, TUESDAY).iloc[:2]
    load_market(store, market.assign(rt_lmp=1.0, rmccp=2.0))
    load_market(store, market.assign(rt_lmp=[30.0, 31.0], rmccp=[20.0, 21.0]))
    later = made_up_market(TUESDAY, TUESDAY).iloc[2:3].assign(rmccp=22.0)
    load_market(store, later, leave_out=["lmps"])
    rows = ask("FROM market")
    assert [(row["node"], row["rt_lmp_usd_mwh"], row["rmccp_usd_mw"]) for row in rows] == [
        ("SYNTHETIC", 30, 20),
        ("SYNTHETIC", 31, 21),
        (None, None, 22),
    ]
    names = {"da_lmp": "da_lmp_usd_mwh", "rmpcp": "rmpcp_usd_mw"}
    for series in ("da_lmp", "rmpcp", "mileage_ratio", "signal_up", "signal_down"):
        assert rows[0][names.get(series, series)] == pytest.approx(market[series].iloc[0])
    assert [row["is_verified"] for row in rows] == [True] * 3


@pytest.mark.parametrize(("rules", "last_known_hour"), [("paper", 16), ("pjm", 14)])
def test_forecast_errors_by_hand(store, ask, rules, last_known_hour):
    """Prices are 10 on Sunday, 20 on Monday and 30 on Tuesday; the plan is made on Monday at 16:00."""
    market = made_up_market(TUESDAY - 2 * DAY, TUESDAY)
    level = np.repeat([10.0, 20.0, 30.0], 24)
    load_market(store, market.assign(rt_lmp=level, rmccp=level, rmpcp=2.0, mileage_ratio=3.0))
    day = {"run": "r", "site": "s", "operating_day": TUESDAY, "made_at": plan_time(TUESDAY)}
    plan = dict.fromkeys(["incentive_usd", "expected_rewards_usd", "expected_profit_usd"], 0.0)
    plan |= dict.fromkeys(["notes", "findings", "config_id", "evagg_version"], "")
    plan |= {"is_active": True, "policy": "paper", "rules": rules, "node": "SYNTHETIC"}
    known = local_time(TUESDAY, last_known_hour)
    values = {"rt_lmp": 33.0, "rmccp": 25.0, "rmpcp": 1.0, "mileage_ratio": 4.0}
    rows = [(hour, *each) for hour in (known, known + HOUR) for each in values.items()]
    rows += [(known + HOUR, "regulation_pay", 40.0), (known + timedelta(days=1), "rt_lmp", 1.0)]
    forecasts = pd.DataFrame(rows, columns=["hour_utc", "series", "value"]).assign(
        stage="plan", method="sarima", basis="observed", is_what_if=False, **day
    )
    store.write({PLANS: pd.DataFrame([day | plan]), FORECASTS: forecasts})

    found = ask("""
        SELECT series, lead_hours, forecast, actual, naive, error, naive_error FROM forecast_errors
        WHERE series IN ('rt_lmp', 'regulation_pay') ORDER BY ALL
    """)
    lead = 8 + last_known_hour
    assert [tuple(row.values()) for row in found] == [
        ("regulation_pay", lead, 29, 36, 26, -7, -10),
        ("regulation_pay", lead + 1, 40, 36, 16, 4, -20),
        ("rt_lmp", lead, 33, 30, 20, 3, -10),
        ("rt_lmp", lead + 1, 33, 30, 10, 3, -20),
    ]
