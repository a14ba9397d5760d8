"""`evagg serve`, with the Prefect server that it starts."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from datetime import UTC, date, datetime
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import cloudpickle
import pytest

from evagg_cli import serve
from evagg_cli.prefect_session import join_store_server, store_server
from evagg_core.errors import EvaggError, InputError
from evagg_core.settings import load_settings
from evagg_core.store.tables.decisions import BIDS, PLANS
from evagg_core.store.tables.operations import ALERTS, HEARTBEATS
from flows.schedules import schedules
from tests.data_miner import KEY
from tests.live.served import (
    EVAGG,
    ShiftedClock,
    is_listening,
    own_variables,
    serving,
    write_shadowing_modules,
)
from tests.live.world import SECRET, at, write_config
from tests.report.browser import chromium
from tests.support import car, fleet_file, fleet_of

SITE = "<b>lot</b> {a}"


def plan_an_afternoon(world):
    """Leave Tuesday active from 15:00 to 18:00 with two hours bid, and return a clock at 15:35."""
    fleet = fleet_file(fleet_of(*(car(f"car-{n}", arrive=15, leave=18) for n in range(6))), "late.csv")
    write_config([{"name": SITE}], first_hour=15, last_hour=17, fleet=str(fleet))
    world.plan("2024-10-28 16:00")
    world.hour("2024-10-29 14:15")
    world.hour("2024-10-29 15:15")
    world.pjm.clock = clock = ShiftedClock(at("2024-10-29 15:35"))
    return clock


def server_of(store):
    with patch.dict(os.environ, EVAGG_STORE=str(store)):
        return os.environ["PREFECT_API_URL"] if join_store_server() else None


def check_access(served, store):
    assert [served.ask("flow_runs", wrong).status_code for wrong in (None, "admin:admin")] == [401, 401]
    assert served.password_file.stat().st_mode & 0o777 == 0o600
    for origin, allowed in ((served.url, served.url), ("https://example.com", None)):
        reply = served.ask("flow_runs", served.password, Origin=origin)
        assert reply.headers.get("Access-Control-Allow-Origin") == allowed
    # A temporary server opens this database, with no password if a Python caller starts it.
    assert not Path("prefect/prefect.db").exists()
    assert server_of(store.root) == f"{served.url}/api"
    assert server_of(Path(shutil.copytree(store.root / ".locks", "copy/.locks")).parent) is None


def check_a_command_joins_in(served, clock):
    before = {run["id"] for run in served.read("flow_runs")}
    variables = own_variables() | clock.variables | {"PREFECT_HOME": str(Path("another-home").absolute())}
    done = subprocess.run([EVAGG, "plan"], env=variables, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    (own,) = (run for run in served.read("flow_runs") if run["id"] not in before and not run["deployment_id"])
    assert own["state_type"] == "COMPLETED"


@pytest.mark.slow
def test_scheduled_runs_store_a_plan_and_a_bid(unplanned, evagg):
    world = unplanned
    clock = plan_an_afternoon(world)
    write_shadowing_modules()
    with serving(clock) as served:
        check_access(served, world.store)
        served.wait_for_runs("ingest 2024-10-29 15:", "hourly 2024-10-29 15:15 EDT")  # these catch up
        assert (len(world.read(PLANS)), len(world.read(BIDS))) == (1, 2)
        second = evagg("serve")
        assert (second.returncode, "Another `evagg serve`" in second.stderr) == (2, True)

        served.wait_until(lambda: sum(run["auto_scheduled"] for run in served.read("flow_runs")) >= 9)
        clock.set(at("2024-10-29 16:00"))
        (planning,) = served.wait_for_runs("day-ahead 2024-10-29 16:00 EDT")
        assert list(world.read(PLANS)["operating_day"]) == [date(2024, 10, 29), date(2024, 10, 30)]
        clock.set(at("2024-10-29 16:15"))
        (bidding,) = served.wait_for_runs("hourly 2024-10-29 16:15 EDT")
        assert planning["auto_scheduled"]
        assert bidding["auto_scheduled"]
        bid = world.read(BIDS).iloc[-1]
        assert (bid["hour_utc"], bid["status"]) == (at("2024-10-29 17:00"), "bid")
        assert [post.body["kind"] for post in world.hook.posts[-2:]] == ["notice", "bid"]

        steps = {"fetch prices", "read the inbox", "thin old readings", "alert"}
        steps |= {f"{step} {SITE}" for step in ("plan", "bid", "send", "settle")}
        served.wait_until(lambda: {task["name"] for task in served.read("task_runs")} == steps)
        shown = {
            each["key"].partition("-")[0]: each["data"]
            for each in served.read("artifacts")
            if each["flow_run_id"] in (planning["id"], bidding["id"])
        }
        as_text = r"| \<b\>lot\<\/b\> \{a\} |"
        assert f"{as_text} 2024-10-30 |" in shown["plan"]
        assert f"{as_text} 2024-10-29T21:00:00Z |" in shown["bid"]
        assert f"{as_text} 2024-10-29T19:00:00Z | provisional |" in shown["settlements"]
        check_a_command_joins_in(served, clock)
        told = json.dumps([served.read(kind) for kind in ("deployments", "flow_runs", "logs")])

        assert served.stop() == 0
        assert not is_listening(served.port)
    assert not [
        secret for secret in (KEY, SECRET, served.password) if secret in told + served.log.read_text()
    ]
    assert "Traceback" not in served.log.read_text()


@pytest.mark.slow
def test_after_a_kill_the_server_ends_too_and_a_restart_catches_up_with_one_run(unplanned):
    world = unplanned
    clock = plan_an_afternoon(world)
    with serving(clock) as served:
        served.wait_for_runs("ingest", "hourly")
        served.wait_until(lambda: sum(run["auto_scheduled"] for run in served.read("flow_runs")) >= 9)
        password = served.password
        served.process.kill()
        served.wait_until(lambda: not is_listening(served.port), may_have_ended=True)
    assert server_of(world.store.root) is None
    clock.set(at("2024-10-29 19:40"))
    with serving(clock) as served:
        assert served.password == password
        served.wait_for_runs("ingest 2024-10-29 19:4", "hourly 2024-10-29 19:15 EDT")
        assert len([run for run in served.read("flow_runs") if run["start_time"]]) == 4
        assert served.stop() == 0
    assert list(world.read(BIDS)["status"]) == ["bid", "bid", "not_bid"]
    assert list(world.read(PLANS)["operating_day"]) == [date(2024, 10, 29), date(2024, 10, 30)]
    assert "missed_gate" in world.alerted()


@pytest.mark.slow
def test_it_uses_the_server_in_prefect_api_url_and_stops_on_ctrl_c(unplanned, prefect_server):
    with serving(ShiftedClock(datetime.now(UTC)), os.environ["PREFECT_API_URL"]) as served:
        served.wait_until(lambda: len(unplanned.read(HEARTBEATS, step="settle")))
        assert not is_listening(served.port)
        os.killpg(served.process.pid, signal.SIGINT)
        assert served.process.wait() == 0
    assert "Using the server in PREFECT_API_URL" in served.log.read_text()


@pytest.mark.slow
def test_the_ui_opens_with_the_operators_own_password(unplanned, monkeypatch):
    monkeypatch.setenv("PREFECT_SERVER_API_AUTH_STRING", "me:my own")
    clock = plan_an_afternoon(unplanned)
    write_shadowing_modules()
    with serving(clock) as served, chromium() as browser:
        assert "its password is in PREFECT_SERVER_API_AUTH_STRING" in served.log.read_text()
        served.wait_until(lambda: served.ask("flow_runs", "me:my own").text.count('"Completed"') >= 4)
        page = browser.new_page()
        page.route(lambda url: not url.startswith(served.url), lambda route: route.abort())
        page.clock.set_system_time(clock.now())  # the UI lists only recent runs
        page.goto(served.url)
        page.fill("input[type=password]", "me:my own")
        page.keyboard.press("Enter")
        page.get_by_role("link", name="Runs", exact=True).click()
        page.get_by_text("hourly 2024-10-29 15:15 EDT").first.wait_for()
        page.screenshot(path="ui.png")

        variables = own_variables() | {"PREFECT_API_URL": f"{served.url}/api"}
        refused = subprocess.run([EVAGG, "hour"], env=variables, capture_output=True, text=True)
        assert (refused.returncode, "PREFECT_API_AUTH_STRING" in refused.stderr) == (2, True)
        assert served.stop() == 0


@pytest.mark.slow
def test_a_run_that_hangs_is_ended_and_shown_as_crashed(unplanned):
    with serving(ShiftedClock(at("2024-10-28 16:13"))) as served:
        os.mkfifo("silent")
        Path("silent").replace("evagg.toml")  # reading it blocks, like a lost network disk

        def crashed():
            return [run["name"] for run in served.read("flow_runs") if run["state_type"] == "CRASHED"]

        served.wait_until(crashed)
        assert crashed() == ["hourly 2024-10-28 15:15 EDT"]
        assert any("as the next is due" in log["message"] for log in served.read("logs"))
        assert "in run_settings" in served.log.read_text()
        assert served.stop() == 0  # with the ingest run still blocked


def test_a_password_that_prefect_cannot_check_is_refused_unseen(store, monkeypatch):
    monkeypatch.setenv("PREFECT_SERVER_API_AUTH_STRING", "me:pässword")
    with pytest.raises(InputError, match="ASCII") as caught, store_server(store.root, "name", 0):
        pass
    assert "pässword" not in str(caught.value)


def test_it_alerts_on_runs_that_never_happen_and_ends_with_its_server(unplanned, monkeypatch):
    monkeypatch.setattr(serve, "_CHECK_EVERY_S", 0.05)
    monkeypatch.setattr(serve, "_WATCH_S", 0.05)
    told_to_stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: told_to_stop.set())
    server = subprocess.Popen([sys.executable, "-c", "import sys; sys.stdin.read()"], stdin=subprocess.PIPE)

    def serve_until_stopped():
        with serve._watched(None, server):
            for _ in range(1200):
                if len(unplanned.read(ALERTS)) == 3 or told_to_stop.wait(0.05):
                    break
            assert not told_to_stop.is_set()
            server.communicate()
            assert told_to_stop.wait(60)

    with pytest.raises(EvaggError, match="The Prefect server stopped"):
        serve_until_stopped()
    assert told_to_stop.is_set()
    assert unplanned.alerted() == ["no_run", "old_prices", "ingest_behind"]


@pytest.mark.parametrize("name", ["ingest", "day_ahead", "hourly"])
def test_a_flow_survives_the_pickling_that_sends_it_to_its_process(name):
    flow = getattr(import_module(f"flows.{name}"), name)
    assert cloudpickle.loads(cloudpickle.dumps(flow)).parameters == flow.parameters


def test_a_port_in_use_exits_2(evagg, monkeypatch):
    monkeypatch.setenv("PJM_API_KEY", KEY)
    monkeypatch.delenv("PREFECT_API_URL", raising=False)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = evagg("serve", "--port", taken.getsockname()[1])
    assert (result.returncode, "Choose another --port" in result.stderr) == (2, True)


def test_each_gate_has_its_own_hourly_schedule():
    write_config([{"name": "a"}, {"name": "b", "gate_minutes": 65}, {"name": "c"}])
    (hourly,) = (own for flow, own in schedules(load_settings()).items() if flow.name == "hourly")
    assert [(each.cron, each.timezone, each.parameters["overrides"]["site"]) for each in hourly] == [
        ("15 * * * *", "UTC", ["a", "c"]),
        ("45 * * * *", "UTC", ["b"]),
    ]
