"""`evagg assess` on three months of JPL's log, against one backtest of them. Each is a whole command."""

from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks._jpl import log_file, rate_file
from benchmarks.harness import EVAGG, Result, call, cpu_seconds

_FIRST, _LAST = "2019-05-01", "2019-07-31"


def run() -> list[Result]:
    log, rate = pd.read_csv(log_file()), ["--tariff", str(rate_file("dominion-gs2t").absolute())]
    with TemporaryDirectory() as folder, chdir(folder):
        log[log["arrival"].str[:10].between(_FIRST, _LAST)].to_csv("sessions.csv", index=False)
        Path("lot.csv").write_text(call([*EVAGG, "fleet", "sessions.csv"]))
        backtest = ["backtest", "--fleet", "lot.csv", "--from", _FIRST, "--to", _LAST, *rate, "--replace"]
        assess_s, backtest_s = cpu_seconds(
            [*EVAGG, "assess", "sessions.csv", *rate], [*EVAGG, *backtest, "--set", "regulation=false"]
        )
    return [
        Result(
            "CPU time for three months of JPL: `assess` / one backtest", assess_s, backtest_s, "s", at_most=4
        )
    ]
