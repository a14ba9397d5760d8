"""The two promises: what a release offered is still there, and a store that it wrote still works.

`released.toml` lists what a800f80 and abbedb9 offered. This file checks the commands, settings, Python names
and input files, and the format 1 store; `test_release_format_2.py` checks the later store and its gateway.

`store-format-1.zip` was written by a800f80 on made-up prices: a two-day backtest named `october`, and the
live day 2024-10-29 up to its 10:15 run.
"""

import inspect
import io
import json
import os
import re
from importlib import import_module
from pathlib import Path
from typing import ClassVar
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import time_machine
import typer.main

import evagg_core
from evagg_cli.main import app
from evagg_core import Forecast, MarketHistory, Policy, query
from tests.live.released import RELEASED, check_fields, check_views, printed
from tests.live.world import at, signal_csv, write_config

FILES = RELEASED["files"]


def check_stored(text, table):
    """Check that each row of a CSV is in the table, under the same column names."""
    sent = pd.read_csv(io.StringIO(text), dtype=str)
    assert len(sent)
    for _, row in sent.iterrows():
        matches = " AND ".join(f"{name} = '{cell}'" for name, cell in row.dropna().items())
        assert len(query(f"FROM {table} WHERE {matches}")) == 1, (table, matches)


@pytest.mark.parametrize("line", RELEASED["commands"]["lines"], ids=lambda line: line.split(" --")[0][:20])
def test_every_command_line_is_still_understood(line):
    command, words = typer.main.get_command(app), line.split()
    while hasattr(command, "commands"):
        command = command.commands[words.pop(0)]
    values = [word for word in words if not word.startswith("-")]
    understood = str(list(command.make_context("evagg", words).params.values()))
    # A flag that is no longer repeatable would keep only its last value.
    assert [value for value in values if value not in understood] == []


def test_the_version_is_printed_and_bad_input_exits_2(evagg):
    assert evagg("--version").stdout == f"evagg {evagg_core.__version__}\n"
    assert evagg("query", "FROM no_such_table").returncode == 2
    assert evagg("status", "--no-such-flag").returncode == 2


def test_every_setting_is_taken_from_the_file_a_site_and_a_variable(evagg):
    def exit_code(top=None, site=None, variables=None):
        def lines(values):
            return "".join(f"{name} = {json.dumps(value)}\n" for name, value in (values or {}).items())

        # JSON differs from TOML only in an inline table's colon.
        text = lines(top) + (f"[[sites]]\nname = 'north'\n{lines(site)}" if site else "")
        Path("evagg.toml").write_text(text.replace('": ', '" = '))
        spelt = {
            f"EVAGG_{name.upper()}": value if isinstance(value, str) else json.dumps(value)
            for name, value in (variables or {}).items()
        }
        with patch.dict(os.environ, spelt):
            result = evagg("query", "SELECT 1")
        print(result.stderr)
        return result.returncode

    shared, own, choices = (RELEASED["settings"][part] for part in ("shared", "site", "choices"))
    assert exit_code(top=shared | own) == exit_code(site=own) == exit_code(variables=shared | own) == 0
    assert not [(name, each) for name in choices for each in choices[name] if exit_code({name: each})]
    unknown = {"no_such_setting": 1}
    assert exit_code(top=unknown) == exit_code(site=unknown) == exit_code(variables=unknown) == 2
    assert exit_code(variables={"config": "missing.toml"}) == 2
    assert exit_code(top=unknown, variables={"config": os.devnull}) == 0


def test_every_python_name_remains():
    assert set(RELEASED["python"]["evagg_core"].split()) <= set(evagg_core.__all__)
    assert all(hasattr(evagg_core, name) for name in evagg_core.__all__)
    assert issubclass(evagg_core.InputError, evagg_core.EvaggError)


@pytest.mark.parametrize(("path", "released"), RELEASED["signatures"].items(), ids=RELEASED["signatures"])
def test_every_function_and_flow_takes_its_arguments_by_place_and_by_name(path, released):
    module, _, name = path.partition(":")
    function = import_module(module)
    for part in name.split("."):
        function = getattr(function, part)
    signature = inspect.signature(getattr(function, "fn", function))
    placed = re.findall(r"\w+", released.partition("*")[0])
    assert signature.bind(*placed).arguments == {name: name for name in placed}
    signature.bind(**dict.fromkeys(re.findall(r"\w+", released)))
    signature.bind(*re.findall(r"(\w+)\b(?!=)", released))  # so nothing new is required


class Recorder(Policy):
    """A policy that was written against docs/python.md as it was released."""

    margin, expected_score, incentive_usd = 0.1, 0.8, 25
    calls: ClassVar[list] = []

    def forecast(self, sarima, history):
        self.calls.append((self.settings, sarima, history))
        assert super().forecast(sarima, history) is sarima
        return sarima.with_prices("flat", rt_lmp=np.full(24, 31.0), regulation_pay=np.full(24, 42.0))


