"""What a command pays before its work begins, as a user runs it, with bytecode compiled."""

import compileall
import sys
from contextlib import chdir
from datetime import date
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.harness import EVAGG, ROOT, Result, call, cpu_seconds, seconds
from evagg_core.market.synthetic import NODE, synthetic_market, write_downloads

_REPEATS = 3
_EMPTY_FLOW = "import tasks, prefect; prefect.flow(lambda: None)()"  # `tasks` only turns telemetry off
_QUERY = "SELECT run, sum(profit_usd) FROM days GROUP BY run"


def run() -> list[Result]:
    with TemporaryDirectory() as folder, chdir(folder):
        for package in ("evagg_cli", "evagg_core", "flows", "tasks"):
            compileall.compile_dir(ROOT / package, quiet=1)
        downloads = write_downloads(synthetic_market(date(2018, 3, 1), date(2018, 7, 31)), Path("downloads"))
        Path("evagg.toml").write_text(f"node = '{NODE}'\nstore = 'store'\n")
        call([*EVAGG, "import", *map(str, downloads)])
        return [_backtest(), _hour(), *_small_commands()]


def _hour() -> Result:
    call([*EVAGG, "plan", "--now", "2018-06-04T16:00", "--incentive", "0"])  # also makes Prefect's database
    hours = iter(range(8, 18))

    def hour() -> None:
        if "No bid" in call([*EVAGG, "hour", "--now", f"2018-06-05T{next(hours):02}:15"]):
            raise AssertionError("the hour was not bid")

    def empty_flow() -> None:
        call([sys.executable, "-c", _EMPTY_FLOW])

    pairs = [(seconds(hour), seconds(empty_flow)) for _ in range(_REPEATS)]
    hour_s, empty_s = map(median, zip(*pairs, strict=True))
    return Result("`hour --now` / an empty flow, on a temporary server", hour_s, empty_s, "s", at_most=1.1)


def _backtest() -> Result:
    day = "2018-06-04"
    command = [*EVAGG, "backtest", "--from", day, "--to", day, "--run", "day", "--replace"]
    python = f"import evagg_core; evagg_core.run_backtest('{day}', '{day}', run='day', replace=True)"
    command_s, python_s = cpu_seconds(command, [sys.executable, "-c", python])
    return Result(
        "a day's backtest, in CPU time: the command / Python", command_s, python_s, "s", at_most=1.3
    )


def _small_commands() -> list[Result]:
    names = ("runs", "status", "pause")
    query_s, *others_s = cpu_seconds([*EVAGG, "query", _QUERY], *([*EVAGG, name] for name in names))
    return [
        Result(f"CPU time: `{name}` / `query`", own_s, query_s, "s", at_most=1.5)
        for name, own_s in zip(names, others_s, strict=True)
    ]
