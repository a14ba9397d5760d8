"""Every table of the store, declared once."""

from evagg_core.store.schema import Table
from evagg_core.store.tables import market

ALL: tuple[Table, ...] = (*market.TABLES,)
