"""The settings, chargers and drivers that the gateway runs on, checked against each other."""

from collections.abc import Iterator
from dataclasses import dataclass

from evagg_chargers.disk import stamp
from evagg_chargers.lot.drivers import read_drivers
from evagg_chargers.roster import LEAST_AMPS, Charger, read_roster
from evagg_core.clock import DAY
from evagg_core.day.site import site_tariff, site_zone
from evagg_core.errors import InputError
from evagg_core.settings import Settings, Site, load_settings
from evagg_core.settings.chargers import ROSTER_NAME
from evagg_core.settings.load import config_path
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.fleet_file import read_fleet
from evagg_core.stays.forecast import PastStays
from evagg_core.stays.history import History, end_of_log


@dataclass(frozen=True)
class Config:
    """The settings, the listed chargers and the listed drivers."""

    settings: Settings
    chargers: dict[str, Charger]
    drivers: dict[str, tuple[float, float]]
    logs: dict[str, PastStays]  # of each site whose fleet is a charging log

    @classmethod
    def read(cls) -> "Config":
        settings = load_settings()
        chargers = read_roster(settings.chargers)
        sites, logs = {site.name: site for site in settings.sites}, {}
        for charger in chargers.values():
            if charger.site not in sites:
                raise InputError(
                    f"{charger.id} is listed at {charger.site!r}, which is no longer a site. "
                    f"Run `evagg chargers remove {charger.id}`, or change its site in {ROSTER_NAME}."
                )
        for name in {charger.site for charger in chargers.values()}:
            zone = site_zone(sites[name], site_tariff(sites[name]))
            sites[name] = site = sites[name].model_copy(update={"timezone": zone})
            fleet = refuse_two_way(site)
            if fleet and fleet.is_recorded:
                logs[name] = History(end_of_log(fleet, site, zone), site, zone).past(fleet.span[1] + 2 * DAY)
        return cls(
            settings.model_copy(update={"sites": tuple(sites.values())}),
            chargers,
            read_drivers(settings.drivers),
            logs,
        )

    def warnings(self) -> Iterator[str]:
        for site in self.settings.sites:
            own = [charger for charger in self.chargers.values() if charger.site == site.name]
            least_kw = sum(LEAST_AMPS * charger.kw_per_amp * charger.ports for charger in own)
            if site.import_limit_kw is not None and least_kw > site.import_limit_kw:
                yield (
                    f"{site.name} needs {least_kw:.1f} kW to give every port 6 A, and import_limit_kw is "
                    f"{site.import_limit_kw:g}. Some ports will not charge while the gateway is out of reach."
                )


def stamps(settings: Settings) -> list[object]:
    return [stamp(path) for path in (config_path(), settings.chargers / ROSTER_NAME, settings.drivers)]


def refuse_two_way(site: Site) -> Fleet | None:
    """Return the site's fleet, if it has one and the gateway can drive it."""
    if site.export_limit_kw:
        raise InputError(
            f"{site.name} has export_limit_kw = {site.export_limit_kw:g}, but OCPP 1.6 and 2.0.1 only cap "
            "charging, so its cars are one-way. Set it to 0, or remove it."
        )
    fleet = read_fleet(site.fleet) if site.fleet else None
    if fleet and fleet.steps.discharge_kw.any():
        raise InputError(
            f"{site.fleet} has two-way cars, but OCPP 1.6 and 2.0.1 only cap charging, so the cars of "
            f"{site.name} are one-way. Give every row a discharge_kw of 0."
        )
    return fleet
