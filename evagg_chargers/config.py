"""The settings, chargers and drivers that the gateway runs on, checked against each other."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from evagg_chargers.disk import stamp
from evagg_chargers.lot.drivers import read_drivers
from evagg_chargers.roster import LEAST_AMPS, Charger, read_roster
from evagg_core.clock import DAY
from evagg_core.errors import InputError
from evagg_core.settings import Settings, Site, load_settings
from evagg_core.settings.chargers import ROSTER_NAME
from evagg_core.settings.circuits import check_patterns, limit_name, matcher
from evagg_core.settings.load import config_path
from evagg_core.stays.forecast import PastStays


@dataclass(frozen=True)
class Config:
    """The settings, the listed chargers and the listed drivers."""

    settings: Settings
    chargers: dict[str, Charger]
    drivers: dict[str, tuple[float, float]]
    logs: dict[str, PastStays]  # of each site; empty unless its fleet is a charging log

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
            check_circuits(sites[name], chargers.values())
            sites[name], logs[name] = with_files(sites[name])
        return cls(
            settings.model_copy(update={"sites": tuple(sites.values())}),
            chargers,
            read_drivers(settings.drivers),
            logs,
        )

    def warnings(self) -> Iterator[str]:
        for site in self.settings.sites:
            own = [charger for charger in self.chargers.values() if charger.site == site.name]
            for circuit in site.all_circuits():
                matches = matcher(circuit.chargers).match
                least_kw = sum(LEAST_AMPS * each.kw_per_amp * each.ports for each in own if matches(each.id))
                if least_kw > circuit.limit_kw:
                    yield (
                        f"{limit_name(circuit)} at {site.name} is under the {least_kw:.1f} kW that gives "
                        "every port 6 A. Some ports will not charge while the gateway is out of reach."
                    )


def check_circuits(site: Site, chargers: Iterable[Charger]) -> None:
    if own := [each.id for each in chargers if each.site == site.name]:
        check_patterns(site.circuits, own, f"listed at {site.name}")


def stamps(settings: Settings) -> list[object]:
    return [stamp(path) for path in (config_path(), settings.chargers / ROSTER_NAME, settings.drivers)]


def with_files(site: Site) -> tuple[Site, PastStays]:
    """Return a site on its rate's clock, and the stays of its log. Refuse one that has two-way cars."""
    if site.export_limit_kw:
        raise InputError(
            f"{site.name} has export_limit_kw = {site.export_limit_kw:g}, but OCPP 1.6 and 2.0.1 only cap "
            "charging, so its cars are one-way. Set it to 0, or remove it."
        )
    if not (site.fleet or site.tariff):
        return site, PastStays.of([])
    # These bring pandas, which more than doubles the gateway's memory.
    from evagg_core.day.site import site_tariff, site_zone
    from evagg_core.stays.fleet_file import read_fleet
    from evagg_core.stays.history import History, end_of_log

    zone, fleet = site_zone(site, site_tariff(site)), read_fleet(site.fleet) if site.fleet else None
    site = site.model_copy(update={"timezone": zone})
    if fleet and fleet.steps.discharge_kw.any():
        raise InputError(
            f"{site.fleet} has two-way cars, but OCPP 1.6 and 2.0.1 only cap charging, so the cars of "
            f"{site.name} are one-way. Give every row a discharge_kw of 0."
        )
    if fleet and fleet.is_recorded:
        return site, History(end_of_log(fleet, site, zone), site, zone).past(fleet.span[1] + 2 * DAY)
    return site, PastStays.of([])
