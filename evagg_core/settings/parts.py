"""What a site is made of. Its tariff, or its having none, chooses these parts."""

from dataclasses import dataclass
from datetime import date
from typing import ClassVar, Literal

from evagg_core.clock import hours_in
from evagg_core.settings.site import SiteSettings


@dataclass(frozen=True)
class Parts:
    """A site's control and value streams, by name, and when they are at work."""

    settings: SiteSettings
    control: Literal["one_battery", "set_points", "budget"]
    streams: tuple[str, ...]

    usd_per_car: ClassVar = 5.0  # the reward if none is set. The paper pays $1,000 to 200 cars.
    when_paused: ClassVar = "as usual"  # how the cars then charge
    when_idle: ClassVar = "does not run"  # said of a day that is not active
    limit_name: ClassVar = "limit"  # what a bid's `site_limit_kw` is
    settles_idle_hours: ClassVar = True  # whether a bid hour has a settlement even if no car drew power

    @property
    def buys_at_market(self) -> bool:
        """Whether it pays the real-time LMP, and so needs a forecast in every hour."""
        return True

    @property
    def needs_market(self) -> bool:
        return self.settings.regulation or self.buys_at_market or bool(self.settings.hourly_supply)

    @property
    def needs_system_load(self) -> bool:
        return "capacity" in self.streams

    def is_planned(self, day: date) -> bool:
        return self.settings.is_working_day(day)

    def is_managed(self, is_active: bool) -> bool:
        """Say whether the cars of such a day are commanded, and are in the books."""
        return is_active

    def bid_hours(self, day: date, is_active: bool) -> range:
        return self.settings.hours if is_active else range(0)


class _AroundTheClock(Parts):
    """Parts that manage every hour, active day or not. One uncontrolled morning would set a month's peak."""

    usd_per_car = 0.0  # a bill is cut with no help from a reward
    when_paused = "within the peak that is already paid for"
    when_idle = "keeps to a budget"
    limit_name = "budget"
    settles_idle_hours = False

    @property
    def buys_at_market(self) -> bool:
        return self.settings.hourly_supply == "rt_lmp"

    def is_planned(self, day: date) -> bool:
        return True

    def is_managed(self, is_active: bool) -> bool:
        return True

    def bid_hours(self, day: date, is_active: bool) -> range:
        return range(hours_in(day))


def parts_of(settings: SiteSettings, tariff: object) -> Parts:
    """Assemble a site. `tariff` is its rate or that rate's file, and is false if it has none."""
    common = ("regulation", "wear", "rewards")
    if tariff:
        extras = {"supply": settings.hourly_supply, "capacity": settings.capacity_usd_kw_year}
        return _AroundTheClock(settings, "budget", ("retail", *filter(extras.get, extras), *common))
    return Parts(
        settings, "one_battery" if settings.rules == "paper" else "set_points", ("wholesale", *common)
    )
