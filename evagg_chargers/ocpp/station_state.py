"""What is true of a whole charger, whichever port asks."""

from evagg_chargers.ocpp.link import Link
from evagg_chargers.ocpp.quirks import DIALECTS, Dialect, Quirks
from evagg_chargers.roster import LEAST_AMPS, Charger
from evagg_core.settings import Site

SAVED_WRITES = 10.0
_SETTLE_S = 15  # for the pilot to change, and the car to follow
_NOMINAL_VOLTS = 240  # at most, in a charger that turns watts into amps


class StationState:
    """One listed charger's rating, quirks and default, and its link if it is online."""

    def __init__(self, charger: Charger, site: Site, now: float) -> None:
        self.charger, self.site = charger, site
        self.link: Link | None = None
        self.quirks = Quirks()
        self.unit = "A"
        self.default_kw: float | None = None  # the TxDefaultProfile that it holds
        self.safe_kw = 0.0  # the one that it should hold
        self.default_at = self.booted_at = self.retry_at = 0.0
        self.has_booted = self.is_set_up = self.is_busy = self.must_clear = False
        self.faults: dict[str, str] = {}  # the error code of each faulted port; "0" is the whole charger
        self.seen_at: float | None = None
        self.writes_left, self._counted_at = SAVED_WRITES, now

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

    def offerable_kw(self, power_kw: float) -> float:
        """Return this power, or 0 if it is less than the charger can give."""
        return power_kw if power_kw >= self.least_kw - 1e-9 else 0.0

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
