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
_QUERY = "SELECT run, sum(profit_usd) FROM days GROUP BY run"
_EVAGG = [sys.executable, "-m", "evagg_cli"]


def run() -> list[Result]:
    with TemporaryDirectory() as folder, chdir(folder):
        for package in ("evagg_cli", "evagg_core", "flows", "tasks"):
            compileall.compile_dir(ROOT / package, quiet=1)
        downloads = write_downloads(synthetic_market(date(2018, 3, 1), date(2018, 7, 31)), Path("downloads"))
        Path("evagg.toml").write_text(f"node = '{NODE}'\nstore = 'store'\n")
        _call([*_EVAGG, "import", *map(str, downloads)])
        return [_backtest(), _hour(), *_small_commands()]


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


def _backtest() -> Result:
    day = "2018-06-04"
    command = [*_EVAGG, "backtest", "--from", day, "--to", day, "--run", "day", "--replace"]
    python = f"import evagg_core; evagg_core.run_backtest('{day}', '{day}', run='day', replace=True)"
    command_s, python_s = _cpu_seconds(command, [sys.executable, "-c", python])
    return Result(
        "a day's backtest, in CPU time: the command / Python", command_s, python_s, "s", at_most=1.3
    )


def _small_commands() -> list[Result]:
    names = ("runs", "status", "pause")
    query_s, *others_s = _cpu_seconds([*_EVAGG, "query", _QUERY], *([*_EVAGG, name] for name in names))
    return [
        Result(f"CPU time: `{name}` / `query`", own_s, query_s, "s", at_most=1.5)
        for name, own_s in zip(names, others_s, strict=True)
    ]


def _cpu_seconds(*commands: list[str]) -> list[float]:
    """Return each command's median CPU time, with that of its children. They take turns."""

    def once(command: list[str]) -> float:
        before = os.times()
        _call(command)
        after = os.times()
        return after.children_user + after.children_system - before.children_user - before.children_system

    rounds = [[once(command) for command in commands] for _ in range(_REPEATS)]
    return list(map(median, zip(*rounds, strict=True)))


def _call(command: list[str]) -> str:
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
