import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from tests.live.served import own_variables, write_shadowing_modules

FLOW_WITH_A_BACKLOG = """
from evagg_cli.prefect_session import connect_prefect

connect_prefect()
from prefect import flow
from prefect.events import emit_event

@flow
def chatty():
    for _ in range(300):
        emit_event(event="test.event", resource={"prefect.resource.id": "test"})

chatty()
"""


def test_events_still_queued_at_exit_print_nothing(prefect_server):
    done = subprocess.run([sys.executable, "-c", FLOW_WITH_A_BACKLOG], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


ON_A_TEMPORARY_SERVER = """
import atexit, psutil, requests, threading
from evagg_cli.prefect_session import connect_prefect

atexit.register(lambda: print(psutil.Process().children()))  # registered first, so it runs last
connect_prefect()
from prefect import flow, get_client, get_run_logger
from prefect.settings import PREFECT_API_URL

flow(lambda: get_run_logger().warning("It ran."))()
(thread := threading.Thread(target=lambda: get_client(sync_client=True).hello())).start()
thread.join()
print(requests.post(f"{PREFECT_API_URL.value()}/deployments/filter").status_code)
"""


@pytest.mark.slow
def test_a_temporary_server_has_a_password_and_ends_with_the_command():
    command = [sys.executable, "-c", ON_A_TEMPORARY_SERVER]
    done = subprocess.run(command, env=own_variables(), capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["401", "[]"]), done.stderr
    with closing(sqlite3.connect("prefect/prefect.db")) as database:
        assert ("It ran.",) in database.execute("select message from log").fetchall()


def test_bad_input_leaves_no_server_and_no_database(evagg, monkeypatch):
    monkeypatch.delenv("PREFECT_API_URL", raising=False)
    monkeypatch.setenv("PREFECT_HOME", "prefect")
    before = psutil.Process().children()
    assert evagg("hour", "--now", "soon").returncode == 2
    assert psutil.Process().children() == before
    assert not Path("prefect/prefect.db").exists()


def test_python_m_takes_no_module_from_the_working_folder():
    write_shadowing_modules()
    done = subprocess.run([sys.executable, "-m", "evagg_cli", "hour", "--now", "soon"], capture_output=True)
    assert (done.returncode, b"--now" in done.stderr) == (2, True), done.stderr
