"""The commands of docs/walkthroughs.md, run by a shell as they are printed, on made-up files."""

import os
import re
import subprocess
import sys
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evagg_core import query
from evagg_core.clock import working_days
from evagg_core.market.synthetic import write_downloads
from tests.conftest import ROOT
from tests.data_miner import KEY, DataMinerStandIn, SettableClock
from tests.retail import rate_file
from tests.support import made_up_market

pytestmark = pytest.mark.slow

PAGE = (ROOT / "docs" / "walkthroughs.md").read_text()
COMMANDS = dict(re.findall(r"## An? (.+?):.*?```sh\n(.*?)```", PAGE, re.DOTALL))


def follow(user, **variables):
    """`WALKTHROUGH_BIN` names another installation's folder of programs, such as a wheel's."""
    programs = os.environ.get("WALKTHROUGH_BIN") or Path(sys.executable).parent
    env = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": ""} | variables
    done = subprocess.run(["bash", "-ec", COMMANDS[user]], env=env, capture_output=True, text=True)
    print(done.stdout, done.stderr)
    assert done.returncode == 0
    return done.stdout


@pytest.fixture
def downloads():
    write_downloads(made_up_market(), Path("downloads"), "PJM-RTO")


def test_the_owner():
    rng, days = np.random.default_rng(0), working_days(date(2018, 2, 1), date(2018, 3, 31))
    midnights = pd.to_datetime(np.repeat(days, 12))
    times = {
        name: (midnights + pd.to_timedelta(rng.normal(hour, 0.5, len(midnights)), "h")).round("min")
        for name, hour in (("Start Date", 8), ("End Date", 17))
    }
    sessions = {
        "Energy (kWh)": rng.uniform(8, 16, len(midnights)).round(1),
        "Card": list(range(12)) * len(days),
    }
    pd.DataFrame(times | sessions).to_csv("sessions.csv", index=False)
    rate_file()
    said = " ".join(follow("lot's owner").split())
    # Twelve cars at 7 kW peak at 84 kW, and need under 20 kW if they share the day. A kW costs $10.
    least_usd, most_usd = re.search(r"2 whole months, which saved from \$(\d+) to \$(\d+)", said).groups()
    assert (int(least_usd) >= 0, int(most_usd) > 500) == (True, True)
    assert 12 < float(re.search(r"With evagg, ([\d.]+) kW", said)[1]) < 25
    assert "What would I save?" in Path("assessment.html").read_text()


def test_the_operator(downloads):
    assert "2018-03-20" in follow("operator")
    assert query("SELECT status FROM bids")["status"].tolist() == ["bid"] * 6


def test_the_data_engineer():
    with DataMinerStandIn(SettableClock(datetime.now(UTC))) as pjm:
        market = made_up_market(date(2018, 1, 1), date(2018, 12, 31))
        pjm.load_market(market.index, {"PJM-RTO": 1}, **market.drop(columns=["signal_up", "signal_down"]))
        pjm.per_minute = 6000
        follow(
            "data engineer", PJM_API_KEY=KEY, EVAGG_PJM_BASE_URL=pjm.url, EVAGG_PJM_REQUESTS_PER_MINUTE="6000"
        )
    exported = pd.read_parquet("warehouse/market")
    assert exported["rt_lmp_usd_mwh"].sum() == pytest.approx(market["rt_lmp"].sum())


def test_the_analyst(downloads):
    printed = follow("analyst")
    rewards_usd = query("SELECT run, sum(rewards_usd) AS usd FROM days GROUP BY run ORDER BY usd")
    assert rewards_usd["usd"].tolist() == [5 * 1000, 5 * 1500]
    assert all(run in printed for run in rewards_usd["run"])


def test_the_developer():
    """It installs from the package index, and checks the last commit and not the working tree."""
    assert " passed" in follow("developer", EVAGG_URL=str(ROOT))
