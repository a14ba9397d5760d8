"""A site, assembled from its parts, and one of its days as it is known at some moment."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any

from evagg_core.bidding.coefficients import Terms
from evagg_core.clock import DAY, DAY_HOURS, calendar_days, hours_behind
from evagg_core.control.base import Control, Stance
from evagg_core.control.bid import Bid
from evagg_core.control.budget import BudgetControl
from evagg_core.control.lot import Lot
from evagg_core.control.one_battery import OneBattery
from evagg_core.control.set_points import SetPointControl
from evagg_core.market.rules import Rules, rules_of
from evagg_core.metering.checks import Ratings
from evagg_core.policies import Policy, policy_of
from evagg_core.settings import Site, SiteSettings
from evagg_core.settings.parts import Parts, parts_of
from evagg_core.settings.stored import stored_json
from evagg_core.stays.cars import Cars
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.fleet_file import site_fleet
from evagg_core.tariff import Tariff, read_tariff
from evagg_core.tariff.tariff import NO_TARIFF
from evagg_core.text import digest
from evagg_core.value.account import EMPTY_ACCOUNT, Account
from evagg_core.value.capacity import CapacityTag
from evagg_core.value.drivers import Rewards, Wear
from evagg_core.value.market import Regulation, WholesaleEnergy
from evagg_core.value.retail import RetailRate
from evagg_core.value.stream import Outlook, Pay, ValueStream
from evagg_core.value.supply import HourlySupply

STREAMS: dict[str, type[ValueStream]] = {
    "wholesale": WholesaleEnergy,
    "retail": RetailRate,
    "supply": HourlySupply,
    "capacity": CapacityTag,
    "regulation": Regulation,
    "wear": Wear,
    "rewards": Rewards,
}
_CONTROLS: dict[str, type[Control]] = {
    "one_battery": OneBattery,
    "set_points": SetPointControl,
    "budget": BudgetControl,
}


def site_tariff(site: Site) -> Tariff:
    """Return a site's rate, on the site's own clock and billing months."""
    if not site.tariff:
        return NO_TARIFF
    tariff = read_tariff(site.tariff)
    return tariff.model_copy(update={"zone": site_zone(site, tariff), "start_day": site.bill_start_day})


def site_zone(site: SiteSettings, tariff: Tariff) -> str:
    """Return the clock of a site's fleet, drivers and rate."""
    return site.timezone or tariff.zone


@dataclass(frozen=True)
class SiteConfig:
    """One site in one run: its name, settings, fleet and rate, and the parts that those choose."""

    run: str
    site: str
    settings: SiteSettings
    fleet: Fleet
    tariff: Tariff = NO_TARIFF

    @classmethod
    def of(cls, run: str, site: Site) -> "SiteConfig":
        return cls(run, site.name, site.settings, site_fleet(site), site_tariff(site))

    @cached_property
    def config_id(self) -> str:
        return digest(stored_json(self.settings), self.fleet.fleet_id, *self.tariff.id_texts)

    @cached_property
    def parts(self) -> Parts:
        return parts_of(self.settings, self.tariff)

    @cached_property
    def streams(self) -> list[ValueStream]:
        return [STREAMS[name](self.settings) for name in self.parts.streams]

    @property
    def spans_days(self) -> bool:
        """Whether a day's money depends on the days before it, as it does under a month's peak."""
        return any(stream.spans_days for stream in self.streams)

    @cached_property
    def control(self) -> Control:
        cars, stance = self.fleet.steps, Stance._make(getattr(self.policy, name) for name in Stance._fields)
        two_way_share = min(1.0, cars.discharge_kw.sum() / cars.charge_kw.sum()) if len(cars) else 1.0
        return _CONTROLS[self.parts.control](self.settings, stance, two_way_share)

    @cached_property
    def policy(self) -> Policy:
        return policy_of(self.settings)

    @cached_property
    def rules(self) -> Rules:
        return rules_of(self.settings)

    @cached_property
    def ratings(self) -> Ratings:
        return Ratings.of(self.fleet, self.settings)

    @property
    def forced_incentive_usd(self) -> float | None:
        """The incentive at which every working day runs, or None if each plan decides."""
        chosen_usd = self.settings.incentive_usd
        return self.policy.incentive_usd if chosen_usd is None else chosen_usd

    def lot(self, cars: Cars, day: date, **known: Any) -> Lot[Any]:
        return self.control.lot(
            cars.drained_at_most(self.settings.max_drain_pct), self.settings, day, **known
        )

    def terms(self, outlook: Outlook) -> Terms:
        return sum(self.terms_by_stream(outlook).values(), Terms())

    def terms_by_stream(self, outlook: Outlook) -> dict[str, Terms]:
        return {
            name: each.terms(outlook) for name, each in zip(self.parts.streams, self.streams, strict=True)
        }

    def planned_days(self, first: date, last: date) -> list[date]:
        return list(filter(self.parts.is_planned, calendar_days(first, last)))

    def needs_forecast(self, hour: int, is_active: bool) -> bool:
        return self.parts.buys_at_market or (
            self.settings.regulation and is_active and hour in self.settings.hours
        )

    @property
    def zone(self) -> str:
        return site_zone(self.settings, self.tariff)

    def eastern_fleet(self, day: date) -> Fleet:
        """Return the fleet's stays that touch `day`, with their hours on the market's clock."""
        behind_h = hours_behind(self.zone, day)
        midnights_h = {day + days * DAY: behind_h + days * DAY_HOURS for days in (-1, 0, 1)}
        if not self.fleet.is_log:
            midnights_h = {own: at for own, at in midnights_h.items() if self.settings.is_working_day(own)}
        return self.fleet.on_market_day(midnights_h, self.settings.efficiency)

    @cached_property
    def has_overnight_stays(self) -> bool:
        """Whether a stay of the fleet spans Eastern midnight, at any time of the year."""
        cars, year = self.fleet.steps, calendar_days(date(2024, 1, 1), date(2024, 12, 31))
        midnights_h = {-hours_behind(self.zone, day) % DAY_HOURS for day in year}
        return any(((cars.arrival_h < hour) & (hour < cars.left_h)).any() for hour in midnights_h)


@dataclass(frozen=True, eq=False)
class SiteDay:
    """A planned day as it is known at one moment: all that a settlement may use of the site."""

    config: SiteConfig
    lot: Lot[Any]
    bids: Mapping[int, Bid]  # so far, each with what PJM is known to have awarded
    is_active: bool = True
    incentive_usd: float = 0.0
    cars_basis: str = "modelled"
    is_shadow: bool = False  # it is live, and nothing has been reported of it
    pay: Pay = field(default_factory=Pay)
    account: Account = EMPTY_ACCOUNT

    @property
    def is_managed(self) -> bool:
        return self.config.parts.is_managed(self.is_active)

    @property
    def is_run(self) -> bool:
        """Whether it offers and pays as an active day does, in earnest or as a what-if."""
        return self.is_active or not self.is_managed
