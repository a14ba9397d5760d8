"""One store for the SQL and report tests: backtests, awkward names, and live days with corrections."""

from datetime import date
from functools import cache
from pathlib import Path

import pandas as pd

from evagg_core.clock import DAY, local_time, plan_time
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.generate import generate_fleet
from evagg_core.store import Store
from evagg_core.store.tables.market import NODES
from tests.support import (
    TUESDAY,
    backtest,
    car,
    fleet_file,
    fleet_of,
    load_market,
    made_up_market,
    run_hour,
    site,
)

FIRST, LAST = date(2018, 3, 19), date(2018, 3, 23)
POLICIES = ["base", "paper", "adaptive", "hindsight"]
RUNS = [f"demo-{policy}" for policy in POLICIES]
ODD_RUN = "<b>O'Hare</b> &lt; %{x} {{7}}"
ODD_SITES = ['=1+1,"a"', "</script><img src=x onerror=alert(1)><!--"]
ODD_CAR = "@SUM(A1)"
WEDNESDAY = TUESDAY + DAY


@cache
def stocked_store(base: Path) -> Store:
    """The runs are named as the demo's are, so that the docs' queries find them."""
    market = made_up_market(last=LAST)
    store = load_market(Store(base / "stocked" / "parquet_store"), market)
    # A reward near a typical day's credit, so that some days are turned down.
    small = {"fleet": fleet_file(_first_cars(), base / "small.csv")}
    small |= {"fixed_reward_usd": 100, "max_incentive_usd": 600}
    backtest(
        store, FIRST, LAST, site(rules="paper", **small), run="demo", policies=POLICIES, with_what_if=True
    )
    odd = fleet_file(fleet_of(car(ODD_CAR), car("b", 9, 15), car("c", 8, 17)), base / "odd.csv")
    sites = [site(name=name, fleet=odd, policy="base", fixed_reward_usd=5) for name in ODD_SITES]
    backtest(store, TUESDAY, TUESDAY, *sites, run=ODD_RUN)

    live = site(policy="paper", incentive_usd=0, **small)
    run_hour(store, live, plan_time(TUESDAY), "day_ahead")
    for hour in (9.3, 10.3, 23):
        run_hour(store, live, local_time(TUESDAY, hour))
    run_hour(store, live, plan_time(WEDNESDAY), "day_ahead")
    market.loc[local_time(TUESDAY, 10), "rmccp"] += 50
    load_market(store, market.loc[[local_time(TUESDAY, 10)]])
    for hour in (9.3, 11.3):
        run_hour(store, live, local_time(WEDNESDAY, hour))
    return store


def _first_cars():
    rows = generate_fleet().rows
    return Fleet(rows[rows["vehicle_id"].isin(rows["vehicle_id"].unique()[:20])])


def write_node(store, name):
    row = {"pnode_id": [1], "node": [name], "pnode_name": [name], "pnode_type": ["ZONE"]}
    store.write({NODES: pd.DataFrame(row)})


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
