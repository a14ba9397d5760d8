"""What the live flows do when PJM, the solver, the disk or the schedule lets them down."""

from datetime import date, timedelta
from pathlib import Path

import pytest

from evagg_core import __version__
from evagg_core.control import base as hourly
from evagg_core.live import run
from evagg_core.store.tables.decisions import BIDS, PLANS, SET_POINTS
from evagg_core.store.tables.market import SIGNAL_SAMPLES
from evagg_core.store.tables.results import DAYS, DEPARTURES, SETTLEMENTS
from evagg_core.store.tables.setup import CONFIGS
from tests.live.simulation import no_room
from tests.live.world import at, signal_csv, stored_bytes, write_config

# Each of six cars lacks 15 kWh, and draws it at 95%.
PLAIN_CHARGING_MWH = 6 * 15 / 0.95 / 1000


def test_with_pjm_down_the_bid_is_in_time_and_records_its_datas_age(world):
    world.pjm.is_down = True
    assert not world.hour("2024-10-29 08:15").failures
    bid = world.read(BIDS).iloc[0]
    assert (bid["status"], bid["regulation_mw"] > 0) == ("bid", True)
    # The 07:15 run saw the first five minutes of 07:00, so the prices reach 08:00.
    assert bid["price_age_hours"] == pytest.approx(
        (bid["made_at"] - at("2024-10-29 08:00")) / timedelta(hours=1)
    )
    assert world.hook.posts[0].at < at("2024-10-29 08:25")
    assert world.alerted() == ["fetch_failed"]

    world.pjm.is_down = False
    world.hour("2024-10-29 09:15")
    assert not world.problems()


def test_a_pjm_that_never_answers_is_dropped_before_the_gate_and_the_plan_stands(world):
    """Known fault 9. Four seconds before the gate, PJM gets two."""
    plans = world.read(PLANS)
    world.pjm.faults.extend(["hang"] * 9)
    world.pjm.on_request = lambda request: world.clock.sleep(2)
    outcome = world.hour("2024-10-29 08:24:56", due="2024-10-29 08:15")
    assert len(world.pjm.requests) == 1
    assert "Gave up on PJM to meet the deadline" in outcome.notes[0]
    assert [(post.at, post.body["status"]) for post in world.hook.posts] == [
        (at("2024-10-29 08:24:58"), "bid")
    ]
    assert world.read(PLANS).equals(plans)


def test_past_the_staleness_limit_it_only_charges_and_activates_no_day(unplanned):
    world = unplanned
    write_config(stale_after_hours=12)
    world.plan("2024-10-28 16:00")
    world.pjm.is_down = True
    world.hour("2024-10-29 08:15")
    (body,) = world.hook.accepted("bid")
    assert (body["status"], body["regulation_mw"], body["set_points"]) == ("charge_only", 0, [])
    assert world.read(BIDS)["reason"].item() == "prices are 16 hours old"
    assert {"charge_only", "old_prices"} <= set(world.alerted())

    ((_, error),) = world.plan("2024-10-29 16:00").failures
    assert "stale_after_hours = 12" in str(error)
    assert list(world.read(PLANS)["operating_day"]) == [date(2024, 10, 29)]


def test_when_highs_fails_the_bid_only_charges_the_cars(world, monkeypatch):
    solve = hourly.solve
    monkeypatch.setattr(hourly, "solve", lambda limits, coefficients, limit_s: solve(limits, coefficients, 0))
    for hour in range(8, 12):
        assert not world.hour(f"2024-10-29 {hour:02}:15").failures
    world.hour("2024-10-29 13:15")
    bids = world.read(BIDS)
    assert list(bids["status"]) == ["charge_only"] * 4
    assert "HiGHS ended with status" in bids["reason"][0]
    assert not bids["regulation_mw"].any()
    assert world.read(SET_POINTS).empty
    assert list(world.read(DEPARTURES)["final_kwh"]) == pytest.approx([40] * 6)
    assert world.alerted() == ["charge_only"]


def test_with_no_plan_nothing_is_activated(unplanned):
    world = unplanned
    write_config(solver_limit_s=0)
    ((_, error),) = world.plan("2024-10-28 16:00").failures
    assert "HiGHS" in str(error)
    write_config()
    world.hour("2024-10-29 08:15")
    world.hour("2024-10-29 13:15")
    assert [len(world.read(table)) for table in (PLANS, BIDS, SETTLEMENTS, DAYS)] == [0] * 4
    assert not world.hook.posts
    assert world.alerted()[0] == "plan_failed"
    assert "no_plan" in world.alerted()


def test_a_missed_plan_is_made_up_that_evening_but_not_once_its_day_has_begun(unplanned):
    world = unplanned
    world.plan("2024-10-29 00:05", due="2024-10-28 16:00")
    assert world.read(PLANS).empty
    world.hour("2024-10-29 18:15")
    assert [body["operating_day"] for body in world.hook.accepted("notice")] == ["2024-10-30"]


