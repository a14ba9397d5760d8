"""Whether the prices that a backtest read are still those in the store."""

from datetime import date
from typing import Any

from evagg_core.books.configs import stored_config
from evagg_core.books.site_days import SiteDays
from evagg_core.day.site import SiteConfig
from evagg_core.market.actuals import Actuals
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME, Market
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.setup import RUNS
from evagg_core.text import digest

STALE = (
    "Stale: prices that the run used have since been corrected, added or withdrawn. "
    "Repeat the backtest to bring it up to date."
)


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
        return config.parts.needs_market and self._has_changed_day(config, row.first_day, row.last_day)

    def _id(self, config: SiteConfig, first: date, last: date) -> str:
        """Digest the best values of each planned day, and of the history that it is forecast from."""
        settings, days = config.settings, config.planned_days(first, last)
        if not config.parts.needs_market:
            return ""
        if (key := (settings.node, settings.window_days, *days)) not in self._ids:
            market = Market(self._store, settings, first, last)
            seen = (market.as_of(END_OF_TIME, day).values.values() for day in days)
            self._ids[key] = digest(*(digest(*(series.tobytes() for series in own)) for own in seen))
        return self._ids[key]

    def _has_changed_day(self, config: SiteConfig, first: date, last: date) -> bool:
        """An older release's run has no such digest, but each of its days has one of that day's inputs."""
        days = SiteDays(self._store, config.run, config.site, first, last)
        market = days.reports.market(config.settings)
        stored = self._store.read(
            DAYS, columns=["operating_day", "inputs_id"], run=config.run, site=config.site
        )
        for day, inputs_id in stored.itertuples(index=False):
            actuals = Actuals.hourly(market.as_of(END_OF_TIME, day), config.settings)
            if inputs_id != days.inputs_id(config, day, actuals, END_OF_TIME):
                return True
        return False
