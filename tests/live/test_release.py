"""The two promises: what a release offered is still there, and a store that it wrote still works.

This file checks a policy of one's own, the files and fields in `released.toml`, and the format 1 store.
The other `test_release*.py` check the later stores, and run the last release's examples.

`store-format-1.zip` was written by a800f80 on made-up prices: a two-day backtest named `october`, and the
live day 2024-10-29 up to its 10:15 run.
"""

import io
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import time_machine

import evagg_core
from evagg_core import Forecast, MarketHistory, Policy, query
from tests.live.released import RELEASED, check_fields, lost_rows, printed
from tests.live.world import at, signal_csv, write_config

FILES = RELEASED["files"]
PRICES = ("rt_lmp", "rmccp", "rmpcp", "mileage_ratio", "signal_up", "signal_down")


def check_stored(text, table):
    """Check that each row of a CSV is in the table, under the same column names."""
    sent = pd.read_csv(io.StringIO(text), dtype=str)
    assert len(sent)
    for _, row in sent.iterrows():
        matches = " AND ".join(f"{name} = '{cell}'" for name, cell in row.dropna().items())
        assert len(query(f"FROM {table} WHERE {matches}")) == 1, (table, matches)


def test_the_version_is_printed_and_bad_input_exits_2(evagg):
    assert evagg("--version").stdout == f"evagg {evagg_core.__version__}\n"
    assert evagg("query", "FROM no_such_table").returncode == 2
    assert evagg("status", "--no-such-flag").returncode == 2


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
    assert {*PRICES, "da_lmp"} <= set(history.values)
    assert np.isnan(history.values["rt_lmp"][-24:]).all()
    assert np.isfinite(history.values["da_lmp"][-24:]).all()
    for name in PRICES:
        assert getattr(sarima.prices, name).shape == (24,), name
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
    assert lost_rows("parquet_store") == []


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