def test_a_late_run_never_bids(world):
    outcome = world.hour("2024-10-29 08:40", due="2024-10-29 08:15")
    assert "past its gate" in outcome.notes[0]
    assert list(world.read(BIDS)["status"]) == ["not_bid"]
    assert not world.hook.posts


def test_after_downtime_missed_hours_are_not_bid_and_the_cars_charged_as_usual(world):
    world.hour("2024-10-29 14:15")
    assert list(world.read(BIDS)["status"]) == ["not_bid"] * 4
    assert not world.hook.posts
    assert world.read(SETTLEMENTS)["metered_mwh"].sum() == pytest.approx(PLAIN_CHARGING_MWH)
    assert list(world.read(DEPARTURES)["final_kwh"]) == pytest.approx([40] * 6)
    assert world.alerted() == ["missed_gate"]


def test_the_bid_is_stored_and_sent_even_if_settling_fails(world, monkeypatch):
    monkeypatch.setattr(run, "settle_ended_hours", lambda *_: 1 / 0)
    assert len(world.hour("2024-10-29 08:15").failures) == 1
    assert len(world.hook.accepted("bid")) == len(world.read(BIDS)) == 1
    assert world.alerted() == ["settle_failed"]


def test_a_full_disk_loses_nothing_sends_no_unrecorded_bid_and_still_alerts(world):
    before = stored_bytes(world.store)
    telemetry = world.drop("signal.csv", signal_csv(at("2024-10-29 07:00")))
    with no_room():
        outcome = world.hour("2024-10-29 08:15")
    assert all("Free some space" in str(error) for _, error in outcome.failures)
    assert stored_bytes(world.store) == before
    assert telemetry.exists()
    assert not world.hook.posts
    assert {"inbox_failed", "bid_failed"} <= set(world.alerted())

    assert not world.hour("2024-10-29 08:20", due="2024-10-29 08:15").failures
    assert len(world.read(SIGNAL_SAMPLES)) == 1800
    assert len(world.hook.accepted("bid")) == 1


def test_without_telemetry_a_day_closes_as_estimated_and_late_telemetry_makes_it_final(world):
    nine, stamps = at("2024-10-29 09:00"), ["config_id", "evagg_version"]
    world.hour("2024-10-29 08:15")
    world.ingest("2024-11-06 12:00")  # prices are verified, and October's mileage is posted

    def settled_at(moment):
        run.settle_ended_hours(world.store, world.settings.sites, at(moment), failures := {})
        assert not failures
        row = world.read(SETTLEMENTS, hour_utc=nine).iloc[0]
        assert row["is_price_verified"]
        assert not row["is_mileage_assumed"]
        return row["status"], row["is_signal_assumed"], world.read(DAYS)["status"].item()

    # The day ended on 30 October, and 45 days later is 14 December.
    assert settled_at("2024-12-13 22:15") == ("provisional", True, "provisional")
    assert settled_at("2024-12-14 00:15") == ("estimated", True, "estimated")
    world.drop("signal.csv", signal_csv(nine))
    world.pjm.is_down = True
    world.hour("2024-12-14 01:15")
    assert settled_at("2024-12-14 02:15") == ("final", False, "final")
    revisions = world.read(SETTLEMENTS, hour_utc=nine, with_superseded=True)
    assert list(revisions["status"]) == ["provisional", "estimated", "final"]
    for table in (PLANS, BIDS, SETTLEMENTS):
        stamped = set(world.read(table)[stamps].itertuples(index=False, name=None))
        assert stamped == {(world.read(CONFIGS)["config_id"].item(), __version__)}


def test_sites_that_fail_do_not_stop_the_others(unplanned):
    world = unplanned
    Path("broken.csv").write_text("vehicle_id\nx\n")
    sites = [
        {"name": "bad fleet", "fleet": "broken.csv"},
        {"name": "bad node", "node": "NOWHERE"},
        {"name": "look-ahead", "rules": "paper"},
        {"name": "../sound {site}"},
    ]
    write_config(sites)
    failures = dict(world.plan("2024-10-28 16:00").failures)
    assert list(failures) == ["bad fleet", "bad node", "look-ahead"]
    for error, cause in zip(failures.values(), ["broken.csv", "NOWHERE", "--now"], strict=True):
        assert cause in str(error)

    world.hour("2024-10-29 08:15")
    assert [(post.body["kind"], post.body["site"]) for post in world.hook.posts] == [
        ("notice", "../sound {site}"),
        ("bid", "../sound {site}"),
    ]
    assert len(list(world.settings.outbox.iterdir())) == 2
    assert world.read(BIDS)["price_age_hours"].item() == 0.25  # fetched up to 08:00, despite the bad node
    alerts = world.alarm.accepted("alert")
    assert {alert["site"] for alert in alerts if alert["problem"] == "plan_failed"} == set(failures)
