"""Other ways of running: a work pool, systemd, and backups."""

import asyncio
import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace
from uuid import uuid4

import pytest
import time_machine
import yaml
from prefect import get_client
from prefect.states import Pending
from prefect.variables import Variable

from evagg_chargers.journal import Journal
from evagg_core import InputError
from evagg_core.pjm.ingest import Fetched
from evagg_core.settings import load_settings
from evagg_core.store.tables.operations import HEARTBEATS
from flows.day_ahead import day_ahead
from flows.hourly import hourly
from flows.ingest import ingest
from flows.schedules import pool_schedules, serve
from flows.watch import watch
from tasks import runs
from tests.conftest import ROOT
from tests.live.reports import award, drop, when
from tests.live.served import EVAGG, write_shadowing_modules
from tests.live.test_deployment_runs import _outlive_the_run, run_deployed  # noqa: F401
from tests.live.world import SECRET, write_config


def test_prefect_yaml_has_the_schedules_that_deploy_has_by_default():
    declared = {
        each["entrypoint"]: [(own["cron"], own["timezone"]) for own in each["schedules"]]
        for each in yaml.safe_load((ROOT / "prefect.yaml").read_text())["deployments"]
    }
    assert declared == {
        f"{flow.fn.__module__}.{flow.fn.__name__}": [(each.cron, each.timezone) for each in own]
        for flow, own in pool_schedules(load_settings()).items()
    }


@pytest.fixture
def pool(prefect_server):
    return f"pool-{uuid4().hex[:8]}"


def test_deploy_makes_the_pool_and_limited_deployments_and_can_be_repeated(evagg, pool):
    assert evagg("deploy", "--pool", pool).returncode == 0
    write_config([{"name": "a"}, {"name": "b", "gate_minutes": 65}])
    again = evagg("deploy", "--pool", pool)
    assert (again.returncode, f"prefect worker start --pool {pool}" in again.stdout) == (0, True)
    with get_client(sync_client=True) as client:
        assert client.read_work_pool(pool).type == "process"
        made = {each.entrypoint: each for each in client.read_deployments() if each.work_pool_name == pool}
    assert {name: (len(own.schedules), own.global_concurrency_limit.limit) for name, own in made.items()} == {
        "flows.ingest.ingest": (1, 2),
        "flows.day_ahead.day_ahead": (1, 2),
        "flows.hourly.hourly": (2, 3),
        "flows.watch.watch": (1, 2),
    }
    sites = sorted(each.parameters["overrides"]["site"] for each in made["flows.hourly.hourly"].schedules)
    assert sites == [["a"], ["b"]]


def test_a_pool_for_backfills_gets_only_the_ingest_and_needs_no_fleet(evagg, pool):
    def deployed():
        with get_client(sync_client=True) as client:
            return {each.entrypoint for each in client.read_deployments() if each.work_pool_name == pool}

    write_config(fleet="flet.csv")
    refused = evagg("deploy", "--pool", pool)
    assert (refused.returncode, "flet.csv" in refused.stderr, deployed()) == (2, True, set())
    assert evagg("deploy", "--pool", pool, "--only", "ingets").returncode == 2
    assert evagg("deploy", "--pool", pool, "--only", "ingest").returncode == 0
    assert deployed() == {"flows.ingest.ingest"}
    write_config()
    assert evagg("deploy", "--pool", pool, "--only", "day-ahead", "--only", "watch").returncode == 0
    assert deployed() == {"flows.ingest.ingest", "flows.day_ahead.day_ahead", "flows.watch.watch"}


def test_serve_names_each_deployment_for_its_flow_and_drops_those_of_one_name(pool, monkeypatch):
    monkeypatch.setattr("flows.schedules.Runner.start", lambda _: asyncio.sleep(0))
    hourly.to_deployment(pool).apply()
    serve(load_settings(), None, pool, lambda: None)
    with get_client(sync_client=True) as client:
        made = {each.name: each for each in client.read_deployments() if each.name.endswith(pool)}
    assert set(made) == {f"{flow}-{pool}" for flow in ("ingest", "day-ahead", "hourly")}
    assert made[f"hourly-{pool}"].tags == ["evagg"]
    assert f"It runs on {load_settings().store}, for default." in made[f"hourly-{pool}"].description.replace(
        "\\", ""
    )


