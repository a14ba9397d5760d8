"""Which edits to the settings bind at once, and which wait for the next plan."""

from contextlib import suppress
from datetime import datetime

from evagg_core.books.configs import live_config
from evagg_core.clock import local_day
from evagg_core.errors import InputError
from evagg_core.settings import Site, SiteSettings
from evagg_core.settings.stored import edited_settings, stored_settings
from evagg_core.stays.fleet_file import site_fleet
from evagg_core.store import Store
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.setup import CONFIGS, LIVE

_LIMITS = ("import_limit_kw", "export_limit_kw")


def lowered_limits(planned: SiteSettings, site: Site) -> dict[str, float]:
    """A day runs on the settings of its plan, but a wire that can carry less cannot wait for tomorrow."""
    pairs = {name: (getattr(site, name), getattr(planned, name)) for name in _LIMITS}
    return {name: kw for name, (kw, was) in pairs.items() if kw is not None and (was is None or kw < was)}


def waiting_edits(store: Store, site: Site, now: datetime) -> list[str]:
    """Name the settings that differ from those of a plan still in force, and so wait for the next."""
    readable = store.skipping_damage([PLANS, CONFIGS])
    plans = readable.read(PLANS, local_day(now), columns=["config_id"], run=LIVE, site=site.name)
    configs = readable.read(CONFIGS, config_id=list(plans["config_id"]))
    names: set[str] = set()
    for row in configs.itertuples():
        names |= edited_settings(row.settings, site) - set(
            lowered_limits(stored_settings(row.settings), site)
        )
        with suppress(InputError):  # the next plan says what is wrong with the file
            if row.fleet_id not in (site_fleet(site).fleet_id, live_config(site).fleet.fleet_id):
                names.add("fleet")
    return sorted(names)
