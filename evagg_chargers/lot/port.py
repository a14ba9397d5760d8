"""What the gateway knows of each port."""

from dataclasses import dataclass, field

from evagg_chargers.lot.stay import PortStay
from evagg_chargers.ocpp.profiles import HOLD_OVERLAP_S
from evagg_chargers.ocpp.station_state import StationState

_IDLE_AFTER_S = 45
_PROBE_AFTER_S = 1800
_STRIKES = 3
_BRISK_S = 5, 25  # between two readings


@dataclass(eq=False)
class Port:
    """One plug of a charger: its car, its limits, and what it is measured to draw."""

    station: StationState = field(repr=False)
    number: int
    stay: PortStay | None = None
    vacant_at: float | None = None  # when it last said that it is free, unless it has since been taken
    car_needs: list[float] | None = None  # from a car whose transaction has yet to start
    place: int = 0  # in its site's `Supply`
    circuits: list[int] = field(default_factory=list)  # likewise, those that it is on

    limit_kw: float = 0.0  # the last that it accepted
    limit_until: float = 0.0
    grants: list[tuple[float, float]] = field(default_factory=list)  # each kW that may be in force, and until
    held_until: float = 0.0
    maybe_held_until: float = 0.0  # as above, if a hold that got no answer did arrive
    changed_at: float = 0.0
    is_write_due: bool = False
    awaits_profile: bool = False  # its car has stated its needs, and is owed a limit even at the default
    is_writing: bool = False
    retry_at: float = 0.0
    refusals: int = 0
    hold_retry_at: float = 0.0
    has_own_default: bool = False  # a hold leaves one behind

    power_kw: float = 0.0
    power_at: float = 0.0
    polls: int = 0  # how often it has been asked for a reading since two came close together
    polled_at: float = 0.0
    is_suspended: bool = False
    gain: float = 1.0  # the share of its limit that the car draws
    full_gain: float = 1.0  # the same with no limit
    is_idle: bool = False  # it is offered power and takes none
    strikes: int = 0  # readings in a row above the limit
    needs_repeats: bool = False
    behind_kwh: float = 0.0  # how much less it has drawn than its set-points asked
    followed_at: float = 0.0

    @property
    def is_charging(self) -> bool:
        return self.stay is not None and self.stay.left is None and self.stay.transaction is not None

    @property
    def is_drawing(self) -> bool:
        return self.power_kw >= 0.2 * self.station.least_kw

    @property
    def ignores_limits(self) -> bool:
        return max(self.strikes, self.refusals) >= _STRIKES

    @property
    def fault(self) -> str | None:
        return self.station.faults.get(str(self.number)) or self.station.faults.get("0")

    def can_lend(self, now: float) -> bool:
        """Only a port that is sure to keep time may lend its default to others, or borrow theirs."""
        return self.station.keeps_time and self.refusals < 2 and now >= self.hold_retry_at

    def can_hold(self, now: float) -> bool:
        return self.station.is_ready and self.station.default_kw is not None and self.can_lend(now)

    @property
    def default_kw(self) -> float:
        """The most that it may draw on its default: the one that it holds, or the one that it is to get."""
        return max(self.station.fallback_kw, self.station.safe_kw)

    def top_kw(self, now: float) -> float:
        """Return the most that it may be offered."""
        return self.station.most_kw if self.can_lend(now) else self.station.fallback_kw

    def allowed_kw(self, now: float) -> float:
        if now < self.limit_until:
            return self.limit_kw
        return 0.0 if now < self.held_until + HOLD_OVERLAP_S else self.station.fallback_kw

    def expected_kw(self, now: float) -> float:
        if self.strikes or not self.is_charging:
            return self.power_kw
        return 0.0 if self.is_idle else self.allowed_kw(now) * self.gain

    def count_behind(self, asked_kw: float, now: float) -> None:
        """Keep count for as long as the car has a set-point without a break."""
        is_unbroken = now - self.followed_at < _IDLE_AFTER_S
        gap_kwh = (asked_kw - self.expected_kw(now)) * (now - self.followed_at) / 3600
        self.behind_kwh = self.behind_kwh + gap_kwh if is_unbroken else 0.0
        self.followed_at = now

    def start_afresh(self, now: float) -> None:
        """A transaction has begun or ended, and a TxProfile does not outlive its own."""
        if not self.station.dialect.has_one_slot:
            self.grants, self.limit_until = [], 0.0
        if self.station.safe_kw >= self.station.most_kw:
            self._note_deafness(False)  # it may never have a limit to show that it keeps
        self.retry_at, self.changed_at = 0.0, now
        self.power_kw, self.power_at, self.gain, self.full_gain = 0.0, now, 1.0, 1.0
        self.is_idle, self.is_suspended, self.is_write_due, self.strikes = False, False, True, 0

    def review_idleness(self, now: float) -> None:
        """A car that took nothing, and was then paused, is tried again in time."""
        still_s = now - self.changed_at
        if not self.allowed_kw(now):
            self.is_idle &= still_s < _PROBE_AFTER_S
        elif self.is_suspended and now - self.power_at > _IDLE_AFTER_S and still_s > _IDLE_AFTER_S:
            self.is_idle = True  # on the word of a charger that sends no readings while no power flows

    def measure(self, power_kw: float, at: float, since: float) -> bool:
        """Learn how the car answers its limit, and say whether that limit has proved to have no effect.

        The power is a mean `since` then.
        """
        if _BRISK_S[0] <= at - self.power_at < _BRISK_S[1]:
            self.polls = 0
        self.power_kw, self.power_at = power_kw, at
        self.is_suspended &= not self.is_drawing
        station, allowed_kw = self.station, self.allowed_kw(at)
        lapses = (self.limit_until, self.held_until + HOLD_OVERLAP_S, station.default_at)
        steady_s = since - max(self.changed_at, *(lapse for lapse in lapses if lapse <= at), 0.0)
        if self.is_writing or steady_s < station.settle_s:
            return False
        if power_kw > 1.1 * allowed_kw + 0.3 and allowed_kw < station.most_kw:
            return self._strike()
        self.strikes = 0
        if allowed_kw and not self.is_drawing:
            self.is_idle |= steady_s >= _IDLE_AFTER_S
        elif allowed_kw:
            self.is_idle, self.gain = False, power_kw / allowed_kw
            is_telling = allowed_kw > 0.9 * station.most_kw or self.gain < self.full_gain
            self.full_gain = self.gain if is_telling else max(self.full_gain, power_kw / station.most_kw)
            if self.gain > 0.8 and allowed_kw < 0.9 * station.most_kw:
                self._note_deafness(False)
        return False

    def _strike(self) -> bool:
        self.strikes += 1
        self.needs_repeats = True
        self.is_write_due |= self.strikes < _STRIKES
        if self.strikes % _STRIKES:
            return False
        self._note_deafness(True)
        return True

    def _note_deafness(self, is_deaf: bool) -> None:
        others = set(self.station.quirks.deaf_ports) - {self.number}
        self.station.quirks.deaf_ports = sorted({*others, self.number} if is_deaf else others)
