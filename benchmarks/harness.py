"""What every benchmark shares."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parent.parent
EVAGG = [sys.executable, "-m", "evagg_cli"]


class SkippedError(Exception):
    """The benchmark cannot run here; the message says what is missing."""


@dataclass(frozen=True)
class Result:
    """The ratio `top / bottom`, and the bound it should meet."""

    what: str
    top: float
    bottom: float
    unit: str
    at_least: float = 0.0
    at_most: float = float("inf")

    @property
    def ratio(self) -> float:
        return self.top / self.bottom

    @property
    def is_met(self) -> bool:
        return self.at_least <= self.ratio <= self.at_most


def shared_data() -> Path:
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        raise SkippedError("needs PJM's files in ../shared/data")
    return folder


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """Return the median wall time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2]


def peak_mb() -> float:
    """Return this process's peak memory. `getrusage` will not do: a child inherits its parent's peak."""
    if not (status := Path("/proc/self/status")).exists():
        raise SkippedError("needs Linux, to read peak memory")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024


def cpu_seconds(*commands: list[str]) -> list[float]:
    """Return each command's median CPU time, with that of its children. They take turns."""

    def once(command: list[str]) -> float:
        before = os.times()
        call(command)
        after = os.times()
        return after.children_user + after.children_system - before.children_user - before.children_system

    rounds = [[once(command) for command in commands] for _ in range(3)]
    return list(map(median, zip(*rounds, strict=True)))


def call(command: list[str]) -> str:
    own = {name: value for name, value in os.environ.items() if not name.startswith(("EVAGG_", "PREFECT_"))}
    own |= {
        "PYTHONPATH": str(ROOT),
        "OPENBLAS_NUM_THREADS": "1",
        "PREFECT_HOME": str(Path("prefect").absolute()),
    }
    done = subprocess.run(command, env=own, capture_output=True, text=True)
    if done.returncode and "A person is needed" not in done.stdout:  # as `status` says of a replay
        raise AssertionError(done.stderr)
    return done.stdout
