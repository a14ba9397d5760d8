"""What the gateway tells `evagg status` of each lot and each charger."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from evagg_chargers.inbox import utc_text
from evagg_chargers.lot.lot_meter import lot_power_kw
from evagg_chargers.lot.station import Station
from evagg_chargers.steering.orders import Order
from evagg_chargers.steering.outlook import holding_circuits, parked, state_of
from evagg_chargers.steering.supply import Supply
from evagg_chargers.steering.writer import MOST_POLLS

_WANTING = ("charging", "starting", "waiting")


def lot_state(supply: Supply, order: Order | None, now: float) -> dict[str, Any]:
    cars = parked(supply.stations)
    states = [state_of(port, stay, now) for port, stay in cars]
    wanting = (port for (port, _), state in zip(cars, states, strict=True) if state in _WANTING)
    return {
        "cars": len(cars),
        "cars_charging": states.count("charging") + states.count("starting"),
        "cars_waiting": states.count("waiting"),
        "power_kw": lot_power_kw(supply.stations, now),
        "budget_kw": order.budget_kw if order else None,
        "cars_held_by": Counter(filter(None, holding_circuits(supply, wanting, now))),
    }


def charger_state(station: Station, is_running: bool) -> dict[str, Any]:
    return {
        "id": station.charger.id,
        "site": station.site.name,
        "is_online": is_running and station.link is not None,
        "offline_since_utc": utc_text(station.seen_at) if station.seen_at and not station.link else None,
        "ignores_limits": station.is_unsafe or any(port.ignores_limits for port in station.ports.values()),
        "faults": list(_faults(station)),
        "quirks": station.quirks.notes if station.is_set_up else [],
    }


def _faults(station: Station) -> Iterator[str]:
    for place, code in station.faults.items():
        yield f"reports a fault ({code})" if place == "0" else f"reports a fault on port {place} ({code})"
    if station.link and any(port.polls >= MOST_POLLS for port in station.ports.values()):
        yield "sends too few readings (set its sample interval to 10 s, and restart it)"
    if station.default_kw == 0 and not station.keeps_time:
        yield "cannot charge, as it can borrow no power and the site's limits leave it none"
