"""`import` of large downloads, against a pandas script that turns them into Parquet and checks nothing."""

import compileall
import sys
from contextlib import chdir
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.harness import EVAGG, ROOT, Result, cpu_seconds

_NODES, _HOURS, _SAMPLES = 100, 8760, 31 * 43_200
_PJM_TIME = "%m/%d/%Y %I:%M:%S %p"
_PANDAS = {
    "lmps": f"""
import pandas as pd
times = ["datetime_beginning_utc", "datetime_beginning_ept"]
pd.read_csv("lmps.csv", parse_dates=times, date_format="{_PJM_TIME}").to_parquet("copy.parquet")
""",
    "signal": """
import pandas as pd
pd.read_csv("signal.csv", parse_dates=["time_utc"]).to_parquet("copy.parquet")
""",
}


def run() -> list[Result]:
    results = []
    with TemporaryDirectory() as folder, chdir(folder):
        for package in ("evagg_cli", "evagg_core"):
            compileall.compile_dir(ROOT / package, quiet=1)
        _write_files()
        for name, rows, what, table in (
            ("lmps", _NODES * _HOURS, "LMPs", "observations"),
            ("signal", _SAMPLES, "signal samples", "signal_samples"),
        ):
            # A second import would find nothing new, so each begins with no store.
            fresh = ["sh", "-c", 'rm -rf parquet_store && exec "$@"', "sh", *EVAGG, "import", f"{name}.csv"]
            ours_s, theirs_s = cpu_seconds(fresh, [sys.executable, "-c", _PANDAS[name]])
            if len(pd.read_parquet(f"parquet_store/{table}", columns=["value"])) != rows:
                raise AssertionError("the import lost rows")
            title = f"CPU time on {rows:,} {what}: `import` / pandas"
            results.append(Result(title, ours_s, theirs_s, "s", at_most=3))
    return results


def _write_files() -> None:
    """Write a year of a hundred buses' prices as Data Miner exports them, and a month of telemetry."""
    random, rows = np.random.default_rng(0), _NODES * _HOURS
    hours = pd.date_range("2018-01-01 05:00Z", periods=_HOURS, freq="h")
    prices = ("system_energy_price_rt", "total_lmp_rt", "congestion_price_rt", "marginal_loss_price_rt")
    lmps = {
        "datetime_beginning_utc": hours.strftime(_PJM_TIME).repeat(_NODES),
        "datetime_beginning_ept": hours.tz_convert("America/New_York").strftime(_PJM_TIME).repeat(_NODES),
        "pnode_id": np.tile(np.arange(_NODES) + 50_000, _HOURS),
        "pnode_name": np.tile([f"BUS{number}" for number in range(_NODES)], _HOURS),
        **{"voltage": "138 KV", "equipment": "T1", "type": "LOAD", "zone": "PECO"},
        **{name: random.uniform(10, 60, rows).round(6) for name in prices},
        **{"row_is_current": True, "version_nbr": 1},
    }
    pd.DataFrame(lmps).to_csv("lmps.csv", index=False, lineterminator="\r\n")
    times = pd.date_range("2020-07-01", periods=_SAMPLES, freq="2s")
    signal = {"time_utc": times, "value": random.uniform(-1, 1, _SAMPLES).round(4)}
    pd.DataFrame(signal).to_csv("signal.csv", index=False)
