"""Which edits to the settings bind at once, and which wait for the next plan."""

import math
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from pydantic_core import to_json

from evagg_core.books.configs import live_config
from evagg_core.clock import local_day
from evagg_core.errors import InputError
from evagg_core.settings import Site, SiteSettings
from evagg_core.settings.stored import edited_settings, stored_settings
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.fleet_file import site_fleet
from evagg_core.store import Store
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.setup import CONFIGS, FLEETS, LIVE
from evagg_core.tariff import Tariff

_LIMITS = ("import_limit_kw", "export_limit_kw")


class Edit(NamedTuple):
    """A setting that has changed, with its two values as text."""

    setting: str
    old: str
    new: str

    def __str__(self) -> str:
        return f"{self.setting} from {self.old} to {self.new}"


def lowered_limits(planned: SiteSettings, site: Site) -> dict[str, object]:
    """Return the limits that are lower than when the day was planned. Unlike other edits, they bind now."""
    pairs = {name: (getattr(site, name), getattr(planned, name)) for name in _LIMITS}
    lowered = {name: kw for name, (kw, was) in pairs.items() if kw is not None and (was is None or kw < was)}
    was_kw = {each.chargers: each.limit_kw for each in planned.circuits}
    if any(each.limit_kw < was_kw.get(each.chargers, math.inf) for each in site.circuits):
        lowered["circuits"] = site.circuits
    return lowered


def waiting_edits(store: Store, site: Site, now: datetime) -> list[Edit]:
    """Return the settings that differ from those of a plan still in force, and so wait for the next."""
    store = store.skipping_damage([PLANS, CONFIGS, FLEETS])
    plans = store.read(PLANS, local_day(now), columns=["config_id"], run=LIVE, site=site.name)
    edits: set[Edit] = set()
    for row in store.read(CONFIGS, config_id=list(plans["config_id"])).itertuples():
        planned = stored_settings(row.settings)
        for name in edited_settings(row.settings, site) - set(lowered_limits(planned, site)):
            edits.add(Edit(name, _value_text(getattr(planned, name)), _value_text(getattr(site, name))))
        with suppress(InputError):  # a file that cannot be read is a problem of its own
            config = live_config(site)
            old, new = Tariff.from_json(row.tariff), config.tariff
            if parts := ", ".join(name for name, was in old if name != "notes" and was != getattr(new, name)):
                edits.add(Edit("tariff", old.description, f"{new.description}, which differs in {parts}"))
            if row.fleet_id != config.fleet.fleet_id and row.fleet_id != site_fleet(site).fleet_id:
                was = Fleet(store.read(FLEETS, fleet_id=row.fleet_id))
                edits.add(Edit("fleet", _fleet_text(was), _fleet_text(config.fleet)))
    return sorted(edits)


def _value_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return "unset" if value is None else to_json(value).decode()


def _fleet_text(fleet: Fleet) -> str:
    return f"{fleet.rows['vehicle_id'].nunique():,} vehicle(s) ({fleet.fleet_id})"
