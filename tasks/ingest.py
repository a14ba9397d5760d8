"""Tasks that fetch from Data Miner and export. Prefect does not retry them: the client or next run does."""

from collections.abc import Sequence
from datetime import date

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from evagg_core.live.ingesting import export_store, fetch_market
from evagg_core.pjm.ingest import Fetched
from evagg_core.settings import Settings
from evagg_core.store import Store


@task(task_run_name="fetch prices", cache_policy=NO_CACHE)
def fetch(settings: Settings, nodes: Sequence[str], days: tuple[date, date] | None, force: bool) -> Fetched:
    return fetch_market(Store(settings.store, flow_run.id), settings, nodes, days, force)


@task(task_run_name="export", cache_policy=NO_CACHE)
def export(settings: Settings, config: str | None) -> None:
    export_store(settings, config)
