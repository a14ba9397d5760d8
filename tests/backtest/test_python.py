"""The Python API, by way of the examples in docs/python.md."""

import importlib
import json
import os
import re
import subprocess
import sys
import tomllib
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import evagg_core
from evagg_core.market.synthetic import write_downloads
from evagg_core.policies import _entry_point
from tests.conftest import ROOT
from tests.retail import rate_file
from tests.support import NODE, TUESDAY, car, fleet_file, made_up_market

PAGE = (ROOT / "docs" / "python.md").read_text()
FIRST, POLICY, LAST = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture
def installed(market_store, tmp_path, monkeypatch):
    """The page's policy, as pip would leave it."""
    Path("evagg.toml").write_text(f"node = '{NODE}'\nfleet = '{fleet_file()}'\nfixed_reward_usd = 0\n")
    (info := tmp_path / "site" / "own_policy-1.dist-info").mkdir(parents=True)
    declared = tomllib.loads(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])["project"]["entry-points"]
    ((group, entries),) = declared.items()
    (info / "entry_points.txt").write_text(
        f"[{group}]\n" + "".join(map("{0[0]} = {0[1]}\n".format, entries.items()))
    )
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: own-policy\nVersion: 1\n")
    (module := info.parent / "day_ahead_policy.py").write_text(POLICY)
    monkeypatch.syspath_prepend(info.parent)
    monkeypatch.setenv("PYTHONPATH", str(info.parent), prepend=os.pathsep)
    yield module
    sys.modules.pop(module.stem, None)
    _entry_point.cache_clear()


def test_the_examples_run_with_no_prefect_and_the_import_alone_loads_nothing_heavy():
    Path("evagg.toml").write_text(f"node = '{NODE}'\nfleet = '{fleet_file()}'\nfixed_reward_usd = 0\n")
    write_downloads(made_up_market(date(2018, 1, 1), date(2018, 1, 18)), Path("downloads"))
    light = "import sys, evagg_core\nassert not {'pandas', 'numpy', 'pydantic'} & set(sys.modules)\n"
    code = f"{light}{FIRST}{POLICY}{LAST}assert 'prefect' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    (row,) = (line.split() for line in done.stdout.splitlines() if "week-base" in line)
    assert row[2] == "3"
    assert f"${float(row[3]):,.2f}" in Path("paper.html").read_text("utf-8")
    # No other process has the class, and its run can still be read.
    assert "TrustDayAhead" in evagg_core.write_report().read_text("utf-8")


def test_a_class_gives_a_new_result_each_time_that_it_is_changed(market_store):
    def rewards_usd(usd):
        class Mine(evagg_core.Policy):
            incentive_usd = usd

        own = {"node": NODE, "rules": "paper", "fleet": pd.DataFrame([car()]), "fixed_reward_usd": 0}
        return evagg_core.run_backtest(TUESDAY, TUESDAY, policy=Mine, **own)["rewards_usd"]

    assert [rewards_usd(usd) for usd in (3, 7, 3)] == [3, 7, 3]
    with pytest.raises(evagg_core.InputError, match="no policy 'Mine'"):
        evagg_core.run_backtest(TUESDAY, TUESDAY, policy="Mine")


def test_several_policies_a_sweep_and_what_ifs_give_what_the_command_does(market_store, evagg):
    class Keen(evagg_core.Policy):
        incentive_usd = 0.0

    own = {"node": NODE, "rules": "paper", "fleet": fleet_file(), "what_if": True}
    sweep = {"fixed_reward_usd": np.array([1, 9000])}
    runs = evagg_core.run_backtest(TUESDAY, TUESDAY, run="a", policy=[Keen, "paper"], sweep=sweep, **own)[
        "runs"
    ]
    assert {run["run"]: (run["active_days"], run["what_if_days"]) for run in runs} == {
        "a-Keen-fixed_reward_usd=1": (1, 0),
        "a-paper-fixed_reward_usd=1": (1, 0),
        "a-Keen-fixed_reward_usd=9000": (1, 0),
        "a-paper-fixed_reward_usd=9000": (0, 1),
    }
    flags = f"--run b --node {NODE} --rules paper --fleet fleet.csv --what-if --policy paper --json"
    done = evagg(
        "backtest", "--from", TUESDAY, "--to", TUESDAY, *flags.split(), "--set", "fixed_reward_usd=9000"
    )
    assert json.loads(done.stdout)["sites"] == runs[-1]["sites"]


def test_a_logs_fleet_is_the_commands_and_runs_as_a_dataframe(evagg):
    Path("log.csv").write_text("in,out,kwh,card\n2018-03-20 08:00,2018-03-20 16:00,16,007\n")
    evagg("fleet", "log.csv", "--arrival-column=in", "--departure-column=out", "--power-kw=8", "-o", "f.csv")
    fleet = evagg_core.fleet_from_log("log.csv", arrival_column="in", departure_column="out", power_kw=8)
    assert "draw 8 kW" in fleet.attrs["account"]
    own = {"tariff": rate_file(), "regulation": False}
    sweep = {"fleet": ["f.csv", fleet, fleet.set_index("vehicle_id")]}
    runs = evagg_core.run_backtest(TUESDAY, TUESDAY, sweep=sweep, **own)["runs"]
    assert [run["plain_bill_usd"] for run in runs] == [81.6] * 3  # 8 kW at $10, and 16 kWh at $0.10
    assert len(evagg_core.query("SELECT DISTINCT fleet_id FROM configs")) == 1


