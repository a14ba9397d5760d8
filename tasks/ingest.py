"""Tasks that fetch from Data Miner and export. Prefect does not retry them: the client or next run does."""

import sys
from collections.abc import Sequence
from datetime import UTC, date, datetime

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from evagg_core.live.fetch import refresh_each
from evagg_core.live.health.heartbeats import record_steps
from evagg_core.live.run import explain
from evagg_core.pjm import ingest
from evagg_core.pjm.ingest import Fetched
from evagg_core.settings import Settings
from evagg_core.store import Store
from evagg_core.store.export import export as export_store
from evagg_core.store.tables.operations import ALL_SITES, HEARTBEATS


@task(task_run_name="fetch {first} to {last}", cache_policy=NO_CACHE)
def backfill(settings: Settings, nodes: Sequence[str], first: date, last: date, is_forced: bool) -> Fetched:
    store = Store(settings.store, flow_run.id)
    return ingest.backfill(store, settings, nodes, first, last, is_forced=is_forced, progress=_say)


@task(task_run_name="fetch prices", cache_policy=NO_CACHE)
def refresh(settings: Settings, nodes: Sequence[str]) -> Fetched:
    store = Store(settings.store, flow_run.id)
    return refresh_each(nodes, lambda some: ingest.refresh(store, settings, some, progress=_say))


@task(task_run_name="export", cache_policy=NO_CACHE)
def export(settings: Settings, destination: str) -> None:
    try:
        export_store(Store(settings.store), destination)
    except Exception as error:
        note_export(settings, explain(error))
        raise
    note_export(settings, "")


def note_export(settings: Settings, error: str) -> None:
    """Leave the heartbeat from which `status` and the next hourly run learn of a failure."""
    store, now = Store(settings.store).skipping_damage([HEARTBEATS]), datetime.now(UTC)
    # With no `export_to`, there is only an old failure to clear.
    if settings.export_to or store.read(HEARTBEATS, step="export")["error"].any():
        record_steps(store, {(ALL_SITES, "export"): error}, now)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
