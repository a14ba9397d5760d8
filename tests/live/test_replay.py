"""`evagg plan --now` and `evagg hour --now`."""

import subprocess
import sys
from datetime import date

import pytest

from evagg_core.clock import HOUR, local_time, plan_time
from evagg_core.pjm.importing import import_files
from evagg_core.settings import load_settings
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.results import DAYS
from tests.live.world import MINUTE, check_live_equals_backtest, stored_bytes, write_config
from tests.support import BENCHMARK_FLEET, backtest


def in_a_process(*arguments):
    return subprocess.run([sys.executable, "-m", "evagg_cli", *arguments], capture_output=True, text=True)


def check_a_replayed_day(store, evagg, day, bid_lead, closed_at):
    (site,) = load_settings().sites
    steps = [("plan", plan_time(day))]
    steps += [("hour", local_time(day, hour) - bid_lead) for hour in site.hours] + [("hour", closed_at)]
    commands = [(step, "--now", moment.isoformat()) for step, moment in steps]
    for command in commands:
        result = in_a_process(*command)
        assert (result.returncode, result.stderr) == (0, "")
        before = stored_bytes(store)
        assert evagg(*command).returncode == 0
        assert stored_bytes(store) == before
    for command in commands[:2]:  # nor does going back in time change anything
        assert evagg(*command).returncode == 0
    assert stored_bytes(store) == before

    backtest(store, day, day, site)
    check_live_equals_backtest(store)
    assert list(store.read(BIDS, run="live")["status"]) == ["bid"] * len(site.hours)
    assert store.read(DAYS, run="live")["regulation_credit_usd"].item() > 0


@pytest.mark.slow
def test_a_day_of_one_process_a_step_equals_its_backtest_and_touches_nothing_outside(
    unplanned, evagg, prefect_server
):
    world = unplanned
    write_config(last_hour=10)
    check_a_replayed_day(world.store, evagg, date(2024, 10, 22), 45 * MINUTE, local_time(date(2024, 12, 9)))
    assert world.pjm.requests == world.hook.posts == world.alarm.posts == []
    assert not world.settings.outbox.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rules", "policy", "bid_lead"), [("paper", "paper", HOUR), ("pjm", "adaptive", 45 * MINUTE)]
)
def test_a_real_day_of_200_cars_equals_its_backtest(
    shared, store, evagg, prefect_server, monkeypatch, rules, policy, bid_lead
):
    import_files(store, sorted((shared / "data" / "2018").glob("*.csv")))
    # A replay bids in shadow by default and a backtest need not, so their config ids agree only if it is set.
    given = {"RULES": rules, "POLICY": policy, "FLEET": str(BENCHMARK_FLEET), "BID_IN_SHADOW": "true"}
    for name, value in given.items():
        monkeypatch.setenv(f"EVAGG_{name}", value)
    check_a_replayed_day(store, evagg, date(2018, 5, 8), bid_lead, local_time(date(2018, 6, 8)))


@pytest.mark.parametrize("command", ["plan", "hour"])
def test_a_replay_may_not_change_the_books_of_a_store_in_live_use(world, evagg, command):
    before = stored_bytes(world.store)
    result = evagg(command, "--now", "2024-10-29T08:15")
    assert result.returncode == 2
    assert "in live use since 2024-10-28 16:00 EDT" in result.stderr
    assert stored_bytes(world.store) == before


def test_until_replays_each_scheduled_run_and_the_plan_between(unplanned, evagg, prefect_server):
    write_config(first_hour=18, last_hour=18)
    assert evagg("plan", "--now", "2024-10-21T16:00").returncode == 0
    result = evagg("hour", "--now", "2024-10-22T15:40", "--until", "2024-10-22T17:15")
    assert "2024-10-23 runs" in result.stdout
    assert list(unplanned.read(BIDS)["made_at"]) == [local_time(date(2024, 10, 22), 17.25)]
    for flags in (
        ("--until", "2024-10-22T17:15"),
        ("--now", "2024-10-23T00:00", "--until", "2024-10-22T00:00"),
    ):
        refused = evagg("hour", *flags)
        assert (refused.returncode, "earlier --now" in refused.stderr) == (2, True)
