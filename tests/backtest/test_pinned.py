"""Each day's totals for four kinds of site, pinned so that a change of structure is seen to change no result.

After a change that is meant, write `fixtures/pinned` again with `PIN=1 pytest tests/backtest/test_pinned.py`,
read the diff, and give the change in the changelog.
"""

import os

import numpy as np
import pandas as pd
import pytest

from evagg_core.clock import DAY, calendar_days, local_time
from evagg_core.store.tables.decisions import BIDS, PLANS
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.retail import LOADS
from tests.retail import DEAR_AFTERNOON, rate_file, regulating
from tests.support import FIXTURES, TUESDAY, backtest, car, fleet_file, fleet_of, site


def logged_lot(name, seed, count=24):
    """Ten days of one-way stays, some of which run to midnight."""
    rng, stays = np.random.default_rng(seed), []
    for day in calendar_days(TUESDAY - 8 * DAY, TUESDAY + DAY):
        for number in range(count if day.weekday() < 5 else 2):
            arrive, minute, want = rng.integers(6, 13), rng.integers(60), rng.uniform(55, 95)
            leave = min(24, arrive + rng.integers(2, 13))
            stays.append(
                car(f"{day} {number}", arrive, leave, 50, want, 60, 11, arrival_minute=minute, day=day)
            )
    return fleet_file(fleet_of(*(stay | {"discharge_kw": 0} for stay in stays)), name)


def building():
    starts = pd.date_range(local_time(TUESDAY - 20 * DAY), periods=24 * 23, freq="h", name="start")
    power_kw = 40 + 25 * np.sin(np.arange(len(starts)) * np.pi / 12 - 2) + np.arange(len(starts)) % 7
    pd.Series(power_kw, starts, name="power_kw").to_csv("building.csv")
    return "building.csv"


def sites_of(kind):
    rewards = {"fixed_reward_usd": 20, "wear_usd_mwh": 3}
    if kind == "paper":
        return [
            site(name=name, fleet=fleet_file(), rules="paper", policy=name, **rewards)
            for name in ("paper", "hindsight")
        ]
    if kind == "set-points":
        surprises = {"early_leave_rate": 0.1, "extra_car_rate": 0.1, "import_limit_kw": 600}
        return [
            site(fleet=fleet_file(), **rewards),
            site(name="odd", fleet=fleet_file(), policy="base", fixed_reward_usd=1000, **surprises),
        ]
    if kind == "tariff":
        rate = rate_file(4.0, (0.3, 0.1), DEAR_AFTERNOON)
        return [
            site(
                fleet=logged_lot("log.csv", 0),
                tariff=rate,
                building_load=building(),
                regulation=False,
                fixed_reward_usd=1000,
            )
        ]
    own = {"pool": "east", "demand_usd_kw": 0.2}
    return [
        regulating("a", **own),
        regulating("b", 25, response_lag_s=20, **own),
        site(name="c", fleet=fleet_file(), pool="east", **rewards),
    ]


def daily_totals(store):
    """A row for every number in `days` and `plans`, the sums of `bids` and the peaks of `loads`."""
    totals = {}
    for table, how in ((DAYS, "sum"), (PLANS, "sum"), (BIDS, "sum"), (LOADS, "max")):
        if len(rows := store.read(table)):
            numbers = rows.select_dtypes(["number", "bool"]).astype(float)
            by_day = numbers.groupby(rows["site"] + " " + rows["operating_day"].astype(str)).agg(how)
            totals |= {f"{table.name}.{name}": column for name, column in by_day.items()}
    return pd.DataFrame(totals).T


@pytest.mark.parametrize("kind", ["paper", "set-points", "tariff", "pool"])
def test_each_days_totals_are_as_they_were_pinned(market_store, kind):
    backtest(market_store, TUESDAY - (4 if kind == "tariff" else 0) * DAY, TUESDAY + DAY, *sites_of(kind))
    found, path = daily_totals(market_store), FIXTURES / "pinned" / f"{kind}.csv"
    if os.environ.get("PIN"):
        (found.round(4) + 0.0).to_csv(path)
    # A fit's last digits depend on the processor, and move what rests on it by a few parts in a million.
    pd.testing.assert_frame_equal(found, pd.read_csv(path, index_col=0), atol=1e-3, rtol=2e-5)
