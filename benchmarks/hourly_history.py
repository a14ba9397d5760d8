"""A live hourly run on ten years of stored history, against the same run on three months.

A run fetches from the Data Miner stand-in, reads the inbox, bids, sends, settles and looks for problems.
Prefect is left out, as its fixed cost would flatter the ratio. The market is synthetic.
"""

import os
import statistics
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime, timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pandas as pd

from benchmarks._years import FLEET
from benchmarks.harness import Result, seconds
from evagg_core.backtest.batch import Batch, run_batch
from evagg_core.books.configs import config_rows
from evagg_core.clock import DAY, HOUR, local_time, plan_time, working_days
from evagg_core.day.site import SiteConfig
from evagg_core.market.synthetic import synthetic_market, write_downloads
from evagg_core.pjm.importing import import_files
from evagg_core.settings import Settings, load_settings
from evagg_core.store import Store, tables
from evagg_core.store.schema import DATE, TIME, Table
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.market import SIGNAL_SAMPLES
from evagg_core.store.tables.setup import LIVE
from tests.data_miner import KEY, DataMinerStandIn, SettableClock
from tests.live.inline import run_inline
from tests.live.world import Hook, signal_csv

TODAY = date(2024, 10, 29)
_QUARTER = timedelta(weeks=13)
_QUARTERS = {"ten years": 40, "three months": 1}
_FIRST_HISTORY = 7 * DAY  # a site cannot plan until it has some
_RUN_HOURS = range(6, 19)  # each bids the next hour; the first is not timed


def run() -> list[Result]:
    market = synthetic_market(TODAY - max(_QUARTERS.values()) * _QUARTER, TODAY)
    fills = {name: partial(_fill, market=market, quarters=count) for name, count in _QUARTERS.items()}
    long_s, short_s = median_runs_s(market, fills, _RUN_HOURS)
    return [
        Result("an hourly run on ten years of history / on three months", long_s, short_s, "s", at_most=1.5)
    ]


def median_runs_s(
    market: pd.DataFrame,
    fills: Mapping[str, Callable[[Settings], None]],
    hours: range,
    deliver: Callable[[Settings, datetime], None] = lambda *_: None,
) -> list[float]:
    """Fill a store in each way, and time their runs in turn. `deliver` adds to the inbox before each."""
    clock = SettableClock(plan_time(TODAY))
    with (
        TemporaryDirectory() as folder,
        DataMinerStandIn(clock) as pjm,
        Hook(clock.now) as hook,
        patch.dict(os.environ, PJM_API_KEY=KEY),
    ):
        recent = market[local_time(TODAY - 3 * DAY) :]
        pjm.load_market(recent.index, {"PJM-RTO": 1}, **recent.drop(columns=["signal_up", "signal_down"]))
        addresses = {"pjm_base_url": pjm.url, "webhook_url": hook.url, "alert_webhook_url": hook.url}
        sites = {name: _settings(Path(folder, name), addresses) for name in fills}
        for name, settings in sites.items():
            fills[name](settings)
            _check(run_inline("day_ahead", settings, clock).failures)

        times_s: dict[str, list[float]] = {name: [] for name in sites}
        for hour in hours:
            for name, settings in sites.items():
                deliver(settings, now := local_time(TODAY, hour + 0.25))
                times_s[name].append(_hourly_s(settings, clock, now))
        for settings in sites.values():
            statuses = list(Store(settings.store).read(BIDS, TODAY)["status"])
            if statuses != ["bid"] * len(hours):
                raise AssertionError(f"not every hour was bid: {statuses}")
    return [statistics.median(each[1:]) for each in times_s.values()]


def _settings(folder: Path, addresses: dict[str, str]) -> Settings:
    (folder / "inbox").mkdir(parents=True)
    (folder / "evagg.toml").touch()
    own = {"fleet": FLEET, "incentive_usd": 300, "bid_in_shadow": True, "pjm_requests_per_minute": 6000}
    return load_settings(folder / "evagg.toml", addresses | own)


def _fill(settings: Settings, market: pd.DataFrame, quarters: int) -> None:
    """The last quarter's books are really worked out. Earlier ones are copies, moved back in time."""
    store, first = Store(settings.store), TODAY - quarters * _QUARTER
    past = market[local_time(first) : local_time(TODAY) - HOUR]
    import_files(store, write_downloads(past, settings.store.parent / "downloads", "PJM-RTO"))
    # A file a day, as telemetry leaves them, but with a sample a minute to spare the disk.
    minutes = pd.date_range(local_time(first), local_time(TODAY), freq="min", inclusive="left")
    store.write({SIGNAL_SAMPLES: pd.DataFrame({"time_utc": minutes, "value": 0.0})})

    keep_books(settings, working_days(max(TODAY - _QUARTER, first + _FIRST_HISTORY), TODAY - DAY))
    for table in tables.ALL:
        if "run" in table.key and len(rows := store.read(table)):
            for quarter in range(1, quarters):
                store.write({table: _moved_back(table, rows, quarter * _QUARTER)})


def keep_books(settings: Settings, days: Sequence[date]) -> None:
    store, config = Store(settings.store), SiteConfig.of(LIVE, settings.sites[0])
    store.write(config_rows(config))
    run_batch(store, Batch((((LIVE, config.site, config.config_id),),), {day: day for day in days}, False))


def _moved_back(table: Table, rows: pd.DataFrame, by: timedelta) -> pd.DataFrame:
    moved = {}
    for column in table.columns:
        values = rows[column.name]
        if column.type == DATE:
            values = values.map({day: day - by for day in values.unique()})
        moved[column.name] = values - by if column.type == TIME else values
    return pd.DataFrame(moved)


def _hourly_s(settings: Settings, clock: SettableClock, now: datetime) -> float:
    telemetry = settings.inbox / "signal.csv"
    telemetry.write_text(signal_csv(now.replace(minute=0) - HOUR))
    os.utime(telemetry, (0, 0))  # the inbox waits on a file that has just changed
    clock.set(now)
    return seconds(lambda: _check(run_inline("hourly", settings, clock).failures))


def _check(errors: list[object]) -> None:
    if errors:
        raise AssertionError(f"a step failed: {errors}")
