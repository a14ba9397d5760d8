"""Run the steps of the live flows as Prefect tasks, and show what they stored as artifacts."""

import re
import string
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import pandas as pd
from prefect import get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from evagg_core.clock import eastern_text, parse_moment
from evagg_core.errors import EvaggError, InputError
from evagg_core.live.messages import plain_rows
from evagg_core.live.problems import Step
from evagg_core.live.run import Outcome, ReplayClock, Run, check_replay, explain
from evagg_core.live.status import BID_COLUMNS, PLAN_COLUMNS
from evagg_core.pjm.pace import SystemClock
from evagg_core.store import Store
from evagg_core.store.layout import safe_name
from tasks.settings import run_settings

Results = dict[str, list[Any]]

_SETTLEMENT_COLUMNS = [
    "site",
    "hour_utc",
    "status",
    "revision",
    "energy_credit_usd",
    "capability_credit_usd",
    "performance_credit_usd",
    "regulation_mw",
    "score",
]
_FREE_TEXT = ("site", "reason", "notes")
_PUNCTUATION = re.compile(f"[{re.escape(string.punctuation)}]")
_SHARED_STEPS = {"fetch": "fetch prices", "inbox": "read the inbox", "send": "send notices and bids"}


class StepsFailedError(EvaggError):
    """Some steps of a run failed. The others went ahead, and `results` holds what they stored."""

    def __init__(self, message: str, results: Results, is_bad_input: bool) -> None:
        super().__init__(message, results, is_bad_input)
        self.results, self.is_bad_input = results, is_bad_input

    def __str__(self) -> str:
        return str(self.args[0])


def run_name(flow: str) -> Callable[[], str]:
    def name() -> str:
        if (now := flow_run.parameters.get("now")) is None:
            return f"{flow} {eastern_text(flow_run.scheduled_start_time)}"
        is_zoned = isinstance(now, datetime) and now.tzinfo is not None
        return f"{flow} {eastern_text(now) if is_zoned else now}, replayed"

    return name


def begin(now: datetime | None, config: str | None, overrides: dict[str, Any] | None) -> Run:
    settings = run_settings(config, overrides)
    all_sites = [site.name for site in run_settings(config, (overrides or {}) | {"site": None}).sites]
    if now is None:
        # A run that someone starts ahead of its schedule is due now.
        due_at = min(
            datetime.fromtimestamp(flow_run.scheduled_start_time.timestamp(), UTC), datetime.now(UTC)
        )
        return Run(settings, SystemClock(), due_at=due_at, all_sites=all_sites, perform=_perform)
    moment = parse_moment(now.isoformat(), "now")
    check_replay(Store(settings.store), moment)
    return Run(settings, ReplayClock(moment), all_sites=all_sites, perform=_perform)


def conclude(outcome: Outcome) -> Results:
    """Publish the run's artifacts and return their rows. Raise if a step failed."""
    for note in outcome.notes:
        get_run_logger().info("%s", note)
    results: Results = {
        "plans": _publish("plan", outcome.plans, PLAN_COLUMNS),
        "bids": _publish("bid", outcome.bids, BID_COLUMNS),
        "settlements": _publish("settlements", outcome.settlements, _SETTLEMENT_COLUMNS),
        "notes": outcome.notes,
    }
    if failures := outcome.failures:
        is_single = len({site for site, _ in outcome.errors if site}) == 1
        lines = [
            explain(error) if is_single or not site else f"{site}: {explain(error)}"
            for site, error in failures
        ]
        is_bad_input = all(isinstance(error, InputError) for _, error in failures)
        raise StepsFailedError("\n".join(dict.fromkeys(lines)), results, is_bad_input)
    return results


def _perform(step: Step, site: str, work: Callable[[], None]) -> None:
    # As a function, the name is not taken for a template, so braces in a site's name stay text.
    @task(name=step, task_run_name=lambda: _SHARED_STEPS.get(step) or f"{step} {site}", cache_policy=NO_CACHE)
    def do() -> None:
        work()

    do()


def _publish(kind: str, tables: list[pd.DataFrame], columns: list[str]) -> list[dict[str, Any]]:
    published = []
    for rows in filter(len, tables):
        published += plain_rows(rows[columns])
        shown = plain_rows(rows[columns].round(dict.fromkeys(rows.select_dtypes("float").columns, 3)))
        create_markdown_artifact(_markdown_table(shown), key=f"{kind}-{safe_name(rows['site'].iloc[0])}")
    return published


def _markdown_table(rows: list[dict[str, Any]]) -> str:
    """One of Prefect's two UIs reads a table artifact's cells as Markdown, so no escaping would suit both."""

    def cell(name: str, value: object) -> str:
        text = "" if value is None else " ".join(str(value).split())
        return _PUNCTUATION.sub(r"\\\g<0>", text) if name in _FREE_TEXT else text

    lines = [list(rows[0]), ["---"] * len(rows[0]), *([cell(*each) for each in row.items()] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
