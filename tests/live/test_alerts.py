"""Each problem's severity, start and end, and all the ways in which someone hears of it."""

import json
import re
import shutil
from datetime import UTC, datetime, timedelta
from time import sleep
from typing import get_args

import pytest
import time_machine
from prefect import get_client
from prometheus_client.parser import text_string_to_metric_families

from evagg_core.errors import EvaggError
from evagg_core.live.health.heartbeats import record_steps
from evagg_core.live.health.problems import Critical
from evagg_core.live.run import LiveRun, check_replay
from evagg_core.settings import load_settings
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.operations import HEARTBEATS, PROBLEMS
from evagg_core.store.tables.results import DAYS
from flows.hourly import hourly
from tests.conftest import ROOT
from tests.live import billed
from tests.live.reports import report, six_cars, when
from tests.live.world import SECRET, Hook, write_config
from tests.support import car, fleet_file, fleet_of


def said(world, problem, kind="alert"):
    return [body for body in world.alarm.accepted(kind) if body["problem"] == problem]


def run(world, time, **more):
    return world.hour(when(time), **more)


def test_each_missed_gate_is_alerted_by_its_hour_and_is_gone_the_next_day(world):
    states = [run(world, time).state for time in ("09:15", "11:15", "12:15")]
    assert states == ["MissedBid", "MissedBid", "Completed"]
    first, second = said(world, "missed_gate")
    assert "2024-10-29 09:00 EDT. Zero the standing" in first["text"]
    assert "2024-10-29 11:00 EDT. Zero the standing" in second["text"]
    assert (first["severity"], first["id"] != second["id"]) == ("critical", True)
    assert [each["started_at"] for each in world.status()["problems"]] == [first["time"], second["time"]]

    run(world, "2024-10-30 00:15")
    assert "missed_gate" not in world.problems()
    assert [body["problem_id"] for body in said(world, "missed_gate", "resolved")] == [
        first["id"],
        second["id"],
    ]
    assert len(said(world, "missed_gate")) == 2


def test_a_gate_is_alerted_between_runs_before_its_hour_and_marks_the_next_run(world):
    assert not world.look(when("08:24"))
    (event,) = world.look(when("08:26"))
    assert (event["problem"], "09:00 EDT" in event["text"]) == ("missed_gate", True)
    assert run(world, "09:15").state == "MissedBid"
    assert world.alerted() == ["missed_gate"]
    assert list(world.read(BIDS)["status"]) == ["not_bid", "bid"]


def test_an_outage_is_one_alert_that_names_every_hour_even_if_its_day_has_ended(world):
    run(world, "2024-10-30 07:15")
    (body,) = said(world, "missed_gate")
    assert "2024-10-29 09:00 EDT, 10:00 EDT, 11:00 EDT, 12:00 EDT." in body["text"]
    assert "missed_gate" in world.problems()
    assert "missed_gate" not in world.problems("2024-10-30 08:00")


def test_a_gate_whose_run_died_before_it_could_alert_is_still_told_of(world):
    world.clock.set(when("23:15"))
    LiveRun(world.settings, world.clock).settle("default")
    run(world, "2024-10-30 00:15")
    run(world, "2024-10-30 01:15")
    assert (len(said(world, "missed_gate")), len(said(world, "missed_gate", "resolved"))) == (1, 1)


def test_a_fresh_install_has_missed_no_gate(empty, evagg):
    billed.configure()
    assert run(empty, "13:15").state == "Completed"
    assert (empty.read(BIDS)["status"] == "not_bid").sum() == 14
    with time_machine.travel(when("13:20")):
        assert evagg("status").returncode == 0
    assert not empty.alarm.posts
    run(empty, "15:15")
    assert (
        "1 hour(s) had no bid by their gate: 2024-10-29 15:00 EDT." in said(empty, "missed_gate")[0]["text"]
    )


