"""When the flows run, and the two ways to run them: in one process, or on a work pool."""

import asyncio
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

from prefect import Flow
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate, WorkPoolCreate
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.exceptions import ObjectAlreadyExists
from prefect.runner import Runner
from prefect.schedules import Cron, Schedule
from prefect.states import Scheduled, State
from prefect.types.entrypoint import EntrypointType
from prefect.workers.process import ProcessWorker

from evagg_core import __version__
from evagg_core.clock import EASTERN, HOUR, PLAN_HOUR, floor_hour
from evagg_core.live.timetable import hourly_starts
from evagg_core.settings import Settings
from evagg_core.store import Store
from evagg_core.text import some
from flows.day_ahead import day_ahead
from flows.hourly import hourly
from flows.ingest import ingest
from flows.watch import WATCH_MINUTES, watch
from tasks.artifacts import as_text
from tasks.settings import check_store, claim_store

_AFTER_GATE_MINUTES = 5
_MOST_RUNS = 20  # Prefect's default of 5 could all be taken by runs that wait on PJM
_SLOT_LASTS_S = 300
_CATCH_UP = "catch-up"


def schedules(settings: Settings) -> dict[Flow[..., Any], list[Schedule]]:
    """Return each flow's schedules. Hourly ones are in UTC, as local ones skip an hour each autumn."""
    starts = _hourly_starts(settings)
    # Between a bid and its gate, an ingest would compete for PJM's requests and come too late to help.
    ingest_minute = (min(starts) + settings.lead_minutes + _AFTER_GATE_MINUTES) % 60
    return {
        ingest: [Cron(f"{ingest_minute} * * * *", timezone="UTC")],
        day_ahead: [Cron(f"0 {PLAN_HOUR} * * *", timezone=EASTERN.key)],
        hourly: [Cron(f"{minute} * * * *", timezone="UTC", parameters=own) for minute, own in starts.items()],
    }


def pool_schedules(settings: Settings) -> dict[Flow[..., Any], list[Schedule]]:
    return schedules(settings) | {watch: [Cron(f"*/{WATCH_MINUTES} * * * *", timezone="UTC")]}


def concurrency_limit(flow: Flow[..., Any], own: list[Schedule]) -> ConcurrencyLimitConfig:
    """Allow a run for each schedule, and one more, as a dead worker holds its slot for some minutes."""
    # Any run of `watch` does the work of all that are waiting, so those need not wait.
    strategy = ConcurrencyLimitStrategy.CANCEL_NEW if flow is watch else ConcurrencyLimitStrategy.ENQUEUE
    return ConcurrencyLimitConfig(limit=len(own) + 1, collision_strategy=strategy)


def deploy(settings: Settings, pool: str, names: Collection[str]) -> list[str]:
    """Put these flows on a work pool, which is made if need be. Return the deployments' names."""
    check_store(store := Store(settings.store), pool)
    template = ProcessWorker.get_default_base_job_template()
    with get_client(sync_client=True) as client:
        with suppress(ObjectAlreadyExists):
            client.create_work_pool(WorkPoolCreate(name=pool, type="process", base_job_template=template))
        claim_store(store, pool)
        ids: dict[Flow[..., Any], Any] = {}
        for flow, own in pool_schedules(settings).items():
            if flow.name not in names:
                continue
            deployment: Any = flow.to_deployment(
                pool,
                schedules=list(own),
                concurrency_limit=concurrency_limit(flow, own),
                work_pool_name=pool,
                **_described(flow, settings),
            )
            ids[flow] = deployment.apply()
            # A server that restarts forgets its leases, so a run that died with it would keep its slot.
            decay = GlobalConcurrencyLimitUpdate(slot_decay_per_second=1 / _SLOT_LASTS_S)
            client.update_global_concurrency_limit(f"deployment:{ids[flow]}", decay)
        _replace_backlog(client, ids, settings)
    return [f"{flow.name}/{pool}" for flow in ids]


def serve(settings: Settings, config: str | None, store_name: str, on_ready: Callable[[], None]) -> None:
    """Run the flows on their schedules until SIGTERM or Ctrl-C. `store_name` ends each deployment's name."""
    # No deployment has a concurrency limit: a killed run can strand one, and the store has its own locks.
    runner = Runner(name="evagg", pause_on_shutdown=False, limit=_MOST_RUNS)
    ids: dict[Flow[..., Any], Any] = {}
    for flow, own in schedules(settings).items():
        claim_store(Store(settings.store), name := f"{flow.name}-{store_name}")
        # A run is then handed the flow itself. A deployment's entry point would be looked for in the working
        # folder first, and can be changed through the server.
        ids[flow] = runner.add_flow(
            flow, name, schedules=list(own), parameters={"config": config}, **_described(flow, settings)
        )
    with get_client(sync_client=True) as client:
        # Earlier releases gave all three this one name. Their schedules would pile up runs that nobody takes.
        former = DeploymentFilter.model_validate({"name": {"any_": [store_name]}})
        for deployment in client.read_deployments(deployment_filter=former):
            client.delete_deployment(deployment.id)
        _replace_backlog(client, ids, settings)
    on_ready()
    asyncio.run(runner.start())


def _described(flow: Flow[..., Any], settings: Settings) -> dict[str, Any]:
    """Return what every deployment of a flow says of itself."""
    where = f"It runs on {settings.store}, for {some([site.name for site in settings.sites])}."
    return {
        "description": f"{str(flow.description).splitlines()[0]}\n\n{as_text(where)}",
        "tags": ["evagg"],
        "version": __version__,
        "entrypoint_type": EntrypointType.MODULE_PATH,
    }


def _hourly_starts(settings: Settings) -> dict[int, dict[str, Any]]:
    """Return each minute at which the hourly flow starts, with the parameters that choose its sites."""
    names = hourly_starts(settings)
    return {minute: {"overrides": {"site": own}} if len(names) > 1 else {} for minute, own in names.items()}


def _replace_backlog(client: SyncPrefectClient, ids: dict[Flow[..., Any], UUID], settings: Settings) -> None:
    """Replace the schedules' late runs, which would crowd out the next, with one of each flow to catch up.

    A run that a person queued has neither of the tags, and stays.
    """
    now = datetime.now(UTC)
    ours = DeploymentFilter.model_validate({"id": {"any_": list(ids.values())}})
    late = FlowRunFilter.model_validate(
        {
            "state": {"type": {"any_": ["SCHEDULED"]}},
            "expected_start_time": {"before_": now},
            "tags": {"any_": ["auto-scheduled", _CATCH_UP]},
        }
    )
    while runs := client.read_flow_runs(deployment_filter=ours, flow_run_filter=late):
        for run in runs:
            client.delete_flow_run(run.id)
    if ingest in ids:
        client.create_flow_run_from_deployment(ids[ingest], tags=[_CATCH_UP])
    for minute, parameters in _hourly_starts(settings).items() if hourly in ids else ():
        # It keeps the time of its slot, so it bids only if that slot's gate is still open.
        slot = floor_hour(now) + timedelta(minutes=minute)
        state: State[Any] = Scheduled(scheduled_time=slot if slot <= now else slot - HOUR)
        client.create_flow_run_from_deployment(
            ids[hourly], parameters=parameters, state=state, tags=[_CATCH_UP]
        )
