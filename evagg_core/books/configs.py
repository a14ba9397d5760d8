"""A site's settings, fleet and rate: as they are now, and as the `configs` table keeps them."""

from dataclasses import replace

import pandas as pd

from evagg_core import __version__
from evagg_core.day.site import SiteConfig, site_tariff
from evagg_core.errors import StoreError
from evagg_core.settings import Site
from evagg_core.settings.stored import edited_settings, stored_json, stored_settings
from evagg_core.stays.fleet import NAME_COLUMNS, Fleet
from evagg_core.store import Store
from evagg_core.store.schema import Table
from evagg_core.store.tables.setup import CONFIGS, FLEETS, LIVE
from evagg_core.tariff import Tariff


def live_config(site: Site) -> SiteConfig:
    """Return a live site as it is now. With no fleet file it has no cars, unless it asks for the paper's."""
    if site.fleet or site.bid_in_shadow:
        return SiteConfig.of(LIVE, site)
    nobody = Fleet(pd.DataFrame(columns=NAME_COLUMNS))
    return SiteConfig(LIVE, site.name, site.settings, nobody, site_tariff(site))


def stored_config(
    store: Store, run: str, site: str, config_id: str, at_hand: Fleet | None = None
) -> SiteConfig:
    """Return the config as it was when `config_id` was recorded, whatever the settings are now.

    If its fleet is the one `at_hand`, no second copy is loaded.
    """
    configs = store.read(CONFIGS, config_id=config_id)
    if configs.empty:
        raise StoreError(f"The store lacks the settings {config_id}. Restore `configs` from a backup.")
    fleet_id, settings, rate = configs[["fleet_id", "settings", "tariff"]].iloc[0]
    fleet = (
        at_hand if at_hand and at_hand.fleet_id == fleet_id else Fleet(store.read(FLEETS, fleet_id=fleet_id))
    )
    if fleet.rows.empty and fleet.fleet_id != fleet_id:
        raise StoreError(f"The store lacks the fleet of {config_id}. Restore `fleets` from a backup.")
    config = SiteConfig(run, site, stored_settings(settings), fleet, Tariff.from_json(rate))
    # Another release would work out another id. This fills the cache, so a changed copy still gets its own.
    vars(config)["config_id"] = config_id
    return config


def is_unedited(store: Store, config: SiteConfig, config_id: str) -> bool:
    """Say whether the settings, fleet and rate are still those that were recorded as `config_id`."""
    if config.config_id == config_id:
        return True
    was = stored_config(store, config.run, config.site, config_id)
    edited = edited_settings(store.read(CONFIGS, config_id=config_id)["settings"].item(), config.settings)
    return not edited and replace(was, settings=config.settings).config_id == config.config_id


def config_rows(config: SiteConfig) -> dict[Table, pd.DataFrame]:
    fleet, rate = config.fleet, config.tariff.stored_json()
    row = {"config_id": config.config_id, "settings": stored_json(config.settings), "tariff": rate}
    return {
        FLEETS: fleet.rows.assign(fleet_id=fleet.fleet_id, row=fleet.rows.index),
        CONFIGS: pd.DataFrame([row | {"fleet_id": fleet.fleet_id}]),
    }


def stamp(config: SiteConfig) -> dict[str, str]:
    return {"config_id": config.config_id, "evagg_version": __version__}
