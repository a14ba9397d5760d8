"""A charger together with its ports, as the journal keeps them."""

from evagg_chargers.journal import Journal
from evagg_chargers.lot.port import Port
from evagg_chargers.lot.stay import PortStay
from evagg_chargers.ocpp.quirks import DIALECTS, Failure, Quirks
from evagg_chargers.ocpp.station_state import StationState
from evagg_chargers.roster import Charger
from evagg_core.settings import Site

_PORT_KEPT = (
    *("vacant_at", "limit_kw", "limit_until", "grants", "held_until", "maybe_held_until"),
    *("has_own_default", "gain", "full_gain", "needs_repeats"),
)
_STATION_KEPT = ("unit", "default_kw", "has_booted", "is_set_up", "must_clear", "seen_at", "faults")


class Station(StationState):
    """A charger and its ports. Whatever changes all of them at once is here."""

    def __init__(self, charger: Charger, site: Site, journal: Journal, now: float) -> None:
        super().__init__(charger, site, now)
        self._journal = journal
        self.set_ups = 0  # how many have been called for
        self.tried: set[str] = set()  # dialects, since it booted
        self.ports = {number: Port(self, number) for number in range(1, charger.ports + 1)}
        kept = journal.get("station", charger.id) or {"ports": {}}
        for number, values in kept.pop("ports").items():
            stay = journal.get("stay", values.pop("stay"))
            # A later limit may have reached it, so it is sent one, and not judged by the one that was kept.
            port = Port(
                self, int(number), stay and PortStay(**stay), is_write_due=True, changed_at=now, **values
            )
            self.ports[port.number] = port
        self.quirks = Quirks(**kept.pop("quirks", {}))
        vars(self).update(kept)

    def relist(self, charger: Charger, site: Site) -> None:
        if (charger.amps, charger.kw_per_amp) != (self.charger.amps, self.charger.kw_per_amp):
            self.is_set_up = False
        self.charger, self.site = charger, site
        for number in range(1, charger.ports + 1):
            self.ports.setdefault(number, Port(self, number))
        self.identify(key=charger.key_sha256)

    def identify(self, **facts: str) -> None:
        """With new firmware or a new key, its quirks are learned afresh."""
        known = self.quirks.learned_of
        if any(known.get(name, value) != value for name, value in facts.items()):
            self.start_over(must_clear=self.quirks.dialect != "standard")
            self.quirks = Quirks()
        self.quirks.learned_of = known | facts

    def start_over(self, must_clear: bool = False) -> None:
        """Count on none of its holds or limits, and set it up again."""
        self.is_set_up, self.retry_at, self.set_ups = False, 0.0, self.set_ups + 1
        self.must_clear |= must_clear
        for port in self.ports.values():
            port.held_until, port.is_write_due = 0.0, True

    def fall_back(self, failure: Failure) -> bool:
        """Move to the next dialect that may cure this, and say whether there was one."""
        for name, dialect in DIALECTS.items():
            fits = failure in dialect.cures and not (dialect.has_one_slot and len(self.ports) > 1)
            if fits and name != self.quirks.dialect and name not in self.tried:
                self.tried.add(name)
                self.quirks.dialect = name
                self.start_over(must_clear=True)
                self.save()
                return True
        return False

    def measure(self, port: Port, power_kw: float, at: float, since: float) -> None:
        """Pass a reading to its port, and try another dialect if limits have no effect in this one."""
        deaf_ports = self.quirks.deaf_ports
        if port.measure(min(power_kw, 2 * self.most_kw), at, since):
            self.fall_back("limit")
        if self.quirks.deaf_ports != deaf_ports:
            self.save()

    def note_stamp(self, stamp: float, now: float) -> None:
        before_s = self.quirks.ahead_s
        self.quirks.note_stamp(stamp, now)
        if moved_s := abs((self.quirks.ahead_s or 0.0) - (before_s or 0.0)):
            for port in self.ports.values():  # what it was sent now ends at another time
                port.held_until, port.is_write_due = 0.0, True
                if port.maybe_held_until > now:
                    port.maybe_held_until += min(moved_s, 86_400)
        if self.quirks.ahead_s != before_s:
            self.save()

    def save(self) -> None:
        ports = {
            number: {name: getattr(port, name) for name in _PORT_KEPT} | {"stay": port.stay and port.stay.key}
            for number, port in self.ports.items()
        }
        kept = {name: getattr(self, name) for name in _STATION_KEPT}
        self._journal.put("station", self.charger.id, kept | {"ports": ports, "quirks": vars(self.quirks)})
