"""The operator's hand: pauses, limits, shadow mode, dry runs, days off and how far a car is drained."""

from datetime import date

import pytest
import time_machine

from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import CAR_HOURS, DAYS, DEPARTURES
from tests.live.reports import bid, drop, report, run_at, settle, six_cars, when
from tests.live.world import stored_bytes, write_config
from tests.support import backtest, car, fleet_file, fleet_of


@pytest.fixture
def command(evagg):
    def run(time, *arguments):
        with time_machine.travel(when(time)):
            result = evagg(*arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    return run


def test_a_pause_withdraws_what_it_can_says_what_is_locked_and_keeps_the_promise(world, command):
    report(world, "08:10", six_cars())
    locked_mw, open_mw = (bid(world, time)["regulation_mw"] for time in ("08:15", "09:15"))
    assert min(locked_mw, open_mw) > 0
    printed = command("09:20", "pause")
    assert "Locked: 2024-10-29 09:00 EDT" in printed
    assert "Withdrawn: 2024-10-29 10:00 EDT" in printed
    body = world.hook.accepted("bid")[-1]
    assert (body["hour_utc"], body["revision"]) == ("2024-10-29T14:00:00Z", 2)
    assert (body["status"], body["regulation_mw"], body["set_points"]) == ("charge_only", 0, [])
    assert "Withdrawn" not in command("09:21", "pause")

    assert list(bid(world, "10:15")[["status", "regulation_mw", "reason"]]) == ["charge_only", 0, "paused"]
    assert world.status()["sites"][0]["is_paused"]
    assert "charge_only" not in world.problems()
    command("10:30", "resume")
    assert bid(world, "11:15")["status"] == "bid"
    hours = settle(world, "13:15")
    assert list(hours["awarded_mw"][[9, 10, 11]]) == [locked_mw, 0, 0]
    assert (world.read(DEPARTURES)["final_kwh"] >= 40 - 1e-6).all()


def test_a_day_planned_in_a_pause_does_not_run(unplanned, command):
    command("2024-10-28 15:45", "pause")
    unplanned.plan("2024-10-28 16:00")
    assert [body["is_active"] for body in unplanned.outbox("notice")] == [False]


def test_one_site_can_be_resumed_alone_and_a_wrong_name_is_refused(unplanned, command, evagg):
    write_config(sites=[{"name": "north"}, {"name": "south"}])
    command("07:00", "pause")
    command("07:01", "resume", "--site", "south")
    refused = evagg("resume", "--site", "nrth")
    assert (refused.returncode, "north" in refused.stderr) == (2, True)
    assert [each["is_paused"] for each in unplanned.status()["sites"]] == [True, False]


def test_a_lowered_limit_binds_from_the_next_bid_and_other_edits_say_that_they_wait(world):
    report(world, "08:10", six_cars())
    assert bid(world, "08:15")["regulation_mw"] > 0
    write_config(import_limit_kw=1, export_limit_kw=1, wear_usd_mwh=30)
    outcome = world.hour("2024-10-29 09:15")
    assert outcome.notes == ["default: the next plan changes wear_usd_mwh from 0 to 30."]
    assert world.status()["sites"][0]["waiting_edits"] == ["wear_usd_mwh"]
    body = world.outbox("bid")[-1]
    assert (body["regulation_mw"], body["site_limit_kw"]) == (0, 1)
    assert max(body["charge_mw"], body["discharge_mw"]) <= 0.001
    assert abs(settle(world, "11:15")["metered_mwh"][10]) <= 0.001 + 1e-12


def test_without_bid_in_shadow_a_site_offers_nothing_until_a_car_is_reported(unplanned):
    world = unplanned
    write_config(bid_in_shadow=False)
    world.plan("2024-10-28 16:00")
    assert list(bid(world, "08:15")[["regulation_mw", "charge_mw", "discharge_mw"]]) == [0, 0, 0]
    assert world.outbox("bid")[0]["set_points"] == []
    report(world, "09:10", six_cars(arrival="09:00"))
    assert bid(world, "09:15")["regulation_mw"] > 0


def test_a_dry_run_shows_the_bid_and_leaves_no_trace(world, command, prefect_server):
    waiting, before = drop(world, six_cars()), stored_bytes(world.store)
    printed = command("08:15", "hour", "--dry-run", "--now", "2024-10-29T08:15")
    assert stored_bytes(world.store) == before
    assert waiting.exists()
    assert world.outbox("bid") == world.hook.posts == world.alarm.posts == world.pjm.requests == []
    run_at(world, "08:15").take_inbox()
    assert f"{bid(world, '08:15')['regulation_mw']:.3f} MW of regulation" in printed


def test_a_closed_day_has_no_plan_and_no_alert_and_is_in_no_backtest(unplanned):
    world = unplanned
    write_config(closed_days=["2024-10-22", "2024-10-29"], last_hour=9)
    assert not world.plan("2024-10-28 16:00").failures
    assert not world.hour("2024-10-28 17:15").failures
    assert world.read(PLANS).empty
    assert "no_plan" not in world.problems()
    backtest(world.store, date(2024, 10, 22), date(2024, 10, 23), *world.settings.sites)
    assert list(world.read(DAYS, run="test")["operating_day"]) == [date(2024, 10, 23)]


def test_max_drain_pct_holds_each_car_near_the_charge_that_it_came_with(unplanned):
    world, least_kwh = unplanned, {}
    full = fleet_file(fleet_of(*(car(f"car-{n}", soc=90, want=50) for n in range(6))), "full.csv")
    for limit in (None, 20, 0):
        write_config(max_drain_pct=limit, fleet=str(full))
        day = date(2024, 10, 22)
        backtest(world.store, day, day, *world.settings.sites, run=f"drain-{limit}")
        least_kwh[limit] = world.read(CAR_HOURS, run=f"drain-{limit}")["stored_kwh"].min()
    # They came with 45 of 50 kWh.
    assert least_kwh[None] < 35 - 1e-6 <= least_kwh[20] < 45 - 1e-6 <= least_kwh[0]
