"""Whether the prices that a backtest read are still those in the store."""

from collections.abc import Mapping
from datetime import date

from evagg_core.books.configs import stored_config
from evagg_core.day.site import SiteConfig
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME, Market
from evagg_core.store.system_load import LoadVersions
from evagg_core.store.tables.setup import RUNS
from evagg_core.text import digest

STALE = (
    "Stale: prices that the run used have since been corrected, added or withdrawn, or were not recorded. "
    "Repeat the backtest to bring it up to date."
)


class MarketDigests:
    """The store's market data as it is now, digested once for all the runs and sites that read the same."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._ids: dict[tuple[object, ...], str] = {}

    def mark(self, inputs_id: str, config: SiteConfig, first: date, last: date) -> str:
        """Return a run's `inputs_id` with its prices' digest at the end, where `is_stale` looks for it."""
        return f"{inputs_id}-{self._id(config, first, last)}"

    def is_stale(self, run: str, at_hand: Mapping[str, SiteConfig] | None = None) -> bool:
        """The live run never is: it has no row in `runs`, and revises its own settlements."""
        for row in self._store.read(RUNS, run=run).itertuples():
            config = (at_hand or {}).get(row.config_id)
            config = config or stored_config(self._store, run, row.site, row.config_id)
            if row.inputs_id.partition("-")[2] != self._id(config, row.first_day, row.last_day):
                return True
        return False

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
        if (key := (settings.node, settings.rules, settings.window_days, *days)) not in self._ids:
            market = Market(self._store, settings, first, last)
            seen = (market.as_of(END_OF_TIME, day).values.values() for day in days)
            self._ids[key] = digest(*(digest(*(series.tobytes() for series in own)) for own in seen))
        return self._ids[key] + load_id
