"""What the gateway tells `evagg status` of each charger."""

from collections.abc import Iterator
from typing import Any

from evagg_chargers.inbox import utc_text
from evagg_chargers.station import Station
from evagg_chargers.writer import MOST_POLLS


def charger_state(station: Station, is_running: bool) -> dict[str, Any]:
    return {
        "id": station.charger.id,
        "site": station.site.name,
        "is_online": is_running and station.link is not None,
        "offline_since_utc": utc_text(station.seen_at) if station.seen_at and not station.link else None,
        "ignores_limits": station.is_unsafe or any(port.ignores_limits for port in station.ports.values()),
        "faults": list(_faults(station)),
        "quirks": station.quirks.notes if station.is_set_up else [],
        "ports": len(station.ports),
        "port_kw": station.most_kw,
    }


def _faults(station: Station) -> Iterator[str]:
    for place, code in station.faults.items():
        yield f"reports a fault{f' on port {place}' * (place != '0')} ({code})"
    if station.link and any(port.polls >= MOST_POLLS for port in station.ports.values()):
        yield "sends too few readings (set its sample interval to 10 s, and restart it)"
    if station.default_kw == 0 and not station.keeps_time:
        yield "cannot charge, as it can borrow no power and import_limit_kw leaves it none"