def test_a_start_replaces_the_late_runs_of_schedules_and_keeps_those_that_a_person_queued(evagg, pool):
    evagg("deploy", "--pool", pool)
    with get_client(sync_client=True) as client:
        ours = client.read_deployment_by_name(f"ingest/{pool}").id
        queued = client.create_flow_run_from_deployment(ours, parameters={"first_day": "2018-01-01"})
        client.create_flow_run_from_deployment(ours, tags=["auto-scheduled"])  # as the scheduler tags its own
        evagg("deploy", "--pool", pool)
        left = [run for run in client.read_flow_runs() if run.deployment_id == ours]
    due = [run for run in left if run.expected_start_time < datetime.now(UTC)]
    assert (len(due), queued.id in {run.id for run in due}) == (2, True)


def test_slots_that_dead_runs_hold_come_free(evagg, pool, monkeypatch):
    def start_one():
        run = client.create_flow_run_from_deployment(deployment.id)
        return client.set_flow_run_state(run.id, Pending()).state.name

    evagg("deploy", "--pool", pool)
    with get_client(sync_client=True) as client:
        deployment = client.read_deployment_by_name(f"watch/{pool}")
        assert [start_one() for _ in range(3)] == ["Pending", "Pending", "Cancelled"]
        monkeypatch.setattr("flows.schedules._SLOT_LASTS_S", 0.2)
        evagg("deploy", "--pool", pool)
        time.sleep(0.3)
        assert start_one() == "Pending"


def test_deploy_needs_a_server_and_a_plain_name(evagg, monkeypatch):
    monkeypatch.delenv("PREFECT_API_URL", raising=False)
    done = subprocess.run([EVAGG, "deploy"], capture_output=True, text=True, stdin=subprocess.DEVNULL)
    assert (done.returncode, "PREFECT_API_URL" in done.stderr) == (2, True)
    assert [evagg("deploy", "--pool", name).returncode for name in ("a/b", "", "prefect-1")] == [2] * 3
    assert not list(Path().iterdir())


def test_a_run_on_another_store_fails_before_it_does_anything(unplanned, evagg, pool, monkeypatch):
    shutil.copytree("parquet_store", "other")
    evagg("deploy", "--pool", pool)
    for store, flows in (("empty", [hourly, ingest]), ("other", [day_ahead, watch])):
        monkeypatch.setenv("EVAGG_STORE", store)
        for flow in flows:
            with pytest.raises(
                InputError, match=f"{store} is not the store that the deployments named {pool}"
            ):
                run_deployed(flow, pool)
    assert unplanned.pjm.requests == unplanned.hook.posts == unplanned.alarm.posts == []
    assert not [name for name in ("empty", "outbox", "other/heartbeats") if Path(name).exists()]

    refused = evagg("deploy", "--pool", pool)
    assert refused.returncode == 2
    Variable.unset(re.search("variable unset (.+?)`", refused.stderr)[1])
    assert evagg("deploy", "--pool", pool).returncode == 0


def test_deployments_from_prefect_yaml_keep_to_the_first_store_that_is_in_live_use(world, pool, monkeypatch):
    def run_on(store):
        monkeypatch.setenv("EVAGG_STORE", store)
        run_deployed(ingest, pool)

    monkeypatch.setattr("flows.ingest.fetch", lambda *_: Fetched())
    run_on("empty")
    run_on("parquet_store")
    shutil.copytree("parquet_store", "restored")
    run_on("restored")
    with pytest.raises(InputError, match="is not the store"):
        run_on("empty")


def test_an_hourly_run_from_a_backlog_bids_the_gate_that_is_open(world, monkeypatch):
    monkeypatch.setattr(runs, "flow_run", SimpleNamespace(id=None, scheduled_start_time=when("05:15")))
    with time_machine.travel(when("08:14")):
        assert runs.begin(None, None, None, timedelta(hours=1)).bid("default") is None
    with time_machine.travel(when("08:17")):
        bids = runs.begin(None, None, None, timedelta(hours=1)).bid("default")
    assert list(bids["hour_utc"]) == [when("09:00")]


@pytest.mark.parametrize("due", ["09:30", "09:05", "23:00"], ids=["early", "late", "by hand"])
def test_the_watch_relays_an_award_within_its_run_and_then_looks_for_problems(world, monkeypatch, due):
    world.hour("2024-10-29 08:15")
    events = []
    monkeypatch.setattr("flows.watch.emit_problem", events.append)
    monkeypatch.setattr("flows.watch.flow_run", SimpleNamespace(scheduled_start_time=when(due)))
    with time_machine.travel(when("09:29:59.5" if due == "09:30" else "09:30:29.5"), tick=False) as clock:

        def sleep(seconds):
            if when("09:31").timestamp() <= time.time() < when("09:31:30").timestamp():
                drop(world, [award("09:30", "10:00", 0)])
                os.utime("inbox/report.csv", (0, 0))
            clock.shift(seconds)
            world.clock.set(datetime.now(UTC))

        monkeypatch.setattr("flows.watch.time", SimpleNamespace(time=time.time, sleep=sleep))
        watch.fn()
        assert world.clock.now() == when("09:35")
    assert (world.hook.posts[-1].body["revision"], world.hook.posts[-1].at) == (2, when("09:31:59.5"))
    assert {event["problem"] for event in events} == {"no_run", "missed_gate"}


