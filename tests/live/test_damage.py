"""A damaged file costs only what it held, and `evagg check` finds it."""

import errno
import fcntl
import json
import os
import shutil
from datetime import date
from pathlib import Path

import pandas as pd
import pytest
import time_machine

from evagg_core.errors import StoreError
from evagg_core.live.health.problems import Problem
from evagg_core.live.health.tracking import track
from evagg_core.live.inbox.intake import Inbox
from evagg_core.store import layout, tables
from evagg_core.store.tables import payouts, retail
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.market import OBSERVATIONS
from evagg_core.store.tables.operations import PROBLEMS
from evagg_core.store.tables.results import CIRCUIT_LOADS, DAYS, DEPARTURES, SETTLEMENTS
from tests.live.world import at, stored_bytes, write_config
from tests.retail import lot, rate_file
from tests.support import a_few, backtest, load_market, made_up_market

REVISION = ["revision", "is_current"]
# The next bid cannot be made without these, or could contradict one that was sent.
VITAL = {"plans", "bids", "set_points", "messages", "observed_cars", "pauses"}


def truncate(store, table, which=-1):
    path = layout.files(store.root, table, {"run": "live"} if table.name != "runs" else {})[which]
    path.write_bytes(path.read_bytes()[:200])
    return str(path.relative_to(store.root))


def found(result):
    return [(each["path"], each["problem"]) for each in json.loads(result.stdout)["files"]]


@pytest.mark.parametrize(
    "table",
    a_few(
        [t for t in tables.ALL if t not in (*retail.TABLES, CIRCUIT_LOADS, *payouts.TABLES)],
        ["bids", "observations", "settlements", "configs"],
        lambda table: table.name,
    ),
)
def test_with_any_table_damaged_the_next_hour_is_bid_or_explained_and_nothing_goes_twice(old, evagg, table):
    world = old
    if table in (DAYS, DEPARTURES):  # the live day is not over, so it has no file yet
        world.store.write({table: world.store.read(table).drop(columns=REVISION).assign(run="live")})
    if not layout.files(world.store.root, table, {}):  # the first release had no such table
        world.drop("meters.csv", "time_utc,vehicle_id,energy_kwh\n2024-10-29T12:00:00Z,seen-1,0\n")
        world.drop("awards.csv", "start_utc,end_utc,awarded_mw\n2024-10-29T13:00Z,2024-10-29T14:00Z,9\n")
        world.drop("signal.csv", "time_utc,value\n2024-10-29T12:00:00Z,0.5\n")
        Inbox(world.store, world.settings, lambda: at("2024-10-29 10:16")).take()
        evagg("resume")
    if table.name == "unread_feeds":
        world.store.write({table: pd.DataFrame([{"feed": "reg_prices", "since_utc": at("2024-10-01")}])})
    if table is PROBLEMS:
        track(world.store, world.settings, at("2024-10-29 10:16"), [].append, [Problem("low_disk", "", "")])
    name = truncate(world.store, table)
    checked = evagg("check", "--json")
    assert (checked.returncode, found(checked)) == (1, [(name, "damaged")])
    with time_machine.travel(at("2024-10-29 10:20")):
        problems = json.loads(evagg("status", "--json").stdout)["problems"]
    assert name in next(each["text"] for each in problems if each["problem"] == "damaged_files")

    world.hour("2024-10-29 10:20", due="2024-10-29 10:15")  # 11:00 has been bid and sent
    world.hour("2024-10-29 11:15")
    alerts = {body["problem"]: body["text"] for body in world.alarm.accepted("alert")}
    assert name in alerts["damaged_files"] if table.name != "runs" else not alerts
    if table.name in VITAL:
        assert name in alerts["bid_failed"]
    else:
        assert [body["status"] for body in world.hook.accepted("bid")] == ["bid"]

    assert evagg("check", "--repair").returncode == evagg("check").returncode == 0
    world.hour("2024-10-29 11:20", due="2024-10-29 11:15")
    hours = [body["hour_utc"] for body in world.hook.accepted("bid")]
    assert hours == ["2024-10-29T16:00:00Z"] * (table.name != "plans")


@pytest.mark.parametrize("table", [*retail.TABLES, CIRCUIT_LOADS], ids=lambda table: table.name)
def test_and_so_for_a_tariff_sites_own_tables(unplanned, evagg, table):
    world, starts = unplanned, pd.date_range(at("2024-10-27 00:00"), periods=40, freq="h", name="start")
    pd.Series(30.0, starts, name="power_kw").to_csv("building.csv")
    write_config(tariff=str(rate_file()), fleet=str(lot()), building_load="building.csv", regulation=False)
    with Path("evagg.toml").open("a") as settings:
        settings.write('circuits = [{ name = "panel", limit_kw = 100, chargers = ["*"] }]\n')
    assert not world.plan("2024-10-28 16:00").failures
    assert not world.hour("2024-10-29 08:15").failures
    name = truncate(world.store, table)
    assert found(evagg("check", "--json")) == [(name, "damaged")]
    assert json.loads(evagg("status", "--json").stdout)["problems"]

    world.hour("2024-10-29 09:15")
    alerts = {body["problem"]: body["text"] for body in world.alarm.accepted("alert")}
    assert len(world.hook.accepted("bid")) == 2 or name in alerts["bid_failed"]
    assert evagg("check", "--repair").returncode == 0
    assert not world.hour("2024-10-29 09:20", due="2024-10-29 09:15").failures
    assert [body["hour_utc"][11:13] for body in world.hook.accepted("bid")] == ["13", "14"]


