"""Settings for where and how evagg runs. None of them changes a decision."""

from pathlib import Path

from pydantic import Field

from evagg_core.settings.base import Section


class OperationSettings(Section):
    store: Path = Path("parquet_store")
    """The folder of Parquet tables."""

    workers: int | None = Field(None, ge=1)
    """Processes for a backtest. Unset, it uses every core."""

    dask_address: str | None = None
    """A running Dask scheduler for backtests, such as tcp://10.0.0.5:8786. Its workers must see the store."""
