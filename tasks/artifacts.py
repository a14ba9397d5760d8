"""Show what a live run stored in Prefect's UI."""

import re
import string
from collections.abc import Iterable
from typing import Any

import pandas as pd
from prefect import get_client
from prefect.artifacts import create_markdown_artifact
from prefect.runtime import flow_run

from evagg_core.clock import eastern_text
from evagg_core.live.health.overview import HEADINGS, closing_lines, site_rows
from evagg_core.live.health.status import BID_COLUMNS, PLAN_COLUMNS, read_status
from evagg_core.live.outbox.messages import plain_rows
from evagg_core.live.run import LiveRun
from evagg_core.store.layout import safe_name
from evagg_core.text import markdown_table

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
_MOST_TAGS = 80  # a run's events name each tag, and may name only 100 things
_FREE_TEXT = ("site", "reason", "notes")
_PUNCTUATION = re.compile(f"[{re.escape(string.punctuation)}]")
_REGULATION_COLUMNS = "regulation_|capability_|performance_|score"
_SHOWN = {
    "plan": ("plan", PLAN_COLUMNS, "the day's plan, and why it was made so"),
    "bid": ("bid", BID_COLUMNS, "the hour's bid, and what held it"),
    "settle": ("settlements", _SETTLEMENT_COLUMNS, "the hours that this run settled or revised"),
}


def publish(run: LiveRun, step: str, rows: pd.DataFrame) -> list[dict[str, Any]]:
    """Make an artifact of the rows that a step stored for each site, and return them as plain values."""
    kind, columns, meaning = _SHOWN[step]
    if run.is_replay:  # as in a dry run, which must not hide the live artifact
        kind, meaning = f"replayed-{kind}", f"{meaning}, in a replay"
    for site, own in rows.groupby("site"):
        shown = own[columns].round(dict.fromkeys(own.select_dtypes("float").columns, 3))
        if site in run.sites and not run.sites[site].regulation:
            shown = shown.drop(columns=shown.filter(regex=_REGULATION_COLUMNS).columns)
        reasons = [_bullets(lines) for lines in own.get("lines", ())]
        create_markdown_artifact(
            "\n\n".join([_markdown_table(plain_rows(shown)), *reasons]),
            key=f"{kind}-{safe_name(site)}",
            description=f"{as_text(site)}: {meaning}.",
        )
    return plain_rows(rows[columns])


def publish_status(run: LiveRun) -> None:
    """Make an artifact of what `evagg status` shows. Each store has a key of its own."""
    now = run.clock.now()
    status = read_status(run.store, run.whole, now)
    table = markdown_table(HEADINGS, (list(map(as_text, row)) for row in site_rows(status, run.whole.sites)))
    create_markdown_artifact(
        f"{table}\n{_bullets(closing_lines(status))}",
        key=f"status-{safe_name(str(run.store.root))[-10:]}",
        description=f"{len(status['problems'])} problem(s) at {eastern_text(now)}. Every site, worst first.",
    )


def tag_run(run: LiveRun) -> None:
    """Tag the flow run with its sites, and with those in trouble. Prefect's UI filters by no task's tags."""
    troubled = dict.fromkeys(row.site for row in run.problems if row.site)
    tags = [
        *flow_run.tags,
        *(f"trouble:{name}" for name in troubled),
        *(f"site:{name}" for name in run.sites),
    ]
    with get_client(sync_client=True) as client:
        client.update_flow_run(flow_run.id, tags=list(dict.fromkeys(tags))[:_MOST_TAGS])


def _bullets(lines: Iterable[str]) -> str:
    return "\n".join(f"- {as_text(line)}" for line in lines)


def as_text(text: str) -> str:
    """Return Markdown that shows this text as it is."""
    return _PUNCTUATION.sub(r"\\\g<0>", " ".join(text.split()))


def _markdown_table(rows: list[dict[str, Any]]) -> str:
    """Return the rows as Markdown. In a table artifact, no escaping would suit both of Prefect's UIs."""

    def cell(name: str, value: object) -> str:
        text = "" if value is None else str(value)
        return as_text(text) if name in _FREE_TEXT else text

    return markdown_table(list(rows[0]), ([cell(*each) for each in row.items()] for row in rows)).rstrip()