def test_a_day_with_no_stay_says_so_in_its_bids_and_alerts_with_what_was_promised(unplanned):
    world = unplanned
    late = fleet_file(fleet_of(*(car(f"car-{n}", arrive=9, leave=13) for n in range(6))), "late.csv")
    write_config(bid_in_shadow=False, fixed_reward_usd=2370.79, fleet=str(late))
    world.plan("2024-10-28 16:00")
    world.ingest("2024-10-29 07:30")
    assert [run(world, time).state for time in ("08:15", "09:15")] == ["Completed", "Degraded"]
    assert list(world.read(BIDS)["reason"]) == [
        "no car has been reported yet",
        "cars are due, and none has been reported",
    ]
    assert "charge_only" not in world.alerted()
    assert "promised drivers $2,370.79" in said(world, "no_stays")[0]["text"]

    report(world, "10:10", six_cars(arrival="09:00"))
    assert run(world, "10:15").state == "Completed"
    assert (world.read(BIDS)["reason"].iloc[-1], len(said(world, "no_stays", "resolved"))) == ("", 1)
    run(world, "13:15")
    assert world.read(DAYS)["rewards_usd"].item() == 2370.79


def test_a_day_that_ends_with_no_stay_and_no_bid_is_alerted_too(unplanned):
    write_config(bid_in_shadow=False)
    unplanned.plan("2024-10-28 16:00")
    run(unplanned, "13:15")
    assert "promised drivers $5.00" in said(unplanned, "no_stays")[0]["text"]


def test_a_problem_is_told_as_it_starts_and_ends_and_again_if_it_comes_back(world):
    outcomes = []
    for time, is_down in (("08:15", True), ("09:15", True), ("10:15", False), ("11:15", True)):
        world.pjm.is_down = is_down
        outcomes.append(run(world, time))
    assert [each.state for each in outcomes] == ["Degraded", "Degraded", "Completed", "Degraded"]
    assert [[name for name, *_ in each.events] for each in outcomes] == [
        ["evagg.problem.started"],
        [],
        ["evagg.problem.ended"],
        ["evagg.problem.started"],
    ]
    start, end, again = (post.body for post in world.alarm.posts)
    assert [body["kind"] for body in (start, end, again)] == ["alert", "resolved", "alert"]
    assert len({body["id"] for body in (start, end, again)}) == 3
    assert start["problem_id"] == end["problem_id"] != again["problem_id"]
    assert (end["started_at"], end["ended_at"], end["severity"]) == (start["time"], end["time"], "warning")
    _, resource, payload = outcomes[2].events[0]
    assert payload.items() <= end.items()
    assert (resource["evagg.problem"], resource["evagg.severity"]) == ("fetch_failed", "warning")
    assert sorted(world.read(PROBLEMS, problem="fetch_failed")["ended_at"].notna()) == [False, True]


def test_events_need_no_webhook_and_one_that_was_down_hears_of_the_start_and_the_end(world, monkeypatch):
    world.drop("bad.csv", "nonsense\n")
    with monkeypatch.context() as patch:
        patch.delenv("EVAGG_ALERT_WEBHOOK_URL")
        assert len(run(world, "08:15").events) == 1
    shutil.rmtree("inbox/rejected")
    world.alarm.statuses.append(503)
    with pytest.raises(EvaggError, match="answered 503"):
        world.look(when("08:20"))
    assert not world.look(when("08:22"))
    assert [post.body["kind"] for post in world.alarm.posts[1:]] == ["alert", "resolved"]


def test_a_second_rejected_file_is_news_and_does_not_end_the_first(world):
    for time in ("08:15", "09:15"):
        world.drop(f"bad-{time[:2]}.csv", "nonsense\n")
        run(world, time)
    assert [post.body["kind"] for post in world.alarm.posts] == ["alert", "alert"]
    shutil.rmtree("inbox/rejected")
    assert [bool(event["ended_at"]) for event in world.look(when("09:20"))] == [True, True]


def test_a_run_for_one_site_neither_ends_nor_answers_for_anothers_problem(unplanned):
    world = unplanned
    write_config([{"name": "a"}, {"name": "b"}])
    world.look("2024-10-28 15:31")
    only_a = LiveRun(load_settings(overrides={"site": "a"}), world.clock, whole=world.settings)
    only_a.alert({("a", "bid"): "", ("a", "settle"): ""}, [].append)
    assert [body["site"] for body in said(world, "no_run")] == ["a", "b"]
    assert [body["site"] for body in said(world, "no_run", "resolved")] == ["a"]
    assert only_a.state == "Completed"


def test_a_failed_export_outlasts_hourly_runs_and_is_no_live_use(unplanned):
    world = unplanned
    record_steps(world.store, {("", "export"): "The bucket is full."}, when("2024-10-28 15:30"))
    check_replay(world.store, when("2024-10-28 16:00"))
    for time in ("2024-10-28 15:35", "2024-10-28 15:40"):
        run(world, time)
    assert world.read(HEARTBEATS, step="export")["error"].item() == "The bucket is full."
    assert world.alerted() == ["export_failed"]
    record_steps(world.store, {("", "export"): ""}, world.clock.now())
    assert not world.problems()


