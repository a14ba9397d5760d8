"""An installed wheel, a real Prefect server, two workers and the docs' automations, with no terminal."""

import os
import subprocess
import sys
import sysconfig
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from evagg_core.store.tables.decisions import BIDS, PLANS
from tests.conftest import ROOT
from tests.live.reports import award, drop, when
from tests.live.served import Served, ShiftedClock, free_port, is_listening, own_variables
from tests.live.world import Hook

PASSWORD = "me:made-up"
# The docs' blocks are made, which checks their arguments. A block that posts to loopback is saved for each.
ON_LOOPBACK = """
from prefect.blocks import notifications

def on_loopback(kind):
    def make(**arguments):
        kind(**arguments)
        body = dict(kind=kind.__name__, text="{{body}}")
        key = {"Idempotency-Key": ""}
        return notifications.CustomWebhookNotificationBlock(name="test", url=URL, json_data=body, headers=key)
    return make

SlackWebhook, PagerDutyWebHook = map(on_loopback, (SlackWebhook, PagerDutyWebHook))
"""


def install_wheel(folder):
    """Return the `bin` of a new environment, which has the wheel and borrows only this one's libraries."""
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "venv"], check=True)
    wheel, python = next(folder.glob("*.whl")), folder / "venv/bin/python"
    subprocess.run([*pip, "--python", python, "install", "--no-deps", wheel], check=True)
    next(folder.glob("venv/lib/*/site-packages")).joinpath("libraries.pth").write_text(
        sysconfig.get_path("purelib")
    )
    return python.parent


def automations(url):
    script = (ROOT / "docs/operations.md").read_text().split("```python")[1].partition("```")[0]
    imports, mark, rest = script.partition("\ndef notify")
    return f"{imports}\nURL = {url!r}\n{ON_LOOPBACK}{mark}{rest}"


class OwnServer(Served):
    password = PASSWORD


@pytest.mark.slow
def test_two_workers_plan_bid_relay_an_award_and_page_for_a_missed_gate(unplanned, tmp_path_factory):
    world, programs = unplanned, install_wheel(tmp_path_factory.mktemp("wheel"))
    world.pjm.clock = clock = ShiftedClock(when("2024-10-28 15:50"))
    port, log = free_port(), Path("all.log").absolute()
    variables = own_variables() | clock.variables
    variables |= {
        "PYTHONPATH": variables["PYTHONPATH"].split(os.pathsep)[0],  # the clock, and not the checkout
        "EVAGG_CONFIG": str(Path("evagg.toml").absolute()),
        "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
        "PREFECT_API_AUTH_STRING": PASSWORD,
        "PREFECT_SERVER_API_AUTH_STRING": PASSWORD,
        "PREFECT_SERVER_UI_ENABLED": "false",
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "3",
        "PREFECT_WORKER_QUERY_SECONDS": "2",
    }

    def run(program, *arguments):
        command = [programs / program, *arguments]
        done = subprocess.run(
            command, env=variables, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def start(*arguments):
        command, output = (
            [programs / "python", "-m", "prefect", *arguments],
            stack.enter_context(log.open("a")),
        )
        process = subprocess.Popen(
            command, env=variables, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
        stack.callback(end, process)
        return process

    def end(process):
        """A worker's runs have process groups of their own, and go with it as if its machine had died."""
        for each in [process, *psutil.Process(process.pid).children(True)] if process.poll() is None else ():
            with suppress(psutil.NoSuchProcess):
                each.kill()
        process.wait()

    def states(flow):
        return [each["state_name"] for each in server.read("flow_runs") if each["name"].startswith(flow)]

    def bids():
        """Delivery is at least once, and here two runs may post the same message."""
        return list({body["id"]: body for body in world.hook.accepted("bid")}.values())

    with ExitStack() as stack:
        pages = stack.enter_context(Hook(clock.now))
        world.hook.now = clock.now
        assert run("python", "-c", "import flows; print(flows.__file__)").startswith(str(programs.parent))
        server = OwnServer(start("server", "start", "--port", str(port)), port, log)
        server.wait_until(lambda: is_listening(port))
        run("evagg", "deploy")
        run("python", "-c", automations(pages.url))
        workers = [start("worker", "start", "--pool", "evagg", "--name", name) for name in ("one", "two")]
        server.wait_until(lambda: states("hourly") == states("ingest") == ["Completed"])

        clock.set(when("2024-10-28 16:00"))
        server.wait_until(lambda: states("day-ahead") == ["Completed"])
        assert list(world.read(PLANS)["is_active"]) == [True]

        # The night's runs are now a backlog, and one of them bids in place of the 08:15 run.
        clock.set(when("08:15"))
        server.wait_until(bids)
        server.wait_until(lambda: "Running" not in states("hourly"))
        (offer,) = bids()
        assert offer["regulation_mw"] > 0

        end(workers[0])  # the other takes every run from here
        clock.set(when("08:31"))
        drop(world, [award("09:00", "10:00", offer["regulation_mw"] / 2)])
        server.wait_until(lambda: len(bids()) == 2)
        relayed = world.hook.posts[-1]
        print(f"An award filed at 08:31 was relayed after {relayed.at - when('08:31')}.")
        assert (relayed.body["revision"], relayed.body["regulation_mw"]) == (2, offer["regulation_mw"] / 2)
        assert relayed.at < when("09:00")

        def told(kind):
            return [body["text"] for body in pages.accepted(kind) if "missed_gate" in body["text"]]

        clock.set(when("09:26"))
        server.wait_until(lambda: told("PagerDutyWebHook") and told("SlackWebhook"))
        server.wait_until(lambda: "MissedBid" in states("hourly"))
        assert "2024-10-29 10:00 EDT" in told("PagerDutyWebHook")[0]
        assert list(world.read(BIDS)["status"]) == ["bid", "not_bid"]
        assert len({post.key for post in world.hook.posts}) == 3  # the notice, the bid and its award
        assert {each["name"] for each in server.read("work_pools/evagg/workers")} == {"one", "two"}
