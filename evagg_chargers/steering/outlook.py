"""How each car stands, for its driver and for the lot's owner."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from evagg_chargers.lot.port import Port
from evagg_chargers.lot.station import Station
from evagg_chargers.lot.stay import PortStay
from evagg_chargers.ocpp.profiles import HOLD_OVERLAP_S
from evagg_chargers.steering.moves import USABLE_SHARE

State = Literal["fault", "offline", "stopped", "full", "charging", "starting", "done", "waiting"]
_SLACK_KWH = 0.05


def state_of(port: Port, stay: PortStay, now: float) -> State:
    if port.fault:
        return "fault"
    if not port.station.link:
        return "offline"
    if not port.is_charging or stay.is_refused:
        return "stopped"
    is_offered = port.allowed_kw(now) or port.strikes
    if is_offered and port.is_drawing:
        return "charging"
    if stay.is_promised and stay.energy_kwh >= stay.wanted_kwh - _SLACK_KWH:
        return "done"
    if port.is_idle:
        return "full"
    return "starting" if is_offered else "waiting"


def parked(stations: Iterable[Station]) -> list[tuple[Port, PortStay]]:
    ports = (port for station in stations for port in station.ports.values())
    return [(port, port.stay) for port in ports if port.stay and port.stay.left is None]


@dataclass(frozen=True)
class CarView:
    """One car, as its driver's page shows it."""

    charger: str
    stay: PortStay
    state: State
    power_kw: float
    is_crowded_out: bool  # it would have more, but for the import limit
    most_kwh: float  # that it can have by its departure
    ready_at: float | None  # at the power that it draws now

    @classmethod
    def of(cls, port: Port, stay: PortStay, lot: Sequence[Station], now: float) -> "CarView":
        state, left_kwh = state_of(port, stay, now), stay.wanted_kwh - stay.energy_kwh
        is_on_its_way = state == "charging" and left_kwh > 0
        ports = [each for each, _ in parked(lot)]
        most_kwh = stay.energy_kwh if state in ("fault", "stopped") else reachable_kwh(port, stay, ports, now)
        if stay.promised_kwh is not None:
            most_kwh = max(stay.energy_kwh, min(most_kwh, stay.promised_kwh))
        return cls(
            port.station.charger.id,
            stay,
            state,
            port.power_kw,
            _is_at_limit(port, ports, now),
            most_kwh,
            now + 3600 * left_kwh / port.power_kw if is_on_its_way else None,
        )

    @property
    def falls_short(self) -> bool:
        return not self.stay.is_full and self.most_kwh < self.stay.wanted_kwh - _SLACK_KWH


def _is_at_limit(port: Port, ports: Sequence[Port], now: float) -> bool:
    station, offered_kw = port.station, sum(each.allowed_kw(now) for each in ports if each.is_charging)
    spare_kw = (station.site.import_limit_kw or math.inf) - offered_kw
    return port.allowed_kw(now) < 0.99 * station.most_kw and spare_kw < station.least_kw


def _unsteered_kwh(port: Port, start: float, end: float) -> float:
    """Return what a car draws out of our reach: its limit until that ends, and then its default."""
    lapses = (port.limit_until, port.held_until + HOLD_OVERLAP_S)
    times = [start, *sorted(at for at in lapses if start < at < end), max(start, end)]
    car_kw = port.station.most_kw * min(1.0, port.full_gain)
    return sum(min(port.allowed_kw(at), car_kw) * (until - at) for at, until in pairwise(times)) / 3600


def possible_kwh(lot: Sequence[Station], hours: float) -> float:
    """Return the most that a car could have if it plugged in now, with the lot to itself."""
    limits_kw = (min(each.most_kw, each.site.import_limit_kw or math.inf) for each in lot)
    return hours * max(limits_kw, default=math.inf)


def reachable_kwh(port: Port, stay: PortStay, ports: Sequence[Port], now: float) -> float:
    """Return the most that a car can have by its departure, with every other promise kept.

    By each time t from now, the lot can give its limit times t. The others need whatever they cannot take
    after t. This car can have the rest, and its full power from t on. Its bound is the least of those.
    """
    if not port.station.link:
        return stay.energy_kwh + _unsteered_kwh(port, max(stay.arrival, stay.metered_at), stay.departure)
    hours, most_kw = max(0.0, stay.departure - now) / 3600, port.top_kw(now)
    more_kwh = most_kw * hours
    if (limit_kw := port.station.site.import_limit_kw) is not None and port.can_lend(now):
        owed = [each.promise for each in ports if each is not port and each.is_charging]
        owed_kwh, owed_h, owed_kw = np.reshape(owed, (-1, 3)).T
        limit_kw *= USABLE_SHARE if owed_kwh.any() else 1.0
        t_h = np.append(np.linspace(0, hours, 25), np.unique(owed_h.round(1)).clip(0))[:, None]
        due_kwh = (owed_kwh - owed_kw * (owed_h - t_h).clip(0)).clip(0, owed_kw * t_h).sum(1, keepdims=True)
        more_kwh = float(((limit_kw * t_h - due_kwh).clip(0) + most_kw * (hours - t_h).clip(0)).min())
    return stay.energy_kwh + more_kwh * min(1.0, port.full_gain)
