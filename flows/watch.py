"""The watch flow: on a work pool, it does what `evagg serve` does between runs."""

import time

from prefect import flow, get_run_logger
from prefect.runtime import flow_run

from evagg_core.clock import Clock
from evagg_core.live.run import AWARDS_EVERY_S, LiveRun
from tasks.live import emit_problem
from tasks.runs import run_name
from tasks.settings import run_settings
from tasks.time_limit import end_before_next_run

WATCH_MINUTES = 5
_MOST_EARLY_S = 60


@flow(name="watch", flow_run_name=run_name("watch"), persist_result=False)
def watch() -> None:
    """Relay awards until the next run is due, then look for problems such as a run that never came."""
    end_before_next_run()
    settings, every_s = run_settings(None, None, is_live=True), 60 * WATCH_MINUTES
    # A worker may start a run just early. One that a person starts long before its time is due now.
    due_at_s = min(flow_run.scheduled_start_time.timestamp(), time.time() + _MOST_EARLY_S)
    ends_at_s = (max(due_at_s, time.time()) // every_s + 1) * every_s
    while (left_s := ends_at_s - time.time()) > 0:
        try:
            LiveRun(settings, Clock()).relay_awards()
        except Exception:  # it must not stop the look for problems
            get_run_logger().exception("The awards were not relayed.")
        time.sleep(min(left_s, AWARDS_EVERY_S))
    LiveRun(run_settings(None, None, is_live=True), Clock()).look_for_problems(emit_problem)
