"""The files for other ways of running: a work pool, and systemd."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from evagg_core.settings import load_settings
from evagg_core.store.tables.operations import HEARTBEATS
from flows.schedules import schedules
from tests.conftest import ROOT
from tests.live.served import write_shadowing_modules


def test_prefect_yaml_has_the_schedules_that_serve_has_by_default():
    declared = {
        each["entrypoint"]: [(own["cron"], own["timezone"]) for own in each["schedules"]]
        for each in yaml.safe_load((ROOT / "prefect.yaml").read_text())["deployments"]
    }
    assert declared == {
        f"{flow.fn.__module__}.{flow.fn.__name__}": [(each.cron, each.timezone) for each in own]
        for flow, own in schedules(load_settings()).items()
    }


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
    assert prefect("deploy", "--all").count("successfully created") == 3
    write_shadowing_modules()
    prefect("deployment", "run", "hourly/evagg")
    log = prefect("worker", "start", "--pool", "evagg", "--run-once")
    assert {"inbox", "bid", "settle"} <= set(unplanned.read(HEARTBEATS)["step"]), log


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_accepts_the_unit():
    unit = (ROOT / "deploy" / "evagg.service").read_text()
    Path("evagg.service").write_text(unit.replace("/opt/evagg/bin", str(Path(sys.executable).parent)))
    result = subprocess.run(["systemd-analyze", "verify", "./evagg.service"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "evagg.service" not in result.stderr  # it only warns of a misspelt key
