"""The Parquet store: declared tables, atomic writes, as-of reads and SQL."""

from evagg_core.store.store import Store

__all__ = ["Store"]
