"""What the gateway knows of each charger."""

from typing import TYPE_CHECKING

from evagg_chargers.journal import Journal
from evagg_chargers.lot.port import Port, Stay
from evagg_chargers.ocpp.quirks import DIALECTS, Dialect, Failure, Quirks
from evagg_chargers.roster import LEAST_AMPS, Charger
from evagg_core.settings import Site

if TYPE_CHECKING:
    from evagg_chargers.ocpp.link import Link

SAVED_WRITES = 10.0
_SETTLE_S = 15  # for the pilot to change, and the car to follow
_NOMINAL_VOLTS = 240  # at most, in a charger that turns watts into amps
_PORT_KEPT = (
    *("vacant_at", "grants", "held_until", "maybe_held_until", "has_own_default"),
    *("gain", "full_gain", "needs_repeats"),
)
_STATION_KEPT = ("unit", "default_kw", "has_booted", "is_set_up", "must_clear", "seen_at", "faults")


class Station:
    """One listed charger, and its link if it is online."""

    def __init__(self, charger: Charger, site: Site, journal: Journal, now: float) -> None:
        self.charger, self.site, self._journal = charger, site, journal
        self.link: Link | None = None
        self.unit = "A"
        self.default_kw: float | None = None  # the TxDefaultProfile that it holds
        self.safe_kw = 0.0  # the one that it should hold
        self.default_at = self.booted_at = self.retry_at = 0.0
        self.has_booted = self.is_set_up = self.is_busy = self.must_clear = False
        self.set_ups = 0  # how many have been called for
        self.tried: set[str] = set()  # dialects, since it booted
        self.faults: dict[str, str] = {}  # the error code of each faulted port; "0" is the whole charger
        self.seen_at: float | None = None
        self.writes_left, self._counted_at = SAVED_WRITES, now
        self.ports = {number: Port(self, number) for number in range(1, charger.ports + 1)}
        kept = journal.get("station", charger.id) or {"ports": {}}
        for number, values in kept.pop("ports").items():
            stay = journal.get("stay", values.pop("stay"))
            # It may be under a limit that we have forgotten.
            port = Port(self, int(number), stay and Stay(**stay), is_write_due=True, **values)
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

    def note_stamp(self, stamp: float, now: float) -> None:
        before_s = self.quirks.ahead_s
        self.quirks.note_stamp(stamp, now)
        if moved_s := abs((self.quirks.ahead_s or 0.0) - (before_s or 0.0)):
            for port in self.ports.values():  # what it was sent now ends at another time
                port.held_until, port.is_write_due = 0.0, True
                port.maybe_held_until += min(moved_s, 86_400) * (port.maybe_held_until > now)
        if self.quirks.ahead_s != before_s:
            self.save()

    def save(self) -> None:
        ports = {
            number: {name: getattr(port, name) for name in _PORT_KEPT} | {"stay": port.stay and port.stay.key}
            for number, port in self.ports.items()
        }
        kept = {name: getattr(self, name) for name in _STATION_KEPT}
        self._journal.put("station", self.charger.id, kept | {"ports": ports, "quirks": vars(self.quirks)})

    @property
    def dialect(self) -> Dialect:
        return DIALECTS[self.quirks.dialect]

    @property
    def is_unsafe(self) -> bool:
        """Whether it must be counted at its full rating."""
        return self.quirks.refuses_default or bool(self.quirks.deaf_ports)

    @property
    def keeps_time(self) -> bool:
        """Whether its holds and limits are sure to end when the others' do."""
        return self.dialect.hold_level is not None and self.quirks.ahead_s == 0 and not self.is_unsafe

    @property
    def most_kw(self) -> float:
        return self.charger.amps * self.charger.kw_per_amp

    @property
    def least_kw(self) -> float:
        volts = self.charger.volts if self.unit == "A" else max(self.charger.volts, _NOMINAL_VOLTS)
        return min(
            self.most_kw,
            max(LEAST_AMPS * volts * self.charger.phases / 1000, self.site.least_power_kw),
        )

    @property
    def settle_s(self) -> float:
        return max(_SETTLE_S, 1.5 * self.site.response_lag_s)

    @property
    def fallback_kw(self) -> float:
        """What a port may draw when we say nothing. One that has never been heard from is taken on trust."""
        if self.default_kw is not None:
            return self.default_kw
        return self.safe_kw if self.seen_at is None else self.most_kw

    @property
    def is_ready(self) -> bool:
        return self.link is not None and self.link.is_ready and self.is_set_up

    def earn_writes(self, now: float, writes_per_hour: float) -> None:
        earned = max(0.0, now - self._counted_at) * writes_per_hour / 3600
        self.writes_left, self._counted_at = min(SAVED_WRITES, self.writes_left + earned), now
