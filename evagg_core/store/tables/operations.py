"""Tables of live operation: what was sent, what ran, and who was told. A replay writes none of them."""

from evagg_core.store.schema import FLAG, INT, REAL, TEXT, TIME, Column, OnRepeat, Table, added
from evagg_core.store.tables.setup import DAY, SITE

ALL_SITES = ""  # the `site` of what concerns them all

_SITE_OR_ALL = Column("site", TEXT, "The site's name; an empty string where it concerns them all.")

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
        added("regulation_mw", REAL, "The regulation that it leaves."),
        added("pool_regulation_mw", REAL, "And the whole pool's."),
    ),
    on_repeat=OnRepeat.REPLACE,
    period=("month", "operating_day"),
)

HEARTBEATS = Table(
    "heartbeats",
    "The latest outcome of each step of the live flows.",
    key=("site", "step"),
    columns=(
        _SITE_OR_ALL,
        Column("step", TEXT, "`fetch`, `inbox`, `plan`, `bid`, `send`, `settle` or `thin`."),
        Column("first_at", TIME, "When it first ran."),
        Column("last_at", TIME, "When it last ended."),
        Column("error", TEXT, "Why it failed that time; an empty string if it did not."),
    ),
    on_repeat=OnRepeat.REPLACE,
)

ALERTS = Table(
    "alerts",
    "Each alert that the alert webhook accepted.",
    key=("alert_id",),
    columns=(
        Column("alert_id", TEXT, "Its idempotency key. A problem has one for each site and Eastern day."),
        Column("problem", TEXT, "Its name in the runbook."),
        _SITE_OR_ALL,
        Column("text", TEXT, "What it said."),
        Column("posted_at", TIME, "When."),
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

TABLES = (MESSAGES, HEARTBEATS, ALERTS, PAUSES)
