"""Ingest as whole processes: the command, its flow, kills, and two at once."""

import os
import random
import subprocess
import sys
import time
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import pandas as pd
import pytest

from evagg_core.pjm.ingest import backfill
from evagg_core.settings import load_settings
from evagg_core.store import Store
from evagg_core.store.tables.market import FETCHES, IMPORTS, NODES, OBSERVATIONS
from tests.data_miner import KEY
from tests.pjm.made_up import ZONES, fill, held

FIRST, LAST = "2018-09-20", "2019-01-10"
BACKFILL = f"""
import sys
from datetime import date
from evagg_core.pjm.ingest import Store, backfill
from evagg_core.settings import load_settings
settings = load_settings(None, {{"store": sys.argv[1]}})
days = map(date.fromisoformat, {(FIRST, LAST)})
sys.exit(len(backfill(Store(settings.store), settings, {list(ZONES)}, *days).failures))
"""


@pytest.fixture
def pjm(pjm, monkeypatch):
    """Other processes run on the real clock."""
    pjm.clock = pjm.per_minute = None
    monkeypatch.setenv("EVAGG_PJM_REQUESTS_PER_MINUTE", "6000")
    return pjm


@pytest.fixture
def expected(pjm, tmp_path):
    fill(pjm, FIRST, LAST)
    store = Store(tmp_path / "expected")
    backfill(store, load_settings(), list(ZONES), date.fromisoformat(FIRST), date.fromisoformat(LAST))
    assert len(store.read(OBSERVATIONS)) == (113 * 24 + 1) * 7
    return store


def start(store):
    return subprocess.Popen([sys.executable, "-c", BACKFILL, store.root])


def assert_same(store, expected):
    for table in (OBSERVATIONS, NODES, FETCHES):
        ours, theirs = (s.read(table, with_superseded=True) for s in (store, expected))
        pd.testing.assert_frame_equal(
            *(rows.drop(columns="fetched_at", errors="ignore") for rows in (ours, theirs))
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(13))
def test_killed_at_random_and_rerun_it_ends_the_same(pjm, store, expected, seed):
    chance = random.Random(seed)
    for _ in range(3):
        process, awaited = start(store), len(pjm.requests) + chance.randint(1, 3)
        while len(pjm.requests) < awaited and process.poll() is None:
            time.sleep(0.005)
        time.sleep(chance.uniform(0, 0.25))
        process.kill()
        process.wait()
    assert start(store).wait() == 0
    assert_same(store, expected)


@pytest.mark.slow
def test_two_at_once_end_the_same_and_share_the_work(pjm, store, expected):
    alone = len(pjm.requests)
    pjm.requests.clear()
    processes = [start(store), start(store)]
    assert [process.wait() for process in processes] == [0, 0]
    assert_same(store, expected)
    assert len(pjm.requests) <= alone + 1  # each may look up the nodes


def test_the_command_backfills_reports_and_keeps_the_key_to_itself(evagg, pjm, store, prefect_server, caplog):
    from prefect.client.orchestration import get_client

    fill(pjm, "2018-05-01", "2018-05-02")
    command = ("ingest", "--from", "2018-05-01", "--to", "2018-05-02", "--node", "PJM-RTO", "--node", "7001")
    pjm.faults.extend([None, (400, {"errors": [{"message": f"No, {KEY}."}]}, {})])

    failed, resumed = evagg(*command), evagg(*command)

    assert (failed.returncode, resumed.returncode) == (1, 0)
    assert "da_hrl_lmps, 2018-05-01 to 2018-05-02 was not fetched. PJM answered 400" in failed.stderr
    assert "Fetching rt_hrl_lmps" in failed.stderr
    assert "da_lmp EASTVALE 0 0 0 48 2018-05-01 00:00 EDT" in " ".join(failed.stdout.split())
    assert "da_lmp EASTVALE 48 0 0 0" in " ".join(resumed.stdout.split())
    with get_client(sync_client=True) as client:
        runs = [run.model_dump_json() for run in (*client.read_flow_runs(), *client.read_task_runs())]
        flow_runs = {str(run.id) for run in client.read_flow_runs()}
    assert len(made_by := set(store.read(IMPORTS)["flow_run_id"])) == 2
    assert made_by <= flow_runs
    assert any("was not fetched" in run for run in runs)
    assert KEY not in "".join(
        [*runs, caplog.text, failed.stdout, failed.stderr, resumed.stdout, resumed.stderr]
    )
    files = [path for root in (store.root, Path(os.environ["PREFECT_HOME"])) for path in root.rglob("*")]
    assert not any(KEY.encode() in path.read_bytes() for path in files if path.is_file())


def test_with_no_days_the_command_refreshes(evagg, pjm, store, prefect_server):
    today = datetime.now(UTC).date()
    fill(pjm, str(today - timedelta(8)), str(today + timedelta(1)))
    assert evagg("ingest").returncode == 0
    assert datetime.now(UTC) - held(store, "rt_lmp", "PJM-RTO").index[-1] < timedelta(hours=2)


@pytest.mark.parametrize(
    ("arguments", "key", "message"),
    [
        (["--from", "2018-05-02", "--to", "2018-05-01"], KEY, "is after"),
        (["--to", "2018-05-01"], KEY, "Add --from"),
        (["--from", "May"], KEY, "not a date"),
        (["--from", "2099-01-01"], KEY, "posted nothing"),
        (["--node", " "], KEY, "blank"),
        ([], "", "PJM_API_KEY is not set"),
    ],
)
def test_bad_input_is_refused_before_any_request(evagg, pjm, store, monkeypatch, arguments, key, message):
    monkeypatch.setenv("PJM_API_KEY", key)
    result = evagg("ingest", *arguments)
    assert result.returncode == 2
    assert message in result.stderr
    assert not pjm.requests
    assert not store.root.exists()
