"""The 16:00 flow: plan tomorrow, and tell the drivers."""

from datetime import datetime
from typing import Any

from prefect import flow

from tasks.live import Results, begin, conclude, run_name
from tasks.time_limit import end_before_next_run


@flow(name="day-ahead", flow_run_name=run_name("day-ahead"), persist_result=False)
def day_ahead(
    now: datetime | None = None, config: str | None = None, overrides: dict[str, Any] | None = None
) -> Results:
    """Plan tomorrow for every site that has no plan for it, and send each site's notice.

    Given `now`, it replays that moment, and fetches and sends nothing.
    """
    end_before_next_run()
    return conclude(begin(now, config, overrides).day_ahead())
