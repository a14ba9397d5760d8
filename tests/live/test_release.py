"""The two promises: what a release offered is still there, and a store that it wrote still works.

`store-format-1.zip` was written by a800f80 on made-up prices: a two-day backtest named `october`, and the
live day 2024-10-29 up to its 10:15 run. `released.toml` lists what that commit offered.
"""

import inspect
import json
import tomllib
from importlib import import_module

import pytest
import time_machine
import typer.main

from evagg_cli.main import app
from evagg_core.settings import Settings, Site
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.results import DAYS, DEPARTURES
from tests.live.world import at
from tests.support import FIXTURES

RELEASED = tomllib.loads((FIXTURES / "released.toml").read_text())


def missing(released, offered):
    return set(released.split()) - set(offered)


def fields(value, prefix=""):
    if isinstance(value, list):
        return {name for each in value for name in fields(each, prefix)}
    if not isinstance(value, dict):
        return set()
    return {name for key, each in value.items() for name in {prefix + key} | fields(each, f"{prefix}{key}.")}


@pytest.fixture
def ask(evagg):
    return lambda sql: json.loads(evagg("query", sql, "--format", "json").stdout)


def test_every_command_and_flag_remains():
    program = typer.main.get_command(app)
    commands = {"": program, **program.commands}
    for name, flags in RELEASED["commands"].items():
        assert not missing(flags, (flag for each in commands[name].params for flag in each.opts)), name


def test_every_setting_and_python_name_remains():
    assert not missing(RELEASED["settings"]["all"], [*Settings.model_fields, *Site.model_fields])
    for module, names in RELEASED["python"].items():
        assert all(hasattr(import_module(module), name) for name in names.split())


def test_every_flow_keeps_its_parameters_in_order_and_needs_no_new_one():
    for path, names in RELEASED["flows"].items():
        module, _, name = path.rpartition(".")
        parameters = list(inspect.signature(getattr(import_module(module), name).fn).parameters.values())
        count = len(names.split())
        assert [each.name for each in parameters[:count]] == names.split()
        assert all(each.default is not each.empty for each in parameters[count:])


def test_every_view_of_an_old_store_has_its_columns_and_rows(old, ask):
    for view, columns in RELEASED["columns"].items():
        offered = [
            f"{c['column_name']}:{c['column_type'].replace(' ', '_')}" for c in ask(f"DESCRIBE {view}")
        ]
        assert not missing(columns, offered), view
        assert len(ask(f"FROM {view}")) == RELEASED["rows"][view] > 0, view


def test_an_old_stores_half_day_is_finished_as_the_release_would_have(old, ask, evagg):
    for hour in (11, 12, 13):
        assert not old.hour(f"2024-10-29 {hour}:15").failures
    assert [body["hour_utc"] for body in old.hook.accepted("bid")] == ["2024-10-29T16:00:00Z"]
    assert list(old.read(BIDS)["status"]) == ["bid"] * 4
    day = old.read(DAYS).iloc[0]
    assert (day["cars"], day["cars_basis"], day["shortfall_kwh"]) == (7, "observed", 0)
    assert old.read(DEPARTURES)["reward_usd"].sum() == pytest.approx(5)
    profits_usd = {
        row["run"]: row["usd"] for row in ask("SELECT run, sum(profit_usd) usd FROM days GROUP BY 1")
    }
    assert profits_usd == pytest.approx({"live": 66.476, "october": 48.937}, abs=0.005)  # by a800f80
    assert evagg("report").returncode == 0


def test_every_json_field_remains(old, evagg, prefect_server):
    old.pjm.remove("rt_unverified_fivemin_lmps", at("2024-10-29 11:00"), at("2024-10-29 12:00"))
    old.pjm.remove("rt_unverified_hrl_lmps", at("2024-10-29 11:00"), at("2024-10-29 12:00"))
    old.hour("2024-10-29 11:15")
    old.hour("2024-10-29 13:15")
    old.pjm.is_down = True
    old.plan("2024-10-30 16:00")
    days = ("--from", "2024-10-22", "--to", "2024-10-22", "--json")
    with time_machine.travel(at("2024-10-31 12:00")):
        printed = {"status": evagg("status", "--json")}
    printed |= {command: evagg(command, *days) for command in ("backtest", "rank-orders")}
    said = {name: json.loads(result.stdout) for name, result in printed.items()}
    said |= {kind: old.hook.accepted(kind) + old.alarm.accepted(kind) for kind in ("notice", "bid", "alert")}
    for name, released in RELEASED["json"].items():
        assert not missing(released, fields(said[name])), name
