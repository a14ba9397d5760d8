"""A live `evagg hour` for 50 sites of 200 cars, from the command's start until its last bid is accepted.

It runs on a temporary Prefect server, and fetches from the Data Miner stand-in. The market is synthetic.
"""

import os
import subprocess
import sys
import time
from contextlib import chdir
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from benchmarks.harness import Result
from benchmarks.hourly_history import TODAY
from evagg_core.clock import DAY, local_time, plan_time
from evagg_core.pjm.ingest import refresh
from evagg_core.settings import load_settings
from evagg_core.stays.fleet_file import fleet_csv
from evagg_core.stays.generate import generate_fleet
from evagg_core.store import Store
from tests.data_miner import KEY, DataMinerStandIn, SettableClock
from tests.live.inline import run_inline
from tests.live.served import ShiftedClock, own_variables
from tests.live.world import Hook, market_for

_SITES = 50


def run() -> list[Result]:
    clock = SettableClock(plan_time(TODAY))
    with (
        TemporaryDirectory() as folder,
        chdir(folder),
        DataMinerStandIn(clock) as pjm,
        Hook(time.perf_counter) as hook,
        patch.dict(os.environ, PJM_API_KEY=KEY, EVAGG_PJM_BASE_URL=pjm.url, EVAGG_WEBHOOK_URL=hook.url),
    ):
        market_for(pjm, TODAY - 70 * DAY, TODAY)
        _write_sites()
        settings = load_settings()
        refresh(Store(settings.store), settings, settings.nodes, clock)
        for flow, moment in (("day_ahead", plan_time(TODAY)), ("hourly", local_time(TODAY, 6.25))):
            clock.set(moment)
            if failures := run_inline(flow, settings, clock).failures:
                raise AssertionError(f"a step failed: {failures}")

        hook.posts.clear()
        clock.set(moment + timedelta(hours=1))
        variables = own_variables() | ShiftedClock(clock.now()).variables
        began = time.perf_counter()
        command = [sys.executable, "-m", "evagg_cli", "hour"]
        subprocess.run(command, env=variables, stdout=subprocess.DEVNULL, check=True)
        if len({bid["site"] for bid in hook.accepted("bid") if bid["status"] == "bid"}) != _SITES:
            raise AssertionError("not every site bid")
    what = f"a live hour's last bid, of {_SITES} sites with 200 cars / `lead_minutes`"
    return [Result(what, hook.posts[-1].at - began, 60 * settings.lead_minutes, "s", at_most=0.2)]


def _write_sites() -> None:
    lines = ["incentive_usd = 300", "bid_in_shadow = true", "pjm_requests_per_minute = 6000"]
    for number in range(_SITES):
        Path(f"{number}.csv").write_text(fleet_csv(generate_fleet(seed=number)))
        lines += ["[[sites]]", f"name = '{number}'", f"fleet = '{number}.csv'"]
    Path("evagg.toml").write_text("\n".join(lines))
