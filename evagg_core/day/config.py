"""One site in one run: its name, its settings and its fleet. The `configs` table keeps them."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd

from evagg_core import __version__
from evagg_core.bidding.coefficients import Coefficients, make_coefficients
from evagg_core.clock import EASTERN, calendar_days, hours_behind, hours_in
from evagg_core.errors import StoreError
from evagg_core.fleet.budget_lot import BudgetLot
from evagg_core.fleet.car_lot import CarLot
from evagg_core.fleet.cars import Cars
from evagg_core.fleet.files import site_fleet
from evagg_core.fleet.fleet import Fleet
from evagg_core.fleet.lot import Circumstances, Lot
from evagg_core.fleet.meters import Meters
from evagg_core.fleet.pooled_lot import PooledLot
from evagg_core.fleet.ratings import ratings_of
from evagg_core.market.history import DayPrices
from evagg_core.market.rules import Rules, rules_of
from evagg_core.metering.checks import Ratings
from evagg_core.policies import Policy, policy_of
from evagg_core.settings import Site, SiteSettings
from evagg_core.store import Store
from evagg_core.store.schema import Table
from evagg_core.store.tables.setup import CONFIGS, FLEETS
from evagg_core.tariff import Tariff, read_tariff
from evagg_core.text import digest


def site_tariff(site: Site) -> Tariff | None:
    """Return a site's rate, on the site's own clock."""
    tariff = read_tariff(site.tariff) if site.tariff else None
    return tariff.model_copy(update={"zone": site.timezone}) if tariff and site.timezone else tariff


@dataclass(frozen=True)
class SiteConfig:
    run: str
    site: str
    settings: SiteSettings
    fleet: Fleet
    tariff: Tariff | None = None

    @classmethod
    def of(cls, run: str, site: Site) -> "SiteConfig":
        return cls(run, site.name, site.settings, site_fleet(site), site_tariff(site))

    @classmethod
    def stored(cls, store: Store, run: str, site: str, config_id: str) -> "SiteConfig":
        """Return the config as it was when `config_id` was recorded, whatever the settings are now."""
        configs = store.read(CONFIGS, config_id=config_id)
        if configs.empty:
            raise StoreError(f"The store lacks the settings {config_id}. Restore `configs` from a backup.")
        rows = store.read(FLEETS, fleet_id=configs["fleet_id"].item()).drop(columns=["fleet_id", "row"])
        fleet = Fleet(rows)
        if rows.empty and fleet.fleet_id != configs["fleet_id"].item():
            raise StoreError(f"The store lacks the fleet of {config_id}. Restore `fleets` from a backup.")
        return cls(
            run,
            site,
            SiteSettings.model_validate_json(configs["settings"].item()),
            fleet,
            None if pd.isna(rate := configs["tariff"].item()) else Tariff.from_json(rate),
        )

    @cached_property
    def policy(self) -> Policy:
        return policy_of(self.settings)

    @cached_property
    def rules(self) -> Rules:
        return rules_of(self.settings)

    @property
    def lot_kind(self) -> type[Lot]:
        if self.tariff:
            return BudgetLot
        return CarLot if self.rules.has_single_cars else PooledLot

    def lot(
        self,
        cars: Cars,
        day: date,
        is_certain: bool = True,
        meters: Meters | None = None,
        limits: Mapping[int, SiteSettings] | None = None,
    ) -> Lot:
        cars = cars.drained_at_most(self.settings.max_drain_pct)
        return self.lot_kind(cars, self.settings, day, Circumstances(is_certain, meters, limits or {}))

    @property
    def needs_market(self) -> bool:
        return self.settings.regulation or self.tariff is None

    def planned_days(self, first: date, last: date) -> list[date]:
        return [day for day in calendar_days(first, last) if self.tariff or self.settings.is_working_day(day)]

    def bid_hours(self, day: date, is_active: bool) -> range:
        """A tariff site has a budget for every hour, whether or not the day runs."""
        if self.tariff:
            return range(hours_in(day))
        return self.settings.hours if is_active else range(0)

    def expected_fleet(self, day: date, is_averaged: bool = False) -> Fleet:
        if self.fleet.is_log or self.settings.is_working_day(day):
            return self.eastern_fleet(day).expected_on(day, self.settings.is_working_day, is_averaged)
        return Fleet(self.fleet.rows[:0])

    def eastern_fleet(self, day: date) -> Fleet:
        """Return the fleet with its hours on the market's clock, as that stands on `day`."""
        zone = self.settings.timezone or (self.tariff.zone if self.tariff else EASTERN.key)
        return self.fleet.shifted(hours_behind(zone, day))

    @cached_property
    def ratings(self) -> Ratings:
        return ratings_of(self.fleet, self.settings)

    @property
    def forced_incentive_usd(self) -> float | None:
        """The incentive at which every working day runs, or None if each plan decides."""
        chosen_usd = self.settings.incentive_usd
        return self.policy.incentive_usd if chosen_usd is None else chosen_usd

    def coefficients(
        self, prices: DayPrices, drift_errors: np.ndarray | None = None, bid_hour: int | None = None
    ) -> Coefficients:
        score = self.policy.expected_score
        return make_coefficients(prices, self.settings, score, self.two_way_share, drift_errors, bid_hour)

    @cached_property
    def config_id(self) -> str:
        return digest(
            self.settings.stored_json(), self.fleet.fleet_id, *[self.tariff.to_json()] if self.tariff else ()
        )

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
        config = {"config_id": self.config_id, "fleet_id": fleet_id, "settings": self.settings.stored_json()}
        return {
            FLEETS: self.fleet.rows.assign(fleet_id=fleet_id, row=self.fleet.rows.index),
            CONFIGS: pd.DataFrame([config | {"tariff": self.tariff and self.tariff.to_json()}]),
        }
