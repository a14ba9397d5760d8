"""One task for each step of the live flows."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext
from prefect.events import emit_event
from prefect.runtime import task_run

import evagg_core.day.libraries  # noqa: F401
from evagg_core.books.explain import explain
from evagg_core.errors import StoreError
from evagg_core.live.health.heartbeats import Step
from evagg_core.live.run import LiveRun
from tasks.memory import freeing_garbage, prepare_heap

prepare_heap()


def _step(name: str, title: str = "") -> Callable[..., Any]:
    def run_name() -> str:
        # As a function, the name is not taken for a template, so braces in a site's name stay text.
        return title or f"{name} {task_run.parameters['site']}"

    as_task = task(name=name, task_run_name=run_name, cache_policy=NO_CACHE)
    return lambda step: as_task(freeing_garbage(step))


def _explained(run: LiveRun, rows: pd.DataFrame | None, when: str) -> pd.DataFrame | None:
    """Log why each decision was made, and add those `lines` to its row, for the artifact."""
    if rows is None or not TaskRunContext.get():
        return rows
    told = []
    for row in rows.to_dict("records"):
        try:
            lines = (explain(run.store, row["run"], row["site"], row[when]) or {}).get("lines", [])
        except StoreError as error:  # the decision stands, so its task must not fail
            lines = [f"Its reasons cannot be read. {error}"]
        get_run_logger().info("%s: %s", row["site"], "\n".join(lines))
        told.append(lines)
    return rows.assign(lines=told)


@_step("fetch", "fetch prices")
def fetch(run: LiveRun, intraday_only: bool) -> None:
    run.fetch(intraday_only)


@_step("inbox", "read the inbox")
def take_inbox(run: LiveRun) -> None:
    run.take_inbox()


@_step("plan")
def plan(run: LiveRun, site: str) -> pd.DataFrame | None:
    return _explained(run, run.plan(site), "operating_day")


@_step("bid")
def bid(run: LiveRun, site: str) -> pd.DataFrame | None:
    return _explained(run, run.bid(site), "hour_utc")


@_step("send")
def send(run: LiveRun, site: str) -> None:
    run.send(site)


@_step("settle")
def settle(run: LiveRun, site: str) -> pd.DataFrame | None:
    return run.settle(site)


@_step("settle-removed", "settle removed sites")
def settle_removed(run: LiveRun) -> pd.DataFrame | None:
    return run.settle_removed()


@_step("thin", "thin old readings")
def thin(run: LiveRun) -> None:
    run.thin()


@_step("alert", "alert")
def alert(run: LiveRun, errors: Mapping[tuple[str, Step], str]) -> None:
    run.alert(errors, emit_problem)


def emit_problem(fields: dict[str, Any]) -> None:
    """Tell Prefect's automations that a problem has started or ended. They can match on its labels."""
    labels = {f"evagg.{name}": fields[name] for name in ("problem", "severity", "site") if fields[name]}
    named = {
        "prefect.resource.id": f"evagg.problem.{fields['problem_id']}",
        "prefect.resource.name": fields["problem"],
    }
    emit_event(
        f"evagg.problem.{'ended' if fields['ended_at'] else 'started'}", named | labels, payload=fields
    )
