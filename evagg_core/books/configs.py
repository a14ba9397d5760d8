"""A site's settings, fleet and rate: as they are now, and as the `configs` table keeps them."""

import pandas as pd

from evagg_core import __version__
from evagg_core.day.site import SiteConfig
from evagg_core.errors import StoreError
from evagg_core.settings import SiteSettings
from evagg_core.stays.fleet import Fleet
from evagg_core.store import Store
from evagg_core.store.schema import Table
from evagg_core.store.tables.setup import CONFIGS, FLEETS
from evagg_core.tariff import Tariff


def stored_config(store: Store, run: str, site: str, config_id: str) -> SiteConfig:
    """Return the config as it was when `config_id` was recorded, whatever the settings are now."""
    configs = store.read(CONFIGS, config_id=config_id)
    if configs.empty:
        raise StoreError(f"The store lacks the settings {config_id}. Restore `configs` from a backup.")
    fleet_id, settings, rate = configs[["fleet_id", "settings", "tariff"]].iloc[0]
    fleet = Fleet(store.read(FLEETS, fleet_id=fleet_id))
    if fleet.rows.empty and fleet.fleet_id != fleet_id:
        raise StoreError(f"The store lacks the fleet of {config_id}. Restore `fleets` from a backup.")
    tariff = None if pd.isna(rate) else Tariff.from_json(rate)
    return SiteConfig(run, site, SiteSettings.model_validate_json(settings), fleet, tariff)


def config_rows(config: SiteConfig) -> dict[Table, pd.DataFrame]:
    fleet, rate = config.fleet, config.tariff and config.tariff.stored_json()
    row = {"config_id": config.config_id, "settings": config.settings.stored_json(), "tariff": rate}
    return {
        FLEETS: fleet.rows.assign(fleet_id=fleet.fleet_id, row=fleet.rows.index),
        CONFIGS: pd.DataFrame([row | {"fleet_id": fleet.fleet_id}]),
    }


def stamp(config: SiteConfig) -> dict[str, str]:
    return {"config_id": config.config_id, "evagg_version": __version__}
