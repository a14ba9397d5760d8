"""The same rows come out of one process, several, or a Dask cluster that loses a worker."""

import os
import signal
import subprocess
import sys
import time
from contextlib import chdir, suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

from evagg_core.stays.generate import generate_fleet
from evagg_core.store.tables.decisions import BIDS, FORECASTS, PLANS, SET_POINTS
from evagg_core.store.tables.results import CAR_HOURS, DAYS, DEPARTURES, SETTLEMENTS
from tests.conftest import ROOT
from tests.live.served import EVAGG, own_variables, write_shadowing_modules
from tests.support import NODE, fleet_file

pytestmark = pytest.mark.slow

PERIOD = ("--from", "2018-03-28", "--to", "2018-04-03")
NAMES = ("north", "south", "a/b")


@pytest.fixture
def local_run(evagg, market_store, prefect_server):
    text = f"node = '{NODE}'\npolicy = 'paper'\nfixed_reward_usd = 0\n"
    for seed, name in enumerate(NAMES):
        cars = fleet_file(generate_fleet(20, seed=seed), f"{seed}.csv")
        text += f"[[sites]]\nname = '{name}'\nfleet = '{cars.name}'\n"
    Path("evagg.toml").write_text(text)
    assert evagg("backtest", *PERIOD, "--run", "local", "--workers", 1).returncode == 0


def assert_same_as_local(store, run):
    assert len(store.read(DAYS, run=run)) == 5 * len(NAMES)
    for table in (PLANS, FORECASTS, BIDS, SET_POINTS, SETTLEMENTS, CAR_HOURS, DEPARTURES, DAYS):
        theirs, ours = (store.read(table, run=name, with_superseded=True) for name in (run, "local"))
        pd.testing.assert_frame_equal(theirs.drop(columns="run"), ours.drop(columns="run"), check_exact=True)


def test_two_local_processes(evagg, market_store, local_run):
    assert evagg("backtest", *PERIOD, "--run", "two", "--workers", 2).returncode == 0
    assert_same_as_local(market_store, "two")


def test_a_dask_cluster_whose_worker_is_killed_midway(market_store, local_run):
    shape = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**shape) as cluster, Client(cluster, set_as_default=False) as client:
        pids = client.run(os.getpid)
        command = [sys.executable, "-m", "evagg_cli", "backtest", *PERIOD, "--run", "dask"]
        with subprocess.Popen(
            command, env=os.environ | {"EVAGG_DASK_ADDRESS": cluster.scheduler_address}
        ) as run:
            while run.poll() is None and market_store.read(DAYS, run="dask").empty:
                time.sleep(0.05)
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            os.kill(pids[busy[0]], signal.SIGKILL)
            assert len(market_store.read(DAYS, run="dask")) < 5 * len(NAMES)
            assert run.wait(timeout=300) == 0
    assert_same_as_local(market_store, "dask")


@pytest.mark.parametrize("is_dask", [False, True])
def test_workers_of_a_command_with_no_server(market_store, local_run, is_dask):
    write_shadowing_modules()
    command = [EVAGG, "backtest", *PERIOD, "--run", "own", "--workers", "2"]
    shape = {"n_workers": int(is_dask), "host": "127.0.0.1", "dashboard_address": None}
    with chdir(ROOT), LocalCluster(**shape) as cluster:
        variables = own_variables() | {"EVAGG_DASK_ADDRESS": cluster.scheduler_address * is_dask}
        variables["PREFECT_HOME"] = str(market_store.root.with_name("prefect"))
        done = subprocess.run(command, cwd=market_store.root.parent, env=variables, capture_output=True)
    assert (done.returncode, b"Traceback" in done.stderr) == (0, False), done.stderr.decode()
    assert not Path("prefect/prefect.db").exists()
    assert_same_as_local(market_store, "own")


STUCK_IN_A_MESSAGE = """
import multiprocessing, sys, threading, time
from multiprocessing.connection import Connection

def send_bytes(*arguments, send=Connection.send_bytes):
    if multiprocessing.parent_process() and threading.current_thread().name == "QueueFeederThread":
        print("Holding the queue's lock", file=sys.stderr, flush=True)
        time.sleep(600)
    send(*arguments)

Connection.send_bytes = send_bytes
"""


@pytest.mark.parametrize("moment", ["Executing task", "Holding the queue's lock", "Backtest: "])
def test_ctrl_c_ends_the_workers(market_store, tmp_path, prefect_server, moment):
    period = ["--from", "2018-03-12", "--to", "2018-04-03", "--node", NODE, "--workers", "2"]
    variables = own_variables() | {"PREFECT_LOGGING_LOGGERS_PREFECT_TASK_RUNS_LEVEL": "DEBUG"}
    if moment != "Backtest: ":
        variables["PREFECT_API_URL"] = os.environ["PREFECT_API_URL"]
    if moment in STUCK_IN_A_MESSAGE:
        (tmp_path / "sitecustomize.py").write_text(STUCK_IN_A_MESSAGE)
        variables["PYTHONPATH"] += os.pathsep + str(tmp_path)
    options = {"env": variables, "stderr": subprocess.PIPE, "text": True, "process_group": 0}
    with psutil.Popen([EVAGG, "backtest", *period], **options) as run:
        assert any(moment in line for line in run.stderr)
        family = run.children(recursive=True)
        os.killpg(run.pid, signal.SIGINT)
        try:
            assert "Traceback" not in run.communicate(timeout=120)[1]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)
    assert run.returncode == 130
    assert not [each for each in psutil.wait_procs(family, 5)[1] if each.status() != psutil.STATUS_ZOMBIE]
