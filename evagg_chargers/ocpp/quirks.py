"""The ways in which models differ, as data. Each is learned from what a charger does."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

Failure = Literal["hold", "limit"]  # it refused a hold; it refused or passed a limit

_CLOCK_SLACK_S = 10
_STEADY_S, _JITTER_S = 4, 2


@dataclass(frozen=True)
class Dialect:
    """One way to word holds and limits, and the failures that are a reason to try it."""

    note: str
    cures: tuple[Failure, ...]
    hold_level: int | None = None  # None if it cannot be put on hold
    has_one_slot: bool = False  # holds and limits are written into its default, so it must have one port
    is_relative: bool = False


# In the order in which a charger falls back. It starts with the last.
DIALECTS = {
    "level 0": Dialect("takes only stack level 0", ("hold",), hold_level=0),
    "one slot": Dialect("keeps only one profile", ("hold", "limit"), 0, has_one_slot=True),
    "no holds": Dialect("refuses holds, so it keeps to its own share", ("hold",)),
    "relative": Dialect(
        "takes only Relative profiles, so it keeps to its own share", ("limit",), is_relative=True
    ),
    "standard": Dialect("", ("limit",), hold_level=1),
}

# What to change, in turn, while a charger refuses its default.
DEFAULT_WORDINGS: tuple[dict[str, Any], ...] = (
    {},
    {"names_phases": False},
    {"default_since": "2020-01-01T00:00:00Z"},
    {"default_since": "2020-01-01T00:00:00Z", "names_phases": False},
    {"dialect": "relative"},
    {"dialect": "relative", "names_phases": False},
    {"dialect": "standard"},
)


@dataclass
class Quirks:
    """What one charger has shown of itself. The journal keeps it."""

    learned_of: dict[str, str] = field(default_factory=dict)  # its firmware and its key
    dialect: str = "standard"
    names_phases: bool = True
    default_since: str = "1970-01-01T00:00:00Z"  # so that it binds after a power cut that resets the clock
    needs_v16: bool = False
    has_slow_meter: bool = False
    has_false_zeros: bool = False
    counts_kwh: bool = False
    has_outlet_meter: bool = False  # so what it reports of its inlet is not the car's
    refuses_default: bool = False
    deaf_ports: list[int] = field(default_factory=list)  # they passed a limit, and have kept to none since

    ahead_s: float | None = None  # its clock, less ours; None until it has shown that
    gap_s: float = 0.0  # the same of its last stamp, which may only have come late
    gap_since: float = math.inf

    def note_stamp(self, stamp: float, now: float) -> None:
        """A message can be late but never early. Old stamps that keep pace with ours are a slow clock."""
        gap_s, known_s = stamp - now, -math.inf if self.ahead_s is None else self.ahead_s
        if abs(gap_s - self.gap_s) > _JITTER_S or now < self.gap_since:
            self.gap_s, self.gap_since = gap_s, now
        if abs(gap_s - known_s) <= _CLOCK_SLACK_S:
            return
        if now - self.gap_since >= _STEADY_S or (gap_s > known_s and gap_s >= -_CLOCK_SLACK_S):
            self.ahead_s = gap_s if abs(gap_s) > _CLOCK_SLACK_S else 0.0
        elif gap_s > known_s:
            self.ahead_s = None

    @property
    def notes(self) -> list[str]:
        """What the gateway works around, in words."""
        clock = "has not shown that its clock is right"
        if self.ahead_s:
            clock = f"has a clock {abs(self.ahead_s):,.0f} s {'fast' if self.ahead_s > 0 else 'slow'}"
        found = {
            DIALECTS[self.dialect].note: self.dialect != "standard",
            f"{clock}, so it keeps to its own share": self.ahead_s != 0,
            "failed on OCPP 2.0.1, so it is held to 1.6": self.needs_v16,
            "does not send readings every 10 s, so it is asked for them": self.has_slow_meter,
            "reports 0 W while its register climbs": self.has_false_zeros,
            "counts in kWh and calls them Wh": self.counts_kwh,
        }
        return [note for note, applies in found.items() if applies]
