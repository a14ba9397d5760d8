"""The ingest flow: Data Miner to Parquet, and on to `export_to`."""

from datetime import date
from typing import Any

from prefect import flow
from prefect.runtime import flow_run

from evagg_core.clock import eastern_text
from evagg_core.live.ingesting import export_store, run_ingest
from evagg_core.pjm.due import check_days
from evagg_core.pjm.ingest import Fetched
from tasks.ingest import export, fetch
from tasks.settings import run_settings
from tasks.time_limit import end_before_next_run


def _run_name() -> str:
    if (first_day := flow_run.parameters.get("first_day")) is not None:
        return f"ingest from {first_day}"
    return f"ingest {eastern_text(flow_run.scheduled_start_time)}"


@flow(name="ingest", flow_run_name=_run_name, persist_result=False)
def ingest(
    first_day: date | None = None,
    last_day: date | None = None,
    nodes: list[str] | None = None,
    force: bool = False,
    config: str | None = None,
    overrides: dict[str, Any] | None = None,
) -> Fetched:
    """Backfill Eastern days from `first_day` to `last_day`, or with no days, refresh the live data.

    Nodes default to the sites'. The key is read from PJM_API_KEY, and is never a parameter.
    """
    if first_day is None:
        end_before_next_run()
    settings = run_settings(config, overrides, is_live=first_day is None)
    return run_ingest(
        lambda: fetch(settings, nodes or (), check_days(first_day, last_day, force), force),
        lambda: export(settings, config) if settings.export_to else export_store(settings),
    )
