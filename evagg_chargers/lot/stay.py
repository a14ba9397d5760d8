"""What the gateway knows of each car."""

import math
from dataclasses import dataclass, field
from typing import Any


@dataclass
class PortStay:
    """One car's time at a port. Times are Unix seconds."""

    key: str
    site: str
    card: str
    arrival: float
    power_kw: float
    departure: float = 0.0  # as it is planned on
    wanted_kwh: float = 0.0
    is_guess: bool = True  # the car may take more, or leave at another time
    basis: str = ""  # of those; blank until the driver has been looked up
    car_needs: list[float] | None = None  # the departure and energy that the car itself gave
    promised_kwh: float | None = None  # as much of a wish as was judged possible
    promised_at: float = 0.0  # when that wish was first judged, since earlier ones come first
    earlier_kwh: float = 0.0  # what it took at the charger that it has just moved from
    trial_from_kwh: float | None = None  # its energy when it was first declared
    is_charge_now: bool = False
    is_refused: bool = False  # its card was not accepted
    vehicle_id: str = ""  # blank until it is first reported
    energy_kwh: float = 0.0
    soc_pct: float | None = None
    metered_at: float = 0.0
    transaction: str | None = None  # the one that is running
    started_at: float | None = None  # of that
    stopped_at: float | None = None
    left: float | None = None
    is_full: bool = False
    offered_kw: float | None = None  # as last reported
    offered_at: float = 0.0
    withheld_kwh: float = 0.0  # the most that it can be under plain charging
    reported: list[Any] = field(default_factory=list)

    @property
    def declared(self) -> tuple[float, float]:
        """The length of stay and the energy that its driver gave, or NaN."""
        if self.basis != "declared":
            return math.nan, math.nan
        return (self.departure - self.arrival) / 3600, self.wanted_kwh

    @property
    def is_promised(self) -> bool:
        return self.basis == "declared" or not self.is_guess

    def count_withheld(self, now: float) -> None:
        if self.offered_kw is not None and self.offered_at and not self.is_full:
            hours = max(0.0, now - self.offered_at) / 3600
            self.withheld_kwh += max(0.0, self.power_kw - self.offered_kw) * hours
        self.offered_at = max(self.offered_at, now)
