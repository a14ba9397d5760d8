"""What a command pays before its work begins, as a user runs it, with bytecode compiled."""

import compileall
import os
import subprocess
import sys
from contextlib import chdir
from datetime import date
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.harness import ROOT, Result, seconds
from evagg_core.market.synthetic import NODE, synthetic_market, write_downloads

_REPEATS = 3
_EMPTY_FLOW = "import tasks, prefect; prefect.flow(lambda: None)()"  # `tasks` only turns telemetry off
_EVAGG = [sys.executable, "-m", "evagg_cli"]


def run() -> list[Result]:
    with TemporaryDirectory() as folder, chdir(folder):
        for package in ("evagg_cli", "evagg_core", "flows", "tasks"):
            compileall.compile_dir(ROOT / package, quiet=1)
        downloads = write_downloads(synthetic_market(date(2018, 3, 1), date(2018, 7, 31)), Path("downloads"))
        Path("evagg.toml").write_text(f"node = '{NODE}'\nstore = 'store'\n")
        _call([*_EVAGG, "import", *map(str, downloads)])
        return [_hour()]


def _hour() -> Result:
    _call([*_EVAGG, "plan", "--now", "2018-06-04T16:00", "--incentive", "0"])  # also makes Prefect's database
    hours = iter(range(8, 18))

    def hour() -> None:
        if "No bid" in _call([*_EVAGG, "hour", "--now", f"2018-06-05T{next(hours):02}:15"]):
            raise AssertionError("the hour was not bid")

    def empty_flow() -> None:
        _call([sys.executable, "-c", _EMPTY_FLOW])

    pairs = [(seconds(hour), seconds(empty_flow)) for _ in range(_REPEATS)]
    hour_s, empty_s = map(median, zip(*pairs, strict=True))
    return Result("`hour --now` / an empty flow, on a temporary server", hour_s, empty_s, "s", at_most=1.1)


def _call(command: list[str]) -> str:
    own = {name: value for name, value in os.environ.items() if not name.startswith(("EVAGG_", "PREFECT_"))}
    own |= {"PYTHONPATH": str(ROOT), "PREFECT_HOME": str(Path("prefect").absolute())}
    done = subprocess.run(command, env=own, capture_output=True, text=True)
    if done.returncode:
        raise AssertionError(done.stderr)
    return done.stdout
