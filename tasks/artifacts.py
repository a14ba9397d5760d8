"""Show what a live run stored in Prefect's UI."""

import re
import string
from typing import Any

import pandas as pd
from prefect.artifacts import create_markdown_artifact
from prefect.runtime import flow_run

from evagg_core.live.health.status import BID_COLUMNS, PLAN_COLUMNS
from evagg_core.live.outbox.messages import plain_rows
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
_FREE_TEXT = ("site", "reason", "notes")
_PUNCTUATION = re.compile(f"[{re.escape(string.punctuation)}]")
_SHOWN = {
    "plan": ("plan", PLAN_COLUMNS),
    "bid": ("bid", BID_COLUMNS),
    "settle": ("settlements", _SETTLEMENT_COLUMNS),
}


def publish(step: str, rows: pd.DataFrame) -> list[dict[str, Any]]:
    """Make an artifact of the rows that a step stored for each site, and return them as plain values."""
    kind, columns = _SHOWN[step]
    if flow_run.parameters.get("now"):  # as in a dry run, which must not hide the live artifact
        kind = f"replayed-{kind}"
    for site, own in rows.groupby("site"):
        shown = plain_rows(own[columns].round(dict.fromkeys(own.select_dtypes("float").columns, 3)))
        reasons = ["\n".join(f"- {_as_text(line)}" for line in lines) for lines in own.get("lines", ())]
        create_markdown_artifact(
            "\n\n".join([_markdown_table(shown), *reasons]), key=f"{kind}-{safe_name(site)}"
        )
    return plain_rows(rows[columns])


def _as_text(text: str) -> str:
    return _PUNCTUATION.sub(r"\\\g<0>", " ".join(text.split()))


def _markdown_table(rows: list[dict[str, Any]]) -> str:
    """Return the rows as Markdown. In a table artifact, no escaping would suit both of Prefect's UIs."""

    def cell(name: str, value: object) -> str:
        text = "" if value is None else str(value)
        return _as_text(text) if name in _FREE_TEXT else text

    return markdown_table(list(rows[0]), ([cell(*each) for each in row.items()] for row in rows)).rstrip()
