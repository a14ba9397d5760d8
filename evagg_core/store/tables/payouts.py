"""Tables of what drivers were paid. `evagg close` writes them, and nothing changes a row."""

from evagg_core.store.schema import INT, REAL, TEXT, TIME, Column, Table
from evagg_core.store.tables.decisions import BY_SITE
from evagg_core.store.tables.setup import RUN, SITE

_MONTH = Column("month", TEXT, "Such as `2026-03`, in Eastern time.")
_CLOSED_AT = Column("closed_at", TIME, "When the month was closed.")

PAYOUTS = Table(
    "payouts",
    "What each driver is owed for a closed month: the reward and the adjustment together.",
    key=(*BY_SITE, "month", "driver_id"),
    columns=(
        RUN,
        SITE,
        _MONTH,
        Column("driver_id", TEXT, "The driver."),
        Column("reward_usd", REAL, "The month's rewards in `departures`, as they stood at its close."),
        Column("adjustment_usd", REAL, "For earlier closed months: their rewards now, less what was paid."),
        _CLOSED_AT,
    ),
    folders=BY_SITE,
)

CLOSED_MONTHS = Table(
    "closed_months",
    "Each month that has been closed, also if nobody was owed anything.",
    key=(*BY_SITE, "month"),
    columns=(RUN, SITE, _MONTH, Column("drivers", INT, "Its rows in `payouts`."), _CLOSED_AT),
    folders=BY_SITE,
)

TABLES = (PAYOUTS, CLOSED_MONTHS)
