"""Tasks that fetch from Data Miner. Prefect does not retry them, because the client does."""

import sys
from collections.abc import Sequence
from datetime import date

from prefect import task
from prefect.cache_policies import NO_CACHE

from evagg_core.live.fetch import refresh_each
from evagg_core.pjm import ingest
from evagg_core.pjm.ingest import Fetched
from evagg_core.settings import Settings
from evagg_core.store import Store


@task(task_run_name="fetch {first} to {last}", cache_policy=NO_CACHE)
def backfill(settings: Settings, nodes: Sequence[str], first: date, last: date, is_forced: bool) -> Fetched:
    store = Store(settings.store)
    return ingest.backfill(store, settings, nodes, first, last, is_forced=is_forced, progress=_say)


@task(task_run_name="fetch prices", cache_policy=NO_CACHE)
def refresh(settings: Settings, nodes: Sequence[str]) -> Fetched:
    store = Store(settings.store)
    return refresh_each(nodes, lambda some: ingest.refresh(store, settings, some, progress=_say))


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
