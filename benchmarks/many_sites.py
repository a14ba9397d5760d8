"""`evagg backtest` as a user runs it, Prefect's start-up included, over more cores and more sites."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks._years import Y2018
from benchmarks.harness import Result, SkippedError
from evagg_core.stays.fleet_file import fleet_csv
from evagg_core.stays.generate import generate_fleet


def run() -> list[Result]:
    cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
    if len(cores) < 2:
        raise SkippedError("needs Linux and two cores")
    with Y2018.imported() as store:
        home = store.root.parent
        for number in range(50):
            (home / f"{number}.csv").write_text(fleet_csv(generate_fleet(seed=number)))
        _backtest(home, 1, cores[:2])  # creates Prefect's database
        few_s, few_mb = _backtest(home, 5, cores[:2])
        many_s, many_mb = _backtest(home, 50, cores[:2])
        one_core_s, _ = _backtest(home, 50, cores[:1])
    return [
        Result("two months of 50 sites: one core / two", one_core_s, many_s, "s", at_least=1.6),
        Result("two months' time: 50 sites / 5", many_s, few_s, "s", at_most=10),
        Result("two months' peak memory, all processes: 50 sites / 5", many_mb, few_mb, "MB", at_most=2),
    ]


def _backtest(home: Path, sites: int, cores: list[int]) -> tuple[float, float]:
    tables = "".join(f"[[sites]]\nname = '{number}'\nfleet = '{number}.csv'\n" for number in range(sites))
    (home / "evagg.toml").write_text(f"store = 'store'\n{tables}")
    own = {name: value for name, value in os.environ.items() if not name.startswith(("EVAGG_", "PREFECT_"))}
    period = ["--from", "2018-06-01", "--to", "2018-07-31", "--run", f"{sites} on {len(cores)}"]
    began, peak_bytes = time.perf_counter(), 0
    with psutil.Popen(
        [sys.executable, "-m", "evagg_cli", "backtest", *period],
        cwd=home,
        env=own | {"PREFECT_HOME": str(home / "prefect")},
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    ) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak_bytes = max(peak_bytes, sum(each.memory_info().rss for each in family))
            time.sleep(0.25)
    if process.returncode:
        raise AssertionError("the backtest failed")
    return time.perf_counter() - began, peak_bytes / 2**20
