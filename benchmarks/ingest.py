"""`ingest` from the tests' stand-in for Data Miner, on loopback, against the same backfill in Python."""

import compileall
import os
import sys
from contextlib import chdir
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pandas as pd

from benchmarks.harness import EVAGG, ROOT, Result, cpu_seconds
from evagg_core.market.synthetic import synthetic_market
from tests.data_miner import KEY, DataMinerStandIn

_FIRST, _LAST = date(2018, 1, 1), date(2018, 12, 31)
_PYTHON = """
import sys
from datetime import date
from evagg_core.pjm.ingest import backfill
from evagg_core.settings import load_settings
from evagg_core.store import Store
settings = load_settings()
backfill(Store(settings.store), settings, ["PJM-RTO"], *map(date.fromisoformat, sys.argv[1:]))
"""
# A second backfill would ask for nothing, so each begins with no store.
_FRESH = ["sh", "-c", 'rm -rf parquet_store && exec "$@"', "sh"]


def run() -> list[Result]:
    market = synthetic_market(_FIRST, _LAST).drop(columns=["signal_up", "signal_down"])
    with (
        TemporaryDirectory() as folder,
        chdir(folder),
        DataMinerStandIn() as pjm,
        patch.dict(os.environ, PJM_API_KEY=KEY),
    ):
        for package in ("evagg_cli", "evagg_core"):
            compileall.compile_dir(ROOT / package, quiet=1)
        pjm.load_market(market.index, {"PJM-RTO": 1}, **market)
        Path("evagg.toml").write_text(f"pjm_base_url = '{pjm.url}'\npjm_requests_per_minute = 6000\n")
        return [_backfill("a day", _FIRST, 24), _backfill("a year", _LAST, len(market))]


def _backfill(period: str, last: date, hours: int) -> Result:
    python = [*_FRESH, sys.executable, "-c", _PYTHON, str(_FIRST), str(last)]
    command = [*_FRESH, *EVAGG, "ingest", "--from", str(_FIRST), "--to", str(last)]
    python_s, command_s = cpu_seconds(python, command)
    if len(pd.read_parquet("parquet_store/observations", columns=["value"])) != 5 * hours:
        raise AssertionError("the backfill lost values")
    title = f"`ingest` of {period}, in CPU time: the command / Python"
    return Result(title, command_s, python_s, "s", at_most=1.3)
