"""One day of the three flows, in a few lines."""

import os
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from unittest.mock import patch

import pandas as pd

from evagg_cli.demo.data_miner import serving
from evagg_cli.lines import bid_line, plan_line
from evagg_cli.prefect_session import connect_prefect, one_client
from evagg_core.backtest.summary import summarise
from evagg_core.books.explain import explain
from evagg_core.books.losses import loss_text
from evagg_core.clock import DAY, EASTERN, local_time, plan_time
from evagg_core.live.timetable import runs_between
from evagg_core.pjm.client import KEY_VARIABLE
from evagg_core.settings import Settings, load_settings
from evagg_core.store import Store
from evagg_core.store.tables.setup import LIVE
from evagg_core.text import dollars

_SHOWN_EVERY = 5  # bids
_EXPLAINED_HOUR = 12


def run_day(config: Path, feeds: Mapping[str, pd.DataFrame], day: date, since: date) -> None:
    """Fetch the days from `since`, then replay `day`. A replay sees each price only once it was posted."""
    connect_prefect(keeps_runs=False)
    settings = load_settings(config)
    with one_client():
        _ingest(config, feeds, since, day)
        bids = _replay(config, settings, day)
    store, (site,) = Store(settings.store), settings.sites
    totals = summarise(store, LIVE)
    credit, rewards, profit = (dollars(totals[f"{name}_usd"]) for name in ("credit", "rewards", "profit"))
    print(f"In all, {bids} hours were bid: credit {credit}, rewards {rewards}, profit {profit}.")
    print(loss_text(totals))
    why = explain(store, LIVE, site.name, local_time(day, _EXPLAINED_HOUR))
    print(f"\n$ evagg explain {day}T{_EXPLAINED_HOUR}:00", *(why or {}).get("lines", ()), sep="\n  ")


def _ingest(config: Path, feeds: Mapping[str, pd.DataFrame], first: date, last: date) -> None:
    from flows.ingest import ingest

    # The user's own key is not for the stand-in, nor their proxy for loopback.
    with serving(feeds) as url, patch.dict(os.environ, {KEY_VARIABLE: "demo", "no_proxy": "127.0.0.1"}):
        stand_in = {"pjm_base_url": url, "pjm_requests_per_minute": 6000}
        fetched = ingest(first, last, config=str(config), overrides=stand_in)
    print(f"           ingest     {fetched.values:,} values from a stand-in for PJM, on loopback", flush=True)


def _replay(config: Path, settings: Settings, day: date) -> int:
    """Return how many hours were bid."""
    from flows.day_ahead import day_ahead
    from flows.hourly import hourly

    (site,) = settings.sites
    for plan in day_ahead(plan_time(day), str(config))["plans"]:
        print(f"{day - DAY:%a} 16:00  day-ahead  {plan_line(plan, site)}", flush=True)
    hours, bids = site.hours, 0
    for due, flow, _ in runs_between(
        settings, local_time(day, hours.start - 1), local_time(day, hours.stop + 0.5)
    ):
        for bid in hourly(due, str(config))["bids"] if flow == "hourly" else ():
            if bids % _SHOWN_EVERY == 0:
                print(f"{due.astimezone(EASTERN):%a %H:%M}  hourly     {bid_line(bid, site)}", flush=True)
            bids += 1
    return bids
