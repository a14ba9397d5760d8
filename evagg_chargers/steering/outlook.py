"""How each car stands, for its driver and for the lot's owner."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from evagg_chargers.lot.port import Port
from evagg_chargers.lot.station import Station
from evagg_chargers.lot.stay import PortStay
from evagg_chargers.steering.promises import Promises
from evagg_chargers.steering.supply import Supply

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


def holding_circuits(supply: Supply, ports: Iterable[Port], now: float) -> list[str | None]:
    """Name, for each of these ports, the circuit whose limit keeps it under its full power."""

    def taken_kw(port: Port) -> float:
        return port.allowed_kw(now) if port.is_charging or not port.can_hold(now) else 0.0

    spare_kw, names = supply.wiring.limits_kw - supply.loads_kw(taken_kw), list[str | None]()
    for port in ports:
        full = [at for at in port.circuits if spare_kw[at] < port.station.least_kw]
        is_held = full and port.allowed_kw(now) < 0.99 * port.station.most_kw
        names.append(supply.circuits[min(full, key=lambda at: spare_kw[at])].name if is_held else None)
    return names


@dataclass(frozen=True)
class CarView:
    """One car, as its driver's page shows it."""

    charger: str
    stay: PortStay
    state: State
    power_kw: float
    circuit: str | None  # but for which it would have more
    is_sharing: bool  # what promises leave, with another car on Charge now
    most_kwh: float  # by its departure
    ready_at: float | None

    @classmethod
    def of(cls, port: Port, stay: PortStay, promises: Promises, now: float) -> "CarView":
        return cls(
            port.station.charger.id,
            stay,
            state_of(port, stay, now),
            port.power_kw,
            holding_circuits(promises.supply, [port], now)[0],
            stay.is_charge_now and promises.is_shared(port),
            promises.most_kwh(port, stay),
            promises.ready_at(port, stay),
        )

    @property
    def falls_short(self) -> bool:
        return not self.stay.is_full and self.most_kwh < self.stay.wanted_kwh - _SLACK_KWH
