"""The 16:00 flow: plan tomorrow, and tell the drivers."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

from prefect import flow

from evagg_core.live.run import LiveRun
from evagg_core.store.tables.operations import ALL_SITES
from tasks.live import alert, fetch, plan, send, thin
from tasks.runs import Results, Steps, begin, conclude, ended, errors_of, run_name, tasks_of
from tasks.time_limit import end_before_next_run


@flow(name="day-ahead", flow_run_name=run_name("day-ahead"), persist_result=False)
def day_ahead(
    now: datetime | None = None, config: str | None = None, overrides: dict[str, Any] | None = None
) -> Results:
    """Plan tomorrow for every site that has no plan for it, and send each site's notice.

    Given `now`, it replays that moment, and fetches and sends nothing.
    """
    end_before_next_run()
    run = begin(now, config, overrides)
    steps = plan_and_notify(run, run.sites)
    steps = [*steps, ("thin", {ALL_SITES: thin.submit(run, wait_for=ended(*tasks_of(steps)))})]
    alert(run, errors_of(steps), wait_for=ended(*tasks_of(steps)))
    return conclude(run, steps)


def plan_and_notify(run: LiveRun, sites: Iterable[str], after: Sequence[Any] = ()) -> Steps:
    prices = fetch.submit(run, intraday_only=False, wait_for=after)
    plans = {site: plan.submit(run, site, wait_for=ended(prices)) for site in sites}
    sent = {site: send.submit(run, site, wait_for=ended(plans[site])) for site in plans}
    return [("fetch", {ALL_SITES: prices}), ("plan", plans), ("send", sent)]
