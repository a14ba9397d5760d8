"""The hourly flow: bid the next open hour, and settle those that have ended."""

from datetime import datetime
from typing import Any

from prefect import flow

from evagg_core.clock import HOUR
from evagg_core.store.tables.operations import ALL_SITES
from flows.day_ahead import plan_and_notify
from tasks.live import alert, bid, fetch, send, settle, settle_removed, take_inbox
from tasks.runs import Results, Steps, begin, conclude, ended, errors_of, run_name, tasks_of
from tasks.time_limit import end_before_next_run


@flow(name="hourly", flow_run_name=run_name("hourly"), persist_result=False)
def hourly(
    now: datetime | None = None, config: str | None = None, overrides: dict[str, Any] | None = None
) -> Results:
    """Fetch, read the inbox, bid, send and settle for every site, catching up on whatever was missed.

    Given `now`, it replays that moment, and fetches and sends nothing.
    """
    end_before_next_run()
    run = begin(now, config, overrides, HOUR)
    prices = fetch.submit(run, intraday_only=True)
    inbox = take_inbox.submit(run)
    # From here each site, or pool of sites, has a chain of its own, so none waits for another.
    bids = {site: bid.submit(run, site, wait_for=ended(prices, inbox)) for site in run.pools}
    sent = {site: send.submit(run, site, wait_for=ended(bids[site])) for site in run.pools}
    settled = {site: settle.submit(run, site, wait_for=ended(sent[site])) for site in run.pools}

    steps: Steps = [("fetch", {ALL_SITES: prices}), ("inbox", {ALL_SITES: inbox})]
    steps = [*steps, ("bid", bids), ("send", sent), ("settle", settled)]
    if run.removed:
        steps = [*steps, ("settle", {ALL_SITES: settle_removed.submit(run, wait_for=ended(*sent.values()))})]
    if missed := run.unplanned_sites():
        steps = [*steps, *plan_and_notify(run, missed, after=ended(*settled.values()))]
    alert(run, errors_of(steps), wait_for=ended(*tasks_of(steps)))
    return conclude(run, steps)
