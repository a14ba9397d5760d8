"""A command loads only the libraries that it uses."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from evagg_core.store.tables.market import OBSERVATIONS
from evagg_core.store.tables.results import DAYS
from tests.data_miner import KEY, DataMinerStandIn
from tests.live.served import own_variables
from tests.pjm.made_up import fill
from tests.support import NODE, TUESDAY, fleet_file, load_market, made_up_market

COMMANDS = """
import sys
from evagg_cli.main import app

for command in sys.argv[1:]:
    app(command.split(), standalone_mode=False)
slow = ("cvxpy", "highspy", "prefect", "scipy.signal", "scipy.stats", "statsmodels")
print("Loaded:", *(name for name in slow if name in sys.modules))
"""


def slow_libraries(*commands, **variables):
    command = [sys.executable, "-c", COMMANDS, *commands]
    done = subprocess.run(command, env=own_variables() | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.rpartition("Loaded:")[2].split()


def test_runs_pause_and_status_load_no_solver_and_no_statsmodels():
    assert slow_libraries("runs", "pause", "status") == []


def test_a_backtest_with_no_server_set_or_running_needs_no_prefect(store):
    load_market(store, made_up_market(last=TUESDAY))
    backtest = (
        f"backtest --from {TUESDAY} --to {TUESDAY} --node {NODE} --policy base --fleet {fleet_file().name}"
    )
    assert "prefect" not in slow_libraries(backtest)
    assert len(store.read(DAYS)) == 1


def test_an_ingest_with_no_server_set_or_running_fetches_and_exports_without_prefect(store):
    Path("evagg.toml").write_text("export_to = 'lake'\npjm_requests_per_minute = 6000\n")
    with DataMinerStandIn() as pjm:
        fill(pjm, "2018-05-01", "2018-05-01")
        ingest = "ingest --from 2018-05-01 --to 2018-05-01"
        assert slow_libraries(ingest, PJM_API_KEY=KEY, EVAGG_PJM_BASE_URL=pjm.url) == []
    assert len(store.read(OBSERVATIONS)) == 5 * 24
    assert len(pd.read_parquet("lake/observations", columns=["value"])) == 5 * 24


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("prefect.toml", "[api]\nurl = '{}'"),
        ("prefect/profiles.toml", "active = 'a'\n[profiles.a]\nPREFECT_API_URL = '{}'"),
    ],
)
def test_a_server_that_prefects_own_files_name_is_a_configured_one(name, text):
    Path("prefect").mkdir()
    Path(name).write_text(text.format("http://127.0.0.1:9/api"))
    code = "from evagg_cli.prefect_session import is_configured; print(is_configured())"
    variables = {name: value for name, value in own_variables().items() if "TEST_MODE" not in name}
    assert subprocess.check_output([sys.executable, "-c", code], env=variables, text=True) == "True\n"
