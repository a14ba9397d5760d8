"""`bill` and `fleet` on large files, against a pandas script that reads them and checks nothing."""

import compileall
import json
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.harness import EVAGG, ROOT, Result, cpu_seconds

_READINGS, _SESSIONS = 1_000_000, 200_000
_RATE = {"energyratestructure": [[{"rate": 0.1}]], "flatdemandstructure": [[{"rate": 10}]]}
_PANDAS_BILL = """
import pandas as pd
load = pd.read_csv("load.csv", parse_dates=["time"], index_col="time")
print(load.resample("15min").mean().resample("MS").agg(["sum", "max"]))
"""
_PANDAS_FLEET = """
import pandas as pd
pd.read_csv("log.csv", parse_dates=["arrival", "departure"]).to_csv("copy.csv", index=False)
"""


def run() -> list[Result]:
    with TemporaryDirectory() as folder, chdir(folder):
        for package in ("evagg_cli", "evagg_core"):
            compileall.compile_dir(ROOT / package, quiet=1)
        _write_files()
        bill = cpu_seconds([*EVAGG, "bill", "rate.json", "load.csv"], [sys.executable, "-c", _PANDAS_BILL])
        fleet = cpu_seconds(
            [*EVAGG, "fleet", "log.csv", "-o", "fleet.csv"], [sys.executable, "-c", _PANDAS_FLEET]
        )
        if pd.read_csv("fleet.csv")["vehicle_id"].nunique() != _SESSIONS:
            raise AssertionError("the fleet lost sessions")
    return [
        Result(f"CPU time on {_READINGS:,} readings: `bill` / pandas", bill[0], bill[1], "s", at_most=3),
        Result(f"CPU time on {_SESSIONS:,} sessions: `fleet` / pandas", fleet[0], fleet[1], "s", at_most=3),
    ]


def _write_files() -> None:
    """Write a rate, two years of a meter's minutes on the local clock, and two years of a large lot's log."""
    random = np.random.default_rng(0)
    Path("rate.json").write_text(json.dumps(_RATE))
    times = pd.date_range("2018-01-01", periods=_READINGS, freq="min", tz="America/New_York").tz_localize(
        None
    )
    load = {"time": times, "power_kw": random.uniform(50, 200, _READINGS).round(2)}
    pd.DataFrame(load).to_csv("load.csv", index=False)
    arrivals_s = 86_400 * random.integers(0, 730, _SESSIONS) + random.integers(6 * 3600, 18 * 3600, _SESSIONS)
    log = {
        "card": [f"card{number}" for number in random.integers(0, 2000, _SESSIONS)],
        "station": [f"bay{number}" for number in random.integers(0, 500, _SESSIONS)],
        "arrival": times[0] + pd.to_timedelta(arrivals_s, "s"),
        "departure": times[0]
        + pd.to_timedelta(arrivals_s + random.integers(3600, 10 * 3600, _SESSIONS), "s"),
        "energy_kwh": random.uniform(1, 30, _SESSIONS).round(3),
    }
    pd.DataFrame(log).sort_values("arrival").to_csv("log.csv", index=False)
