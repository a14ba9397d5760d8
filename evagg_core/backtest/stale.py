"""Whether the prices that a backtest read are still those in the store."""

from datetime import date
from typing import Any

import numpy as np

from evagg_core.books.configs import stored_config
from evagg_core.clock import HOUR
from evagg_core.day.site import SiteConfig
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME, Market
from evagg_core.store.system_load import LoadVersions
from evagg_core.store.tables.market import OBSERVATIONS, SYSTEM_WIDE
from evagg_core.store.tables.results import SETTLEMENTS
from evagg_core.store.tables.setup import RUNS
from evagg_core.text import digest

STALE = (
    "Stale: prices that the run used have since been corrected, added or withdrawn. "
    "Repeat the backtest to bring it up to date."
)
_SERIES_OF = {"rt_lmp_usd_mwh": "rt_lmp", "rmccp_usd_mw": "rmccp", "rmpcp_usd_mw": "rmpcp"}


class Prices:
    """The store's market data as it is now, digested once for all the runs and sites that read the same."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._ids: dict[tuple[object, ...], str] = {}

    def mark(self, inputs_id: str, config: SiteConfig, first: date, last: date) -> str:
        """Return a run's `inputs_id` with its prices' digest at the end, where `is_stale` looks for it."""
        return f"{inputs_id}-{self._id(config, first, last)}"

    def is_stale(self, run: str) -> bool:
        """The live run never is: it has no row in `runs`, and revises its own settlements."""
        return any(map(self._has_changed, self._store.read(RUNS, run=run).itertuples()))

    def _has_changed(self, row: Any) -> bool:
        config = stored_config(self._store, row.run, row.site, row.config_id)
        _, is_marked, prices_id = row.inputs_id.partition("-")
        if is_marked:
            return bool(prices_id != self._id(config, row.first_day, row.last_day))
        return config.parts.needs_market and self._was_paid_otherwise(config)

    def _id(self, config: SiteConfig, first: date, last: date) -> str:
        """Digest the best values of each planned day, and of the history that it is forecast from."""
        settings, days = config.settings, config.planned_days(first, last)
        load_id = (
            digest(*LoadVersions(self._store).contents(first.year, last.year))
            if config.parts.needs_system_load
            else ""
        )
        if not config.parts.needs_market:
            return load_id
        if (key := (settings.node, settings.window_days, *days)) not in self._ids:
            market = Market(self._store, settings, first, last)
            seen = (market.as_of(END_OF_TIME, day).values.values() for day in days)
            self._ids[key] = digest(*(digest(*(series.tobytes() for series in own)) for own in seen))
        return self._ids[key] + load_id

    def _was_paid_otherwise(self, config: SiteConfig) -> bool:
        """An older release's run has no such digest, but its settlements hold the prices that it was paid."""
        hours = self._store.read(SETTLEMENTS, run=config.run, site=config.site)
        paid = hours.rename(columns=_SERIES_OF).melt("hour_utc", list(_SERIES_OF.values()), "series").dropna()
        if paid.empty:
            return False
        span = paid["hour_utc"].min(), paid["hour_utc"].max() + HOUR
        now = self._store.read(OBSERVATIONS, *span, node=[config.settings.node, SYSTEM_WIDE])
        both = paid.merge(now, "left", ["series", "hour_utc"], suffixes=("", "_now"))
        return not np.allclose(both["value"], both["value_now"], rtol=0, atol=1e-9)
