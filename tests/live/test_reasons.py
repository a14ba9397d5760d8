"""A live run tells its reasons, and `explain` says what it can of a decision that has none."""

import json
import logging

from prefect import flow, get_client

from evagg_core.live.run import LiveRun
from tasks import live
from tasks.artifacts import publish
from tests.live.world import at


def test_the_log_and_the_artifact_have_the_lines_of_explain(world, prefect_server, evagg, caplog):
    @flow
    def bid_and_publish():
        run = LiveRun(world.settings, world.clock)
        publish(run, "bid", live.bid(run, "default"))

    world.clock.set(at("2024-10-29 08:15"))
    with caplog.at_level(logging.INFO, "prefect.task_runs"):
        run_id = bid_and_publish(return_state=True).state_details.flow_run_id
    (told,) = json.loads(evagg("explain", "2024-10-29T09:00", "--json").stdout)
    assert told["explanation"]["bounds"]
    assert "default: " + "\n".join(told["lines"]) in caplog.messages
    with get_client(sync_client=True) as client:
        (shown,) = (each.data for each in client.read_artifacts() if each.flow_run_id == run_id)
    assert shown.replace("\\", "").endswith("".join(f"\n- {line}" for line in told["lines"]))
    assert r"\$" in shown


def test_a_dry_run_leaves_the_live_artifact_alone(unplanned, prefect_server, evagg):
    assert evagg("plan", "--dry-run", "--now", "2024-10-28T16:00").returncode == 0
    with get_client(sync_client=True) as client:
        latest = max(client.read_artifacts(), key=lambda each: each.created)
    assert latest.key.startswith("replayed-plan-default")


def test_a_missed_gate_and_an_hour_that_is_still_to_come(world, evagg):
    world.look("2024-10-29 08:30")
    assert "was not bid: no run before the gate" in evagg("explain", "2024-10-29T09:00").stdout
    assert "no run has reached it yet" in evagg("explain", "2024-10-29T11:00").stdout


def test_decisions_of_the_first_release(old, evagg):
    day, hour = (evagg("explain", when).stdout for when in ("2024-10-29", "2024-10-29T09:00"))
    assert "in rewards: a profit of" in day
    assert "MW of regulation" in hour
    assert "Outcome (provisional)" in hour
    assert all("No further reasons were stored" in told for told in (day, hour))