def test_the_heartbeat_goes_only_after_an_hourly_run_with_no_problem(world, monkeypatch):
    with Hook(world.clock.now) as monitor:
        monkeypatch.setenv("EVAGG_HEARTBEAT_URL", monitor.url)

        def pings(time):
            before = len(monitor.pings)
            return run(world, time), len(monitor.pings) - before

        assert pings("08:15")[1] == 1
        world.pjm.is_down = True
        assert pings("09:15")[1] == 0
        world.pjm.is_down = False
        assert pings("11:15")[1] == 0  # the gate of 11:00 was missed
        monitor.status = 404
        outcome, count = pings("12:15")
        assert (count, outcome.state) == (1, "Completed")
        assert outcome.notes == ["The heartbeat's monitor answered 404. Check it, and heartbeat_url."]
        assert SECRET not in repr(world.settings)
        world.hour("2024-10-29 15:15")
        before = len(monitor.pings)
        assert (world.plan("2024-10-29 16:00").state, len(monitor.pings)) == ("Completed", before)


def test_prefect_is_told_the_runs_state_and_the_event_and_a_caller_still_gets_the_rows(
    world, prefect_server, monkeypatch
):
    monkeypatch.setattr("flows.hourly.begin", lambda *_: LiveRun(world.settings, world.clock))
    since = datetime.now(UTC) - timedelta(seconds=1)
    world.clock.set(when("09:15"))
    state = hourly(return_state=True)
    assert (state.name, state.is_completed(), "09:00 EDT" in state.message) == ("MissedBid", True, True)
    world.pjm.is_down = True
    world.clock.set(when("10:15"))
    assert [row["hour_utc"] for row in hourly()["bids"]] == ["2024-10-29T15:00:00Z"]

    wanted = {"evagg.problem.started", "prefect.flow-run.MissedBid", "prefect.flow-run.Degraded"}
    asked = {"filter": {"occurred": {"since": since.isoformat()}, "event": {"name": list(wanted)}}}
    with get_client(sync_client=True) as client:
        for _ in range(600):
            events = client.request("POST", "/events/filter", json=asked).json()["events"]
            if len(events) >= 4:
                break
            sleep(0.1)
    assert {event["event"] for event in events} == wanted
    assert {event["resource"].get("evagg.problem") for event in events} == {
        None,
        "missed_gate",
        "fetch_failed",
    }


def test_the_metrics_parse_and_say_what_the_json_does(unplanned, evagg):
    world, site = unplanned, 'lot "a"\\\né'
    write_config([{"name": site}])
    world.plan("2024-10-28 16:00")
    run(world, "09:15")
    run(world, "11:15")
    with time_machine.travel(when("11:20"), tick=False):
        metrics, as_json = (evagg("status", "--format", each) for each in ("prometheus", "json"))
        assert as_json.stdout == evagg("status", "--json").stdout
        assert evagg("status", "--json", "--format", "prometheus").returncode == 2
    assert metrics.returncode == as_json.returncode == 1
    samples = {
        (sample.name, *sorted(sample.labels.values())): sample.value
        for family in text_string_to_metric_families(metrics.stdout)
        for sample in family.samples
    }
    (own,) = json.loads(as_json.stdout)["sites"]
    assert samples["evagg_needs_attention",] == 1
    assert samples["evagg_problems", "critical", site, "missed_gate"] == 2
    assert samples["evagg_last_run_timestamp_seconds", site] == when("11:15").timestamp()
    assert samples["evagg_offer_watts", site] == own["last_bid"]["regulation_mw"] * 1e6
    assert samples["evagg_score_ratio", site] == own["rolling_score"]
    assert samples["evagg_series_age_seconds", "", "mileage_ratio"] == pytest.approx(
        (28 * 24 + 11 + 1 / 3) * 3600, abs=20
    )
    assert ("evagg_series_age_seconds", "", "signal_up") not in samples


def test_the_runbook_marks_the_critical_problems():
    rows = re.findall(r"^\| (`.*?`) \| critical \|", (ROOT / "docs" / "runbook.md").read_text(), re.MULTILINE)
    assert sorted(re.findall(r"`(\w+)`", " ".join(rows))) == sorted(get_args(Critical))
