"""A scheduled run ends before the next is due, whatever blocks it. Other runs take as long as they need."""

import faulthandler
import subprocess
import sys
from contextlib import suppress
from datetime import timedelta

import pytest

from evagg_core import InputError
from flows.backtest import backtest
from flows.day_ahead import day_ahead
from flows.hourly import hourly
from flows.ingest import ingest
from tasks.time_limit import time_left
from tests.live.test_deployment_runs import run_deployed
from tests.live.world import at

BLOCKED_RUN = """
import threading
from datetime import timedelta
from prefect import flow, get_client, task
from prefect.flow_engine import run_flow
from tasks import time_limit

time_limit.time_left, time_limit._TO_LOG_S = lambda *_: timedelta(seconds=3), 2.5

@task
def wait_for_ever():
    threading.Event().wait()

@flow
def blocked():
    time_limit.end_before_next_run()
    wait_for_ever.submit().result()

with get_client(sync_client=True) as client:
    deployment = client.create_deployment(client.create_flow(blocked), name="blocked")
    run_flow(blocked, flow_run=client.create_flow_run_from_deployment(deployment))
"""


def test_a_blocked_run_is_ended_and_says_why(prefect_server):
    done = subprocess.run([sys.executable, "-c", BLOCKED_RUN], capture_output=True, text=True, timeout=300)
    assert done.returncode == 1
    assert "as the next is due" in done.stderr
    assert "Timeout (0:00:03)" in done.stderr


@pytest.mark.parametrize(("late_minutes", "left_minutes"), [(-5, 59), (0, 59), (20, 39), (59, 2), (130, 49)])
def test_a_late_run_has_only_the_rest_of_the_hour(late_minutes, left_minutes):
    due_at = at("2024-10-29 08:15")
    assert time_left(due_at, due_at + timedelta(minutes=late_minutes)) == timedelta(minutes=left_minutes)


def test_only_scheduled_work_is_limited(prefect_server, monkeypatch):
    limits_s = []
    monkeypatch.setattr(faulthandler, "dump_traceback_later", lambda limit_s, **_: limits_s.append(limit_s))

    def is_limited(run, *flow, **parameters):
        limits_s.clear()
        with suppress(InputError):
            run(*flow, config="absent.toml", **parameters)
        return bool(limits_s)

    days = {"first_day": "2024-10-01", "last_day": "2024-10-02"}
    assert all(is_limited(run_deployed, flow) for flow in (ingest, day_ahead, hourly))
    assert not any(is_limited(run_deployed, flow, **days) for flow in (ingest, backtest))
    assert not is_limited(hourly)
