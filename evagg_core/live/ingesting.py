"""The steps of an ingest: fetch from Data Miner, then export. The flow runs each as a task."""

import sys
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime
from pathlib import Path

from evagg_core.errors import EvaggError, explain
from evagg_core.live.health.heartbeats import record_steps
from evagg_core.pjm.ingest import Fetched, IngestError, backfill, refresh
from evagg_core.settings import Settings
from evagg_core.settings.load import config_path
from evagg_core.store import Store
from evagg_core.store.export import export
from evagg_core.store.tables.operations import ALL_SITES, HEARTBEATS


def run_ingest(fetch_step: Callable[[], Fetched], export_step: Callable[[], None]) -> Fetched:
    """Take both steps, and raise the failures of either together."""
    fetched = Fetched()
    try:
        fetched = fetch_step()
    finally:  # the sites' own rows are worth exporting even if PJM refused the key
        try:
            export_step()
        except EvaggError as error:
            fetched.failures.append(str(error))
    if fetched.failures:
        raise IngestError(fetched)
    return fetched


def fetch_market(
    store: Store, settings: Settings, nodes: Sequence[str], days: tuple[date, date] | None, is_forced: bool
) -> Fetched:
    """Backfill `days`, or with none, refresh the live data. Nodes default to the sites'."""
    if days:
        nodes = nodes or settings.nodes or [site.node for site in settings.sites]
        return backfill(store, settings, nodes, *days, is_forced=is_forced, progress=_say)
    if not (nodes or settings.needs_pjm):
        return Fetched()
    return refresh(store, settings, nodes or settings.nodes, progress=_say)


def export_store(settings: Settings, config: str | None = None) -> None:
    """Export to `export_to`, if it is set. From its heartbeat, `status` and live runs learn of a failure."""
    store, place = Store(settings.store), settings.export_to
    if not place:
        if store.skipping_damage([HEARTBEATS]).read(HEARTBEATS, step="export")["error"].any():
            _note_export(store, "")  # which clears an old failure
        return
    if ":/" not in place and (file := config_path(config)):
        place = str(file.parent / Path(place).expanduser())
    try:
        export(store, place)
    except Exception as error:
        _note_export(store, explain(error))
        raise
    _note_export(store, "")


def _note_export(store: Store, error: str) -> None:
    record_steps(store, {(ALL_SITES, "export"): error}, datetime.now(UTC))


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
