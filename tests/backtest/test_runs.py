"""Listing and deleting runs, and telling when one is stale."""

import json
import zipfile
from datetime import UTC, datetime
from pathlib import Path

import pytest

from evagg_core.backtest.runs import Request, check_request, start
from evagg_core.backtest.stale import MarketDigests
from evagg_core.clock import DAY
from evagg_core.errors import InputError
from evagg_core.settings import load_settings
from evagg_core.store import tables
from evagg_core.store.layout import folder
from evagg_core.store.tables.market import OBSERVATIONS
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.setup import RUNS
from evagg_core.store.undo import withdraw
from tests.backtest.lots import correct_price, rate, swept
from tests.live import evening
from tests.retail import lot, saving
from tests.sql.stocked import contents
from tests.support import FIXTURES, TUESDAY, backtest, fleet_file, site


def listed(evagg, *flags):
    return {run.pop("run"): run for run in json.loads(evagg("runs", "--json", *flags).stdout)["runs"]}


def test_a_run_is_stale_just_while_a_price_that_it_used_differs(evagg, market_store):
    def stale():
        return [name for name, run in listed(evagg).items() if run["is_stale"]]

    def undo(import_id):
        withdraw(market_store, import_id, datetime.now(UTC))

    chosen = site(fleet=fleet_file(name="two-way.csv"), policy="base", rules="paper")
    assert not backtest(market_store, TUESDAY, TUESDAY, chosen, run="market")["is_stale"]
    saving(run="retail")
    lmp = market_store.read(OBSERVATIONS, series="rt_lmp", columns=[c.name for c in OBSERVATIONS.columns])
    market_store.write({OBSERVATIONS: lmp.assign(node="ELSEWHERE", value=99.0)})
    correct_price(market_store, TUESDAY + DAY, hour=0)
    assert stale() == []

    history = correct_price(market_store, TUESDAY - 7 * DAY, "rt_lmp")
    assert stale() == ["market"]
    assert "finished, stale" in evagg("runs").stdout
    undo(history)
    assert stale() == []

    own_day = correct_price(market_store, TUESDAY)
    assert stale() == ["market"]
    backtest(market_store, TUESDAY, TUESDAY, chosen, run="market")
    assert stale() == []
    undo(own_day)
    assert stale() == ["market"]


@pytest.mark.parametrize("release", [1, 2])
def test_a_run_that_recorded_no_prices_is_stale(store, release):
    with zipfile.ZipFile(FIXTURES / f"store-format-{release}.zip") as archive:
        archive.extractall(store.root if release == 1 else ".")
    assert MarketDigests(store).is_stale("october")
    assert not MarketDigests(store).is_stale("live")


def test_an_older_releases_run_may_be_asked_for_again_but_not_with_an_edit(store):
    evening.unpack()
    rows = store.read(RUNS, run="october")
    span, sites = (
        rows[["first_day", "last_day"]].iloc[0],
        load_settings(overrides={"site": list(rows["site"])}).sites,
    )
    (run,) = check_request(store, Request(*span, sites, "october"))
    assert not set(run.rows["config_id"]) & set(rows["config_id"])
    edited = [each.model_copy(update={"seed": 1}) for each in sites]
    with pytest.raises(InputError, match="exists with other"):
        check_request(store, Request(*span, edited, "october"))


def test_the_list_names_what_differs_and_what_is_unfinished(evagg, store):
    assert (listed(evagg), store.root.exists()) == ({}, False)
    own = {"fleet": lot(), "tariff": rate("flat", 10), "regulation": False}
    swept(store, {"service_level": ["", 0.9]}, **own)
    request = Request(TUESDAY, TUESDAY + DAY, [site(node="PJM-RTO", **own)], "begun")
    start(store, request, check_request(store, request), workers=1)
    runs = listed(evagg)
    assert {name: (run["is_finished"], run["days"], run["differs_in"]) for name, run in runs.items()} == {
        "begun": (False, 0, {"service_level": [0.99]}),
        "sweep-service_level=0.9": (True, 1, {"service_level": [0.9]}),
        "sweep-service_level=default": (True, 1, {"service_level": [0.99]}),
    }
    line = " ".join(evagg("runs").stdout.splitlines()[2].split())
    assert line == "begun default 2018-03-20 2018-03-21 unfinished service_level = 0.99"
    assert "begun" not in listed(evagg, "--delete", "begun")


def test_deleting_removes_one_runs_files_and_never_the_live_runs(evagg, store):
    evening.unpack()
    with store.changing([Path(RUNS.name, "any")]):  # which upgrades the store's files
        pass

    def files():
        return {path: held for path, held in contents(store.root).items() if path.suffix == ".parquet"}

    before = files()
    for name, said in (("live", "cannot be deleted"), ("Live", "no run"), ("", "no run"), ("*", "no run")):
        done = evagg("runs", "--delete", "october", "--delete", name)
        assert (done.returncode, said in done.stderr) == (2, True)
    assert files() == before

    own = [path for path in before if folder("run", "october") in path.parts]
    next(path for path in own if DAYS.name in path.parts).write_bytes(b"damaged")
    assert list(listed(evagg, "--delete", "october")) == ["live"]
    assert files() == {path: held for path, held in before.items() if path not in own}
    assert all(store.read(table, run="october").empty for table in tables.ALL if "run" in table.key)


def test_rows_left_by_a_run_deleted_midway_are_not_resumed(store):
    saving(run="again")
    store.drop([RUNS], "run", "again")
    assert saving(run="again", tariff=rate("dear", 20))["plain_bill_usd"] == 1416