def test_an_outside_policy_decides_the_same_live_as_in_a_backtest(installed, evagg, prefect_server):
    assert len(POLICY.splitlines()) < 30
    totals = evagg_core.run_backtest(TUESDAY, TUESDAY, policy="trust-day-ahead", run="own")
    replay = ("--now", "2018-03-19T16:00", "--until", "2018-03-20T08:20", "--policy", "trust-day-ahead")
    assert evagg("plan", *replay[:2], *replay[4:]).returncode == 0
    assert evagg("hour", "--now", "2018-03-20T06:00", *replay[2:]).returncode == 0

    bids = evagg_core.query("SELECT run, list(regulation_mw ORDER BY hour_utc) mw FROM bids GROUP BY 1")
    live_mw, own_mw = bids.sort_values("run")["mw"]
    assert list(live_mw) == list(own_mw[:3])
    assert live_mw.sum() > 0
    planned = evagg_core.query(
        "SELECT value, method FROM forecasts WHERE run = 'live' AND stage = 'plan' AND series = 'rt_lmp'"
    )
    assert list(planned["value"]) == list(made_up_market()["da_lmp"]["2018-03-20 11:00Z":][:13])
    assert set(planned["method"]) == {"day_ahead"}
    days = ("--from", TUESDAY, "--to", TUESDAY, "--policy", "trust-day-ahead", "--run", "own", "--json")
    assert json.loads(evagg("backtest", *days).stdout) == totals


def test_an_edit_to_what_a_policy_imports_or_a_reload_gives_a_new_result(installed, monkeypatch):
    def offered_hours():
        totals = evagg_core.run_backtest(TUESDAY, TUESDAY, policy="trust-day-ahead", incentive_usd=0)
        return totals["offered_hours"]

    monkeypatch.setitem(sys.modules, "own_guesses", guesses := type(sys)("own_guesses"))
    installed.write_text("import own_guesses\n" + POLICY.replace("=lmp", "=lmp, **own_guesses.PAY"))
    guesses.PAY = {"regulation_pay": [-1000] * 24}
    assert offered_hours() == 0
    guesses.PAY = {}
    assert offered_hours() > 0
    installed.write_text(POLICY.replace("=lmp", "=lmp, regulation_pay=[-1000] * 24"))
    importlib.reload(sys.modules[installed.stem])
    assert offered_hours() == 0


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (("rt_lmp=lmp", "rt_lmp=lmp[:13]"), "failed at 2018-03-19 16:00 EDT.*24 finite numbers"),
        (("return sarima.with", "sarima.with"), "must return a Forecast"),
        (("(Policy)", ""), "not a subclass"),
        (("import numpy", "import nothing_here"), "does not load"),
    ],
)
def test_a_broken_policy_is_named(installed, mistake, message):
    installed.write_text(POLICY.replace(*mistake))
    with pytest.raises(evagg_core.InputError, match=f"policy trust-day-ahead.*{message}"):
        evagg_core.run_backtest(TUESDAY, TUESDAY, policy="trust-day-ahead")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"polcy": "base"}, "Did you mean policy"),
        ({"policy": dict}, "not a subclass"),
        ({"policy": type("paper", (evagg_core.Policy,), {})}, "Two policies are named paper"),
        ({"policy": [type("A", (evagg_core.Policy,), {}) for _ in "12"]}, "Two policies are named A"),
        ({"sweep": {"node": "PEPCO"}}, "node is one value"),
        ({"sweep": {"seed": [1, 2]}, "seed": 3}, "Keep one"),
        ({"fleet": pd.DataFrame([car(arrive=30)])}, "DataFrame1.csv, row 2: arrival_hour is 30"),
    ],
)
def test_a_bad_backtest_is_refused(given, message, store):
    with pytest.raises(evagg_core.InputError, match=message):
        evagg_core.run_backtest(TUESDAY, TUESDAY, **given)
    assert not store.exists


def test_bad_arguments_are_input_errors(market_store):
    with pytest.raises(evagg_core.InputError, match="no file to import"):
        evagg_core.import_files(Path("downlaods").glob("*.csv"))
    with pytest.raises(evagg_core.InputError, match=r"power_kw: .* 0.1; colour: Extra"):
        evagg_core.fleet_from_log("log.csv", colour="red", power_kw=0)
    with pytest.raises(evagg_core.InputError, match="no store at"):
        evagg_core.query("FROM days", "elsewhere")
    with pytest.raises(evagg_core.InputError, match="no table dayz"):
        evagg_core.query("FROM dayz", market_store.root)
