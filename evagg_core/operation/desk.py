"""One site in one run: its name, its terms and its fleet."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from evagg_core import __version__
from evagg_core.errors import StoreError
from evagg_core.fleet.files import read_fleet
from evagg_core.fleet.fleet import Fleet
from evagg_core.fleet.generate import generate_fleet
from evagg_core.settings import Site, Terms
from evagg_core.store import Store
from evagg_core.store.schema import Table
from evagg_core.store.tables.setup import CONFIGS, FLEETS


@dataclass(frozen=True)
class Desk:
    run: str
    site: str
    terms: Terms
    fleet: Fleet

    @classmethod
    def of(cls, run: str, site: Site) -> "Desk":
        return cls(run, site.name, site.terms, read_fleet(site.fleet) if site.fleet else generate_fleet())

    @classmethod
    def stored(cls, store: Store, run: str, site: str, config_id: str) -> "Desk":
        """Return the desk as it was when `config_id` was recorded, whatever the settings are now."""
        configs = store.read(CONFIGS, config_id=config_id)
        if configs.empty:
            raise StoreError(f"The store lacks the settings {config_id}. Restore `configs` from a backup.")
        rows = store.read(FLEETS, fleet_id=configs["fleet_id"].item()).drop(columns=["fleet_id", "row"])
        return cls(run, site, Terms.model_validate_json(configs["settings"].item()), Fleet(rows))

    @cached_property
    def config_id(self) -> str:
        return digest(self._settings_json, self.fleet.fleet_id)

    @cached_property
    def two_way_share(self) -> float:
        """How much of the chargers' power can also flow back."""
        cars = self.fleet.steps
        return min(1.0, cars.discharge_kw.sum() / cars.charge_kw.sum()) if len(cars) else 1.0

    @property
    def stamp(self) -> dict[str, str]:
        return {"config_id": self.config_id, "evagg_version": __version__}

    def setup_rows(self) -> dict[Table, pd.DataFrame]:
        fleet_id = self.fleet.fleet_id
        config = {"config_id": self.config_id, "fleet_id": fleet_id, "settings": self._settings_json}
        return {
            FLEETS: self.fleet.rows.assign(fleet_id=fleet_id, row=self.fleet.rows.index),
            CONFIGS: pd.DataFrame([config]),
        }

    @cached_property
    def _settings_json(self) -> str:
        # Validating again gives 1500 and 1500.0 one spelling.
        return json.dumps(Terms(**self.terms.model_dump()).model_dump(mode="json"), sort_keys=True)


def digest(*parts: object) -> str:
    """Return a short name for these values."""
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update((part if isinstance(part, bytes) else str(part).encode()) + b"\0")
    return hashed.hexdigest()[:12]
