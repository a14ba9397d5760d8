"""Tables of what drivers were paid. `evagg close` writes them, and nothing changes a row."""

import pandas as pd

from evagg_core.store.schema import FLAG, INT, REAL, TEXT, TIME, Column, Table, added
from evagg_core.store.tables.setup import BY_SITE, RUN, SITE
from evagg_core.text import digest

_MONTH = Column("month", TEXT, "Such as `2026-03`, in Eastern time.")
_CLOSED_AT = Column("closed_at", TIME, "When the month was closed.")


def payout_ids(rows: pd.DataFrame) -> list[str]:
    """Name each row by its key. The month comes first, so that no spreadsheet takes the name for a number."""
    keys = rows[["run", "site", "month", "driver_id"]].itertuples(index=False)
    return [f"{key.month}-{digest(*key)}" for key in keys]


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
        added(
            "payout_id",
            TEXT,
            "The same for this row whenever it is made, even after a restore.",
            before=lambda rows: payout_ids(rows.to_pandas()),
            since=4,
        ),
    ),
    folders=BY_SITE,
)

CLOSED_MONTHS = Table(
    "closed_months",
    "Each month that has been closed, also if nobody was owed anything.",
    key=(*BY_SITE, "month"),
    columns=(
        RUN,
        SITE,
        _MONTH,
        Column("drivers", INT, "Its rows in `payouts`."),
        _CLOSED_AT,
        added(
            "pays_modelled_cars", FLAG, "True in a backtest, and for a close before format 4.", True, since=4
        ),
    ),
    folders=BY_SITE,
)

TABLES = (PAYOUTS, CLOSED_MONTHS)
