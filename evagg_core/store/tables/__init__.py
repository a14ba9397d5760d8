"""Every table of the store, declared once."""

from evagg_core.store.schema import Table
from evagg_core.store.tables import decisions, market, operations, payouts, reports, results, retail, setup

ALL: tuple[Table, ...] = (
    *market.TABLES,
    *setup.TABLES,
    *reports.TABLES,
    *decisions.TABLES,
    *results.TABLES,
    *retail.TABLES,
    *payouts.TABLES,
    *operations.TABLES,
)
