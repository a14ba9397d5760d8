"""What a command pays before its work begins, as a user runs it, with bytecode compiled."""

import compileall
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from datetime import date
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from unittest import mock

import psutil

from benchmarks.harness import ROOT, Result, SkippedError, seconds
from evagg_cli.store_server import store_server
from evagg_core.market.synthetic import NODE, synthetic_market, write_downloads
from evagg_core.stays.fleet_file import fleet_csv
from evagg_core.stays.generate import generate_fleet

_FIRST_RELEASE = "a800f80"
_REPEATS = 3
_IMPORTS = "import prefect, pandas, pyarrow, cvxpy, statsmodels"
_EMPTY_FLOW = "import tasks, prefect; prefect.flow(lambda: None)()"  # `tasks` only turns telemetry off
_EVAGG = [sys.executable, "-m", "evagg_cli"]


def run() -> list[Result]:
    with TemporaryDirectory() as folder, chdir(folder):
        release = _unpack_release()
        for tree in (ROOT, release):
            for package in ("evagg_cli", "evagg_core", "flows", "tasks"):
                compileall.compile_dir(tree / package, quiet=1)
        downloads = write_downloads(synthetic_market(date(2018, 3, 1), date(2018, 7, 31)), Path("downloads"))
        Path("evagg.toml").write_text(f"node = '{NODE}'\nstore = 'store'\n")
        _call([*_EVAGG, "import", *map(str, downloads)], release)  # so that both can open the store
        Path("store").rename("imported")
        return [*_hour(), _backtest(release)]


def _hour() -> list[Result]:
    shutil.copytree("imported", "store")
    _call([*_EVAGG, "plan", "--now", "2018-06-04T16:00", "--incentive", "0"])  # also makes Prefect's database
    hours = iter(range(8, 18))

    def hour() -> None:
        if "No bid" in _call([*_EVAGG, "hour", "--now", f"2018-06-05T{next(hours):02}:15"]):
            raise AssertionError("the hour was not bid")

    def beside(script: str) -> tuple[float, float]:
        pairs = [
            (seconds(hour), seconds(lambda: _call([sys.executable, "-c", script]))) for _ in range(_REPEATS)
        ]
        return median(pair[0] for pair in pairs), median(pair[1] for pair in pairs)

    alone = beside(_EMPTY_FLOW)
    with _running_server():
        served = beside(_IMPORTS)
    return [
        Result("`hour --now` / an empty flow, on a temporary server", *alone, "s", at_most=1.1),
        Result("`hour --now` on a running server / importing the libraries", *served, "s", at_most=2),
    ]


@contextmanager
def _running_server() -> Iterator[None]:
    """The store's server without the rest of `evagg serve`, whose live runs would put an end to replays."""
    store = Path("store").absolute()
    with mock.patch.dict(os.environ, _variables(ROOT), clear=True), store_server(store, "benchmark", 0):
        yield


def _backtest(release: Path) -> Result:
    with Path("evagg.toml").open("a") as settings:
        for number in range(50):
            Path(f"{number}.csv").write_text(fleet_csv(generate_fleet(seed=number)))
            settings.write(f"[[sites]]\nname = '{number}'\nfleet = '{number}.csv'\n")
    waits_s = _wait_for_workers_s(ROOT), _wait_for_workers_s(release)
    return Result(
        "the wait for a 50-site backtest's workers / the first release's", *waits_s, "s", at_most=0.5
    )


def _wait_for_workers_s(tree: Path) -> float:
    shutil.rmtree("store")
    shutil.copytree("imported", "store")
    command = [*_EVAGG, "backtest", "--from", "2018-06-01", "--to", "2018-07-31", "--workers", "2"]
    variables = _variables(tree) | {"PREFECT_LOGGING_LOGGERS_PREFECT_TASK_RUNS_LEVEL": "DEBUG"}
    began = time.perf_counter()
    with subprocess.Popen(
        command, env=variables, stderr=subprocess.PIPE, text=True, process_group=0
    ) as process:
        has_begun = any("Executing task 'backtest-batch'" in line for line in process.stderr)
        wait_s = time.perf_counter() - began
        if not has_begun:
            raise AssertionError("no worker began")
        family = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGKILL)
    psutil.wait_procs(family, timeout=30)
    return wait_s


def _unpack_release() -> Path:
    archive = subprocess.run(["git", "-C", ROOT, "archive", _FIRST_RELEASE], capture_output=True)
    if archive.returncode:
        raise SkippedError("needs a clone with its history, for the first release")
    Path("release").mkdir()
    subprocess.run(["tar", "-xC", "release"], input=archive.stdout, check=True)
    return Path("release").absolute()


def _variables(tree: Path) -> dict[str, str]:
    own = {name: value for name, value in os.environ.items() if not name.startswith(("EVAGG_", "PREFECT_"))}
    return own | {"PYTHONPATH": str(tree), "PREFECT_HOME": str(Path("prefect").absolute())}


def _call(command: list[str], tree: Path = ROOT) -> str:
    done = subprocess.run(command, env=_variables(tree), capture_output=True, text=True)
    if done.returncode:
        raise AssertionError(done.stderr)
    return done.stdout
