"""What `evagg export` copies after one more live hour of 50 sites with 200 cars, on a synthetic market.

One site is backtested for two months, and run live into the next afternoon, when a day's files are large.
Its rows are then given to 50 live sites, which all run the next hour.
"""

import tempfile
from datetime import date
from pathlib import Path

import pandas as pd

from benchmarks.harness import Result, seconds
from evagg_core.clock import DAY, local_time, plan_time
from evagg_core.live.run import ReplayClock
from evagg_core.settings import Settings
from evagg_core.store import Store, tables
from evagg_core.store.export import MANIFEST, export
from evagg_core.store.tables.setup import LIVE, RUNS
from tests.live.inline import run_inline
from tests.support import backtest, load_market, made_up_market, run_hour, site

_SITES = 50
_FIRST, _TODAY = date(2018, 4, 30), date(2018, 6, 28)
_LAST_HOUR = 16


def run() -> list[Result]:
    sites = [site(name=str(number), policy="paper", incentive_usd=300) for number in range(_SITES)]
    with tempfile.TemporaryDirectory() as folder:
        store, place = Store(Path(folder, "store")), Path(folder, "export")
        market = made_up_market(last=_TODAY)
        load_market(store, market[: local_time(_TODAY, _LAST_HOUR - 2)])
        backtest(store, _FIRST, _TODAY - DAY, sites[0])
        _copy(store, "test", ["0"])
        store.drop(tables.ALL, "run", "test")
        run_hour(store, sites[0], plan_time(_TODAY), "day_ahead")
        for hour in range(_LAST_HOUR):
            run_hour(store, sites[0], local_time(_TODAY, hour + 0.25))
        _copy(store, LIVE, [each.name for each in sites[1:]])
        first_s = seconds(lambda: export(store, str(place)))

        load_market(store, market[: local_time(_TODAY, _LAST_HOUR - 1)])
        clock = ReplayClock(local_time(_TODAY, _LAST_HOUR + 0.25))
        if failures := run_inline("hourly", Settings(sites=sites, store=store.root), clock).failures:
            raise AssertionError(f"a step failed: {failures}")
        done = []
        next_s = seconds(lambda: done.append(export(store, str(place))))
        copied_kb = (done[0].copied_bytes + (place / MANIFEST).stat().st_size) / 1000
    what = f"an export after one more hour of {_SITES} sites, two months old"
    return [
        Result(f"{what}: bytes copied / held", copied_kb, done[0].size_bytes / 1000, "kB", at_most=0.05),
        Result("its time / the first export's", next_s, first_s, "s", at_most=1),
    ]


def _copy(store: Store, run: str, names: list[str]) -> None:
    for table in (each for each in tables.ALL if "run" in each.key and each is not RUNS):
        rows = store.read(table, columns=[column.name for column in table.columns], run=run, site="0")
        store.write({table: pd.concat(rows.assign(run=LIVE, site=name) for name in names)})