@pytest.mark.parametrize("table", ["bids", "messages"])
def test_a_bid_is_not_sent_again_after_its_record_is_moved_aside(world, evagg, table):
    world.hour("2024-10-29 08:15")
    truncate(world.store, next(each for each in tables.ALL if each.name == table))
    evagg("check", "--repair")
    world.hour("2024-10-29 08:20", due="2024-10-29 08:15")
    world.hour("2024-10-29 09:15")
    assert [body["hour_utc"][11:13] for body in world.hook.accepted("bid")] == ["13", "14"]


@pytest.mark.parametrize(
    "table", a_few(["observations", "bids", "set_points", "observed_cars"], ["observations"])
)
def test_a_settled_day_is_not_restated_from_less_than_it_had(old, evagg, table):
    old.hour("2024-10-29 11:15")
    old.hour("2024-10-29 13:15")
    before = old.read(DAYS), old.read(SETTLEMENTS)
    truncate(old.store, next(each for each in tables.ALL if each.name == table))
    evagg("check", "--repair")
    old.pjm.is_down = table == "observations"
    old.ingest("2024-10-30 12:30")  # verified prices, which would otherwise add a revision
    old.hour("2024-10-30 13:15")
    assert old.read(DAYS).equals(before[0])
    assert old.read(SETTLEMENTS).equals(before[1])


def test_an_old_price_file_stops_a_backtest_but_no_bid_and_importing_again_mends_it(world, evagg):
    name = truncate(world.store, OBSERVATIONS, 0)
    with pytest.raises(StoreError, match="evagg check --repair"):
        backtest(world.store, date(2024, 10, 22), date(2024, 10, 22), *world.settings.sites)
    assert not world.hour("2024-10-29 08:15").failures
    assert list(world.read(BIDS)["status"]) == ["bid"]

    load_market(world.store, made_up_market(date(2024, 9, 1), date(2024, 9, 30)), "PJM-RTO")
    assert evagg("check").returncode == 0
    (kept,) = (world.store.root / "_set_aside").rglob("*.parquet")
    assert (kept.stat().st_size, str(kept).endswith(name)) == (200, True)


def test_copies_count_in_no_sum_and_repair_deletes_nothing(old, evagg):
    evagg("resume")  # a write, which brings the files to today's format
    root, total = old.store.root, ("query", "SELECT count(*) FROM bids", "--format", "csv")
    before, year = evagg(*total).stdout, layout.files(root, BIDS, {"run": "live"})[0].parent
    strays = [year.with_name("year=2024 copy"), year.with_name("year=2023"), root / "bids copy"]
    shutil.copytree(root / "bids", strays[2])
    shutil.copytree(year, strays[0])
    shutil.copy(year / "data.parquet", year / "data (1).parquet")
    (year / ".DS_Store").touch()
    assert evagg(*total).stdout == before
    assert "stray_files" in old.problems("2024-10-29 10:20")

    shutil.copytree(year, strays[1], ignore=shutil.ignore_patterns("*(1)*"))
    damaged = truncate(old.store, OBSERVATIONS, 0)
    contents = sorted(stored_bytes(old.store).values())
    repaired = evagg("check", "--repair", "--json")
    expected = [strays[0], strays[1] / "data.parquet", strays[2], year / "data (1).parquet"]
    assert set(found(repaired)) == {
        (damaged, "damaged"),
        *((str(p.relative_to(root)), "stray") for p in expected),
    }
    assert "evagg ingest --force --from 2024-08-31 --to 2024-09-30" in repaired.stdout
    assert sorted(stored_bytes(old.store).values()) == contents
    assert (evagg("check").returncode, evagg(*total).stdout) == (0, before)
    assert len(pd.read_parquet(root / "bids")) == 11


def test_a_changed_byte_and_another_tables_file_are_damage_too(world, evagg):
    first, second = layout.files(world.store.root, OBSERVATIONS, {})
    content = bytearray(first.read_bytes())
    content[len(content) // 2] ^= 1
    first.write_bytes(content)
    shutil.copy(world.store.root / "nodes" / "data.parquet", second)
    assert [problem for _, problem in found(evagg("check", "--json"))] == ["damaged"] * 2


def refusing(number):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    return refuse


def test_a_disk_with_no_hard_links_does_everything(world, evagg, monkeypatch):
    monkeypatch.setattr(os, "link", refusing(errno.EPERM))
    assert not world.hour("2024-10-29 08:15").failures
    assert evagg("query", "SELECT count(*) n FROM bids", "--format", "csv").stdout == "n\n1\n"


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_with_no_locks_is_read_and_a_write_names_the_cause(world, evagg, monkeypatch, number):
    monkeypatch.setattr(fcntl, "flock", refusing(number))
    assert evagg("check").returncode == 0
    assert evagg("query", "SELECT count(*) n FROM plans", "--format", "csv").stdout == "n\n1\n"
    assert "has no file locks" in str(world.hour("2024-10-29 08:15").failures[0][1])
