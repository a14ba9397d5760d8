"""What a site is made of. This is the one place that asks whether it has a tariff."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

from evagg_core.settings.site import SiteSettings


@dataclass(frozen=True)
class Parts:
    """A site's control and value streams, by name, and what those need."""

    settings: SiteSettings
    control: Literal["one_battery", "set_points", "budget"]
    streams: tuple[str, ...]

    @property
    def is_billed(self) -> bool:
        """Whether it has a retail meter, whose month ties each day to those before."""
        return "retail" in self.streams

    @property
    def is_always_on(self) -> bool:
        """Whether every hour is controlled, active day or not. One uncontrolled morning sets a peak."""
        return self.control == "budget"

    @property
    def buys_at_market(self) -> bool:
        """Whether it pays the real-time LMP, and so needs a forecast in every hour."""
        return "wholesale" in self.streams or self.settings.hourly_supply == "rt_lmp"

    @property
    def needs_market(self) -> bool:
        return self.settings.regulation or self.buys_at_market or "supply" in self.streams

    @property
    def needs_system_load(self) -> bool:
        return "capacity" in self.streams

    def is_planned(self, day: date) -> bool:
        return self.is_always_on or self.settings.is_working_day(day)


def parts_of(settings: SiteSettings, tariff: object) -> Parts:
    """Assemble a site. `tariff` is its rate, or that rate's file, or None."""
    common = ("regulation", "wear", "rewards")
    if tariff is not None:
        extras = {"supply": settings.hourly_supply, "capacity": settings.capacity_usd_kw_year}
        return Parts(settings, "budget", ("retail", *filter(extras.get, extras), *common))
    return Parts(
        settings, "one_battery" if settings.rules == "paper" else "set_points", ("wholesale", *common)
    )
