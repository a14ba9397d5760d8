import json
from pathlib import Path

import pytest

from evagg_core.settings import load_settings
from evagg_core.stays.generate import generate_fleet
from evagg_core.text import percent
from tests.support import NODE, fleet_file

WEEK = ("--from", "2018-03-19", "--to", "2018-03-21")
PROMISED = {
    "working_days",
    "active_days",
    "energy_credit_usd",
    "regulation_credit_usd",
    "rewards_usd",
    "profit_usd",
    "mean_score",
    "shortfall_kwh",
}


def contents(store):
    return {path: path.read_bytes() for path in store.root.rglob("*.parquet")}


@pytest.fixture
def command(evagg, market_store):
    fleet_file(generate_fleet(30, seed=1))
    Path("evagg.toml").write_text(
        f"node = '{NODE}'\nfleet = 'fleet.csv'\nrules = 'paper'\nfixed_reward_usd = 1000\n"
    )
    return lambda *arguments: evagg("backtest", *arguments)


def test_json_is_one_object_and_a_repeat_changes_nothing(command, market_store, prefect_server):
    done = command(*WEEK, "--policy", "base", "--json")
    totals = json.loads(done.stdout)
    assert set(totals) >= PROMISED
    assert (totals["working_days"], totals["active_days"], totals["rewards_usd"]) == (3, 3, 3000)
    credit_usd = totals["energy_credit_usd"] + totals["regulation_credit_usd"]
    assert totals["profit_usd"] == pytest.approx(credit_usd - 3000, abs=0.02)
    assert "3 of 3 site-days" in done.stderr

    before = contents(market_store)
    assert command(*WEEK, "--policy", "base", "--json").stdout == done.stdout
    assert contents(market_store) == before


def test_several_policies_end_in_one_table(command, prefect_server):
    done = command(*WEEK, "--policy", "base", "--policy", "hindsight", "--run", "both", "--what-if")
    rows = {line.split()[0]: line.split() for line in done.stdout.splitlines() if NODE in line}
    assert (rows["base"][2], rows["base"][4]) == ("3/3", "$1,000.00")
    assert rows["hindsight"][2] == "0/3"
    assert "The 3 days turned down would have earned" in done.stdout


def test_a_loss_far_beyond_hindsights_profit_is_not_spelled_out():
    assert [percent(share) for share in (0.676, -0.05, -223.7)] == ["67.6%", "-5.0%", "<-100%"]


def test_a_name_in_use_is_kept_unless_replaced(command, prefect_server):
    named = (*WEEK, "--run", "mine", "--policy", "base", "--json")
    command(*named)
    refused = command(*named, "--incentive", 100)
    assert (refused.returncode, "--replace" in refused.stderr) == (2, True)
    assert json.loads(command(*named, "--incentive", 100, "--replace").stdout)["rewards_usd"] == 3300


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*WEEK, "--node", "NOWHERE"), f"Unknown node 'NOWHERE': the store has real-time prices for {NODE}"),
        ((*WEEK, "--fleet", "missing.csv"), "missing.csv"),
        ((*WEEK, "--fleet", "evagg.toml"), "evagg.toml"),
        ((*WEEK, "--policy", "greedy"), "policy"),
        ((*WEEK, "--incentive", "-5"), "incentive"),
        ((*WEEK, "--run", "live"), "cannot be named 'live'"),
        ((*WEEK, "--site", "north"), "no site 'north'"),
        (("--from", "2018-01-10", "--to", "2018-01-12"), "Too little history"),
        (("--from", "2018-04-02", "--to", "2018-04-20"), "10 working days from 2018-04-09 to 2018-04-20"),
        (("--from", "2018-03-17", "--to", "2018-03-18"), "no working day"),
        (("--from", "2018-03-21", "--to", "2018-03-19"), "Swap them"),
        (("--from", "March", "--to", "2018-03-19"), "not a date"),
    ],
)
def test_bad_input_exits_2_and_leaves_the_store_alone(command, market_store, arguments, message):
    before = contents(market_store)
    done = command(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert contents(market_store) == before


def test_an_empty_store_says_how_to_get_data(evagg, store):
    done = evagg("backtest", *WEEK)
    assert done.returncode == 2
    assert "evagg ingest" in done.stderr
    assert not store.root.exists()


def test_rank_orders_ends_with_settings_that_load(evagg, command, monkeypatch):
    monkeypatch.setattr(
        "evagg_core.forecast.ranking.PAPER_CANDIDATES", [(2, 0, 0, 1, 0, 0), (2, 1, 0, 1, 1, 0)]
    )
    printed = evagg("rank-orders", *WEEK).stdout
    with Path("evagg.toml").open("a") as file:
        file.write(printed[printed.index("[orders]") :])
    # The made-up signal is white noise, and differencing noise only adds to it.
    assert load_settings().sites[0].order("signal_up") == (2, 0, 0, 1, 0, 0)