@pytest.mark.parametrize("name", ["store", "inbox", "outbox", "chargers"])
def test_an_address_is_no_folder(evagg, monkeypatch, name):
    def check():
        result = evagg("check")
        assert (result.returncode, SECRET in result.stderr) == (2, False)
        assert f"{name} starts with s3://, but it must be a path" in result.stderr

    with monkeypatch.context() as patch:
        patch.setenv(f"EVAGG_{name.upper()}", f"s3://key:{SECRET}@bucket/x")
        check()
    Path("evagg.toml").write_text(f'{name} = "s3://bucket/x"\n')
    check()
    assert [path.name for path in Path().iterdir()] == ["evagg.toml"]
    Path("evagg.toml").write_text(f'{name} = "./s3:/bucket"\n')
    assert getattr(load_settings(), name).name == "bucket"


def test_the_runbooks_backup_holds_the_store_and_a_whole_copy_of_the_open_journal(world):
    steps = (ROOT / "docs" / "runbook.md").read_text().partition("## Backup")[2].split("```")[1]
    steps = re.sub(r"(?m)^sh$|^systemctl .*", "", steps).replace("/var/lib/evagg", str(Path.cwd()))
    Path("chargers").mkdir()
    (kept := Path.cwd().with_name(f"{Path.cwd().name}-kept")).mkdir()
    with closing(Journal(Path("chargers/journal.sqlite"))) as gateway:
        gateway.put("gateway", "card_key", "abc")
        gateway.commit()  # which is in the write-ahead log, and not yet in the file
        gateway.put("gateway", "card_key", "half written")
        variables = os.environ | {"PATH": f"{Path(EVAGG).parent}:{os.environ['PATH']}"}
        subprocess.run(["sh", "-ec", steps.replace("/var/backups", str(kept))], env=variables, check=True)
    shutil.unpack_archive(next(kept.iterdir()), kept)
    assert (kept / "parquet_store" / "format.json").exists()
    (copy,) = (kept / "chargers").iterdir()
    assert copy.stat().st_mode & 0o777 == 0o600
    with closing(Journal(copy.rename(copy.with_name("journal.sqlite")))) as restored:
        assert restored.get("gateway", "card_key") == "abc"


@pytest.mark.parametrize("target", ["chargers/journal.sqlite", "chargers", "absent/copy.sqlite"])
def test_a_backup_that_has_nowhere_to_go_exits_2(evagg, target):
    Path("chargers").mkdir()
    Journal(Path("chargers/journal.sqlite")).close()
    assert evagg("chargers", "backup", target).returncode == 2


@pytest.mark.slow
def test_a_worker_runs_the_hourly_flow_that_prefect_yaml_deploys(unplanned, prefect_server, monkeypatch):
    def prefect(*arguments):
        command = [sys.executable, "-P", "-m", "prefect", *arguments]
        result = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout + result.stderr

    shutil.copy(ROOT / "prefect.yaml", ".")
    monkeypatch.setenv("EVAGG_CONFIG", str(Path("evagg.toml").absolute()))
    prefect("work-pool", "create", "evagg", "--type", "process")
    assert prefect("deploy", "--all").count("successfully created") == 4
    write_shadowing_modules()
    prefect("deployment", "run", "hourly/evagg")
    log = prefect("worker", "start", "--pool", "evagg", "--run-once")
    assert {"inbox", "bid", "settle"} <= set(unplanned.read(HEARTBEATS)["step"]), log


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
@pytest.mark.parametrize("unit", ["evagg", "evagg-chargers"])
def test_systemd_accepts_the_units_of_this_installation(evagg, unit):
    Path(f"{unit}.service").write_text(evagg("systemd", unit).stdout)
    assert f'ExecStart="{EVAGG}" ' in Path(f"{unit}.service").read_text()
    assert "ExecStart=/opt/evagg/bin/evagg " in (ROOT / "deploy" / f"{unit}.service").read_text()
    result = subprocess.run(
        ["systemd-analyze", "verify", f"./{unit}.service"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert f"{unit}.service" not in result.stderr  # it only warns of a misspelt key
