"""Tables of live operation: what was sent, what ran, and who was told. A replay writes none of them."""

from evagg_core.store.schema import (
    DATE,
    FLAG,
    INT,
    REAL,
    TEXT,
    TIME,
    Column,
    OnRepeat,
    Table,
    added,
    each_way,
)
from evagg_core.store.tables.setup import DAY, SITE

ALL_SITES = ""  # the `site` of what concerns them all

_SITE_OR_ALL = Column("site", TEXT, "The site's name; an empty string where it concerns them all.")
_LEFT = added("regulation_mw", REAL, "The regulation that it leaves both ways.")
_POOL_LEFT = added("pool_regulation_mw", REAL, "And the whole pool's.")

MESSAGES = Table(
    "messages",
    "Each notice and bid that a live run had to send, and whether it went.",
    key=("message_id",),
    columns=(
        Column("message_id", TEXT, "Its idempotency key, and its file's name in the outbox."),
        Column("kind", TEXT, "`notice`, `bid`, or a change to a bid: `award` or `withdrawal`."),
        SITE,
        DAY,
        Column("hour_utc", TIME, "The hour of a bid.", is_optional=True),
        Column("send_by", TIME, "The gate of a bid; for a notice, the start of its day."),
        Column("has_webhook", FLAG, "Whether a webhook was set when it was made."),
        Column("written_at", TIME, "When it reached the outbox.", is_optional=True),
        Column("posted_at", TIME, "When the webhook accepted it.", is_optional=True),
        added("revision", INT, "Counts an hour's messages from 1.", before=1),
        added("starts_at", TIME, "When a change to a bid begins to apply."),
        added("expires_at", TIME, "When it ends."),
        _LEFT,
        _POOL_LEFT,
        *each_way("regulation_{}_mw", "The {} offer that it leaves.", _LEFT),
        *each_way("pool_regulation_{}_mw", "The whole pool's {} offer.", _POOL_LEFT),
    ),
    on_repeat=OnRepeat.REPLACE,
    period=("month", "operating_day"),
)

HEARTBEATS = Table(
    "heartbeats",
    "The latest outcome of each step of the flows.",
    key=("site", "step"),
    columns=(
        _SITE_OR_ALL,
        Column("step", TEXT, "`fetch`, `inbox`, `plan`, `bid`, `send`, `settle`, `thin` or `export`."),
        Column("first_at", TIME, "When it first ran."),
        Column("last_at", TIME, "When it last ended."),
        Column("error", TEXT, "Why it failed that time; an empty string if it did not."),
    ),
    on_repeat=OnRepeat.REPLACE,
)

PROBLEMS = Table(
    "problems",
    "Each problem that a run has found. One that ends and comes back has a new row.",
    key=("problem_id",),
    columns=(
        Column("problem_id", TEXT, "The same in each of its alerts and events."),
        Column("problem", TEXT, "Its name in the runbook."),
        _SITE_OR_ALL,
        Column("severity", TEXT, "`critical` or `warning`."),
        Column("operating_day", DATE, "The day that it is about, if any.", is_optional=True),
        Column("subject", TEXT, "What tells it from others of its name and day, such as an hour or a file."),
        Column("text", TEXT, "What it last said."),
        Column("started_at", TIME, "When it was first found."),
        Column("ended_at", TIME, "When it was first found to be over.", is_optional=True),
    ),
    on_repeat=OnRepeat.REPLACE,
)

ALERTS = Table(
    "alerts",
    "Each alert that the alert webhook accepted.",
    key=("alert_id",),
    columns=(
        Column("alert_id", TEXT, "Its idempotency key. A problem that lasts has one for each Eastern day."),
        Column("problem", TEXT, "Its name in the runbook."),
        _SITE_OR_ALL,
        Column("text", TEXT, "What it said."),
        Column("posted_at", TIME, "When."),
        added("kind", TEXT, "`alert`, or `resolved` for the end of a problem.", "alert", since=3),
    ),
    period=("year", "posted_at"),
)

PAUSES = Table(
    "pauses",
    "Each `evagg pause` and `evagg resume`. The last that concerns a site holds.",
    key=("number",),
    columns=(
        Column("number", INT, "Counts from 1."),
        _SITE_OR_ALL,
        Column("is_paused", FLAG, "False for a resume."),
        Column("changed_at", TIME, "When."),
    ),
)

TABLES = (MESSAGES, HEARTBEATS, PROBLEMS, ALERTS, PAUSES)
