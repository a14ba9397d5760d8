"""Run flows from a terminal: quietly, and on a temporary Prefect server unless one is configured."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

from filelock import FileLock

from evagg_core import EvaggError


class _LeaveToMain(logging.Filter):
    """Drop Prefect's tracebacks for errors that `main` explains in one line."""

    def filter(self, record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        return not isinstance(error, EvaggError) and "Finished in state" not in record.getMessage()


_FILTER = _LeaveToMain()


def quieten_prefect() -> None:
    for name in ("prefect.flow_runs", "prefect.task_runs", "prefect.engine"):
        logging.getLogger(name).addFilter(_FILTER)
    # On a busy machine these warn, at exit, that they are still sending. They do finish.
    for name in ("EventsWorker", "APILogWorker"):
        logging.getLogger(name).addFilter(_is_not_progress)


def _is_not_progress(record: logging.LogRecord) -> bool:
    return not record.getMessage().startswith("Still processing items")


@contextmanager
def prefect_session() -> Iterator[None]:
    """Enter this before importing a flow."""
    os.environ.setdefault("PREFECT_LOGGING_LEVEL", "WARNING")
    import flows  # noqa: F401, I001  (sets Prefect's defaults first)
    from prefect.client.orchestration import get_client
    from prefect.settings import get_current_settings

    quieten_prefect()
    settings = get_current_settings()
    settings.home.mkdir(parents=True, exist_ok=True)
    # Two temporary servers that start at once would both try to create Prefect's database.
    with FileLock(settings.home / "evagg-start.lock"), get_client(sync_client=True) as client:
        if (error := client.api_healthcheck()) is not None:
            raise EvaggError(
                f"The Prefect server does not answer ({error}). Start it, or unset PREFECT_API_URL."
            )
    yield
