"""The hourly flow: bid the next open hour, and settle those that have ended."""

from datetime import datetime
from typing import Any

from prefect import flow

from tasks.live import Results, begin, conclude, run_name
from tasks.time_limit import end_before_next_run


@flow(name="hourly", flow_run_name=run_name("hourly"), persist_result=False)
def hourly(
    now: datetime | None = None, config: str | None = None, overrides: dict[str, Any] | None = None
) -> Results:
    """Fetch, read the inbox, bid, send and settle for every site, catching up on whatever was missed.

    Given `now`, it replays that moment, and fetches and sends nothing.
    """
    end_before_next_run()
    return conclude(begin(now, config, overrides).hourly())
