import gc
import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import pytest

import tasks  # noqa: F401  (Prefect's telemetry goes off before anything imports it)
from evagg_core.store import Store

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"


@pytest.fixture(scope="session", autouse=True)
def _prefect_home(tmp_path_factory):
    for name in [name for name in os.environ if name.startswith(("EVAGG_", "PJM_", "PREFECT_API"))]:
        del os.environ[name]
    os.environ["PREFECT_HOME"] = str(tmp_path_factory.mktemp("prefect"))
    os.environ["PYTHONPATH"] = str(ROOT)  # or a child would find the `tests` that ACN-Sim installs


@pytest.fixture(scope="session", autouse=True)
def _quickly():
    """No test cuts the power, so none need wait for the disk. Garbage is collected as `evagg` does it."""
    gc.set_threshold(50_000)
    with patch("os.fsync", lambda _: None):
        yield


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Whatever a test forgets, its requests stay on this machine.
    monkeypatch.setenv("EVAGG_PJM_BASE_URL", "http://127.0.0.1:9/api/v1")


@pytest.fixture(scope="session")
def prefect_server(_prefect_home):
    """One real Prefect server for the session's flows, in this process and in its children."""
    from prefect.settings import get_current_settings
    from prefect.testing.utilities import prefect_test_harness

    with prefect_test_harness(server_startup_timeout=120), pytest.MonkeyPatch.context() as variables:
        variables.setenv("PREFECT_API_URL", get_current_settings().api.url)
        yield


@pytest.fixture(scope="session")
def shared():
    """PJM's data may not be redistributed, so it sits beside the checkout or not at all."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the data in ../shared, which is not part of the project")
    return SHARED


@pytest.fixture
def store(tmp_path):
    """The store that `evagg` uses by default in this test's folder."""
    return Store(tmp_path / "parquet_store")


@pytest.fixture
def evagg(monkeypatch, capsys):
    """Run the command line in this process; flows also need `prefect_server`."""
    from evagg_cli.main import main

    def run(*arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["evagg", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return subprocess.CompletedProcess(arguments, stop.value.code or 0, *capsys.readouterr())

    return run


def pytest_make_parametrize_id(val, argname):
    """A packed file holds the time of its making, and parallel workers must agree on every test's name."""
    return argname if isinstance(val, bytes) and val.startswith((b"\x1f\x8b", b"PK")) else None