def test_a_policy_of_ones_own_runs_and_is_given_what_was_described(unplanned, monkeypatch):
    (info := Path("site/recorder-1.dist-info")).mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: recorder\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[evagg.policies]\nrecorder = {__name__}:Recorder\n")
    monkeypatch.syspath_prepend(info.parent.absolute())
    write_config(incentive_usd=None)
    totals = evagg_core.run_backtest("2024-10-22", "2024-10-22", run="own", policy="recorder", seed=7)

    check_fields(totals, "backtest")
    assert query("SELECT run, is_active, incentive_usd FROM plans").to_numpy().tolist() == [["own", True, 25]]
    flat = query("SELECT DISTINCT series, value FROM forecasts WHERE method = 'flat'", "parquet_store")
    assert dict(flat.to_numpy()) == {"rt_lmp": 31, "regulation_pay": 42}

    settings, sarima, history = min(Recorder.calls, key=lambda call: call[2].moment)
    assert (type(sarima), type(history)) == (Forecast, MarketHistory)
    assert (str(history.day), history.moment) == ("2024-10-22", at("2024-10-21 16:00"))
    assert set(RELEASED["python"]["MarketHistory.values"].split()) <= set(history.values)
    assert np.isnan(history.values["rt_lmp"][-24:]).all()
    assert np.isfinite(history.values["da_lmp"][-24:]).all()
    for name in RELEASED["python"]["Forecast.prices"].split():
        assert getattr(sarima.prices, name).shape == (24,), name
    assert all(hasattr(settings, name) for name in RELEASED["python"]["Policy.settings"].split())
    assert settings.seed == 7
    plain = Policy(settings)
    assert (plain.margin, plain.expected_score, plain.incentive_usd) == (0, settings.expected_score, None)


def test_every_column_of_the_inboxs_files_is_stored(world):
    for table in ("observed_cars", "meters", "awards"):
        world.drop(f"{table}.csv", FILES[table])
    world.drop("signal.csv", signal := signal_csv(at("2024-10-29 07:00")))
    outcome = world.hour("2024-10-29 08:15")
    assert not outcome.failures
    assert not list(Path("inbox").rglob("*.csv"))
    for table in ("observed_cars", "meters", "awards"):
        check_stored(FILES[table], table)
    check_stored("\n".join(signal.splitlines()[:2]), "signal_samples")


def test_every_column_of_a_fleet_file_is_stored_and_the_generator_writes_its_own(unplanned, evagg):
    Path("north.csv").write_text(FILES["fleet"])
    Path("south.csv").write_text(FILES["dated_fleet"])
    write_config([{"name": name, "fleet": f"{name}.csv"} for name in ("north", "south")])
    assert not unplanned.plan("2024-10-28 16:00").failures
    check_stored(FILES["fleet"], "fleets")
    check_stored(FILES["dated_fleet"], "fleets")
    generated = evagg("fleet", "--cars", 1).stdout.splitlines()[0]
    assert set(RELEASED["headers"]["fleet"].split(",")) <= set(generated.split(","))


def test_a_bill_keeps_its_fields_and_figures(evagg):
    Path("rate.json").write_text(FILES["rate"])
    Path("load.csv").write_text(FILES["load"])
    (bill,) = printed(evagg("bill", "rate.json", "load.csv", "--format", "json"))
    check_fields(bill, "bill")
    assert bill["bill_usd"] == 20 * 0.10 + 40 * 0.20 + 100 * 12 + 50


def test_every_view_of_an_old_store_has_its_columns_and_rows(old):
    check_views("format-1")


def test_an_old_stores_half_day_is_finished_as_the_release_would_have(old, evagg):
    for hour in (11, 12, 13):
        assert not old.hour(f"2024-10-29 {hour}:15").failures
    assert [body["hour_utc"] for body in old.hook.accepted("bid")] == ["2024-10-29T16:00:00Z"]
    assert list(query("FROM bids WHERE run = 'live'")["status"]) == ["bid"] * 4
    day = query("FROM days WHERE run = 'live'").iloc[0]
    assert (day["cars"], day["cars_basis"], day["shortfall_kwh"]) == (7, "observed", 0)
    assert query("FROM departures WHERE run = 'live'")["reward_usd"].sum() == pytest.approx(5)
    profits = printed(
        evagg("query", "SELECT run, sum(profit_usd) usd FROM days GROUP BY 1", "--format", "json")
    )
    profits_usd = {row["run"]: row["usd"] for row in profits}
    assert profits_usd == pytest.approx({"live": 66.476, "october": 48.937}, abs=0.005)  # by a800f80
    assert evagg("report").returncode == 0


def test_every_json_field_remains(old, evagg, prefect_server):
    old.pjm.remove("rt_unverified_fivemin_lmps", at("2024-10-29 11:00"), at("2024-10-29 12:00"))
    old.pjm.remove("rt_unverified_hrl_lmps", at("2024-10-29 11:00"), at("2024-10-29 12:00"))
    old.hour("2024-10-29 11:15")
    old.hour("2024-10-29 13:15")
    old.pjm.is_down = True
    old.plan("2024-10-30 16:00")
    with time_machine.travel(at("2024-10-31 12:00")):
        check_fields(printed(evagg("status", "--json"), exit_code=1), "status", "status-gaps")
    for command in ("backtest", "rank-orders"):
        check_fields(printed(evagg(command, "--from", "2024-10-22", "--to", "2024-10-22", "--json")), command)
    check_fields(old.hook.accepted("notice"), "notice")
    check_fields(old.hook.accepted("bid"), "bid", "set-points")
    check_fields(old.alarm.accepted("alert"), "alert")
