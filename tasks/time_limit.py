"""End a scheduled run before the next is due. Prefect's own time-out cannot interrupt a blocked thread."""

import faulthandler
import threading
from datetime import UTC, datetime, timedelta

from prefect import get_run_logger
from prefect.context import FlowRunContext

from evagg_core.clock import HOUR

_SPARE = timedelta(minutes=1)
_LEAST = timedelta(minutes=2)  # for a run that starts just before the next
_TO_LOG_S = 10
_STANDARD_ERROR = 2


def end_before_next_run() -> None:
    """In a deployment run, which has a process to itself, end that process before the run's hour is up.

    Each write to the store is whole or absent and locks die with their holder, so the next run carries on.
    """
    context = FlowRunContext.get()
    if not (context and (run := context.flow_run) and run.deployment_id):
        return
    now = datetime.now(UTC)
    limit_s = time_left(run.expected_start_time or now, now).total_seconds()
    message = (
        f"This run is being ended after {limit_s / 60:.0f} minutes, as the next is due. That one catches up. "
        "The process's standard error shows where each thread was."
    )
    warning = threading.Timer(limit_s - _TO_LOG_S, get_run_logger().error, [message])
    warning.daemon = True
    warning.start()
    # Its timer needs no interpreter lock. It is never cancelled, as a blocked thread also holds up the exit.
    faulthandler.dump_traceback_later(limit_s, exit=True, file=_STANDARD_ERROR)


def time_left(due_at: datetime, now: datetime) -> timedelta:
    late = timedelta(seconds=max(0, now.timestamp() - due_at.timestamp()))
    return max(HOUR - late % HOUR - _SPARE, _LEAST)
