"""Real prices against an independent solver's results. The whole year is for `make test-slow`."""

from datetime import date

import pandas as pd
import pytest

from benchmarks import _jpl
from evagg_core.pjm.importing import import_files
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.retail import BILLS
from tests.support import BENCHMARK_FLEET, backtest

FIRST, LAST = date(2018, 2, 26), date(2018, 12, 30)


@pytest.fixture(scope="module")
def year(shared, tmp_path_factory):
    store = Store(tmp_path_factory.mktemp("2018") / "store")
    import_files(store, sorted((shared / "data" / "2018").glob("*.csv")))
    return store


def run(store, policy, last=LAST):
    site = Site(rules="paper", policy=policy, fleet=BENCHMARK_FLEET)
    return backtest(store, FIRST, last, site, run=policy, is_replacing=True)


@pytest.mark.parametrize("last", [date(2018, 3, 31), pytest.param(LAST, marks=pytest.mark.slow)], ids=str)
def test_hindsight_matches_to_a_cent_a_day(year, shared, last):
    run(year, "hindsight", last)
    best = pd.read_csv(shared / "reference" / "hindsight-2018.csv").query(f"operating_day <= '{last}'")
    planned_usd = year.read(PLANS, run="hindsight")["expected_profit_usd"]
    assert list(planned_usd) == pytest.approx(list(best["best_profit_usd"]), abs=0.01)
    settled_usd = year.read(DAYS, run="hindsight")["profit_usd"]
    assert list(settled_usd) == pytest.approx(list(best["best_profit_usd"].clip(0)), abs=0.01)


@pytest.mark.slow
def test_base_earns_the_reference_credit(year):
    totals = run(year, "base")
    assert (totals["active_days"], totals["shortfall_kwh"]) == (213, 0)
    assert totals["credit_usd"] / 213 == pytest.approx(1502, rel=0.03)


@pytest.mark.slow
def test_paper_earns_the_reference_profit(year):
    totals = run(year, "paper")
    assert totals["profit_usd"] == pytest.approx(112_646, rel=0.15)
    assert totals["mean_score"] >= 0.95
    assert totals["shortfall_kwh"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "share"), [("dominion-gs2t", 0.92), ("comed-bes-medium", 0.95)])
def test_a_real_lot_saves_nearly_what_perfect_foresight_would(shared, store, tmp_path, rate, share):
    files = {"fleet": _jpl.write_fleet(tmp_path, "2018"), "tariff": _jpl.rate_file(rate)}
    # These shares were set with the lot on Eastern time. ComEd's rate would put it on Central.
    lot = Site(**files, regulation=False, driver_input="exact", timezone="America/New_York")
    assert backtest(store, date(2018, 5, 2), date(2018, 7, 31), lot)["shortfall_kwh"] == 0
    bills = store.read(BILLS, month=["2018-06", "2018-07"])
    best = pd.read_csv(shared / "reference" / "real-lot.csv").query("tariff == @rate")
    saved_usd = (bills["plain_bill_usd"] - bills["bill_usd"]).sum()
    assert saved_usd >= share * (best["plain_bill_usd"] - best["best_bill_usd"]).sum()
