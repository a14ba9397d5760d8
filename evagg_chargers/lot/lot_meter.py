"""A whole lot's meter, made from its ports': power every ten seconds, and a register on each hour."""

from collections.abc import Sequence

from evagg_chargers.inbox import utc_text
from evagg_chargers.journal import Journal
from evagg_chargers.lot.port import Port
from evagg_chargers.lot.station import Station

_HOUR_S = 3600
_OLD_READING_S = 90
_FRESH_READING_S = 25
_WAIT_HOURS = 6  # for a charger that is offline, before its lot's register goes without it


def add_energy(journal: Journal, site: str, start: float, end: float, kwh: float) -> None:
    """Book energy to the hours in which it flowed. If it is late, their registers will be sent again."""
    start = min(start, end - 1)
    for hour in range(first := int(start // _HOUR_S), int(end // _HOUR_S) + 1):
        share = (min(end, (hour + 1) * _HOUR_S) - max(start, hour * _HOUR_S)) / (end - start)
        key = f"{site}/{hour}"
        journal.put("hour_kwh", key, (journal.get("hour_kwh", key) or 0.0) + share * kwh, end)
    if first < (journal.get("register_hour", site) or first + 1):
        journal.put("register_hour", site, first)


def lot_power_kw(stations: Sequence[Station], now: float) -> float | None:
    """Return the sum of the ports' last readings, or None if one of them is unknown."""
    ports = [port for station in stations for port in station.ports.values() if port.is_charging]
    is_known = all(_is_power_known(port, now) for port in ports)
    return round(sum(port.power_kw for port in ports), 3) if is_known else None


def queue_power(journal: Journal, site: str, stations: Sequence[Station], now: float) -> None:
    if (power_kw := lot_power_kw(stations, now)) is not None:
        journal.queue("meters", site, "", utc_text(now), None, power_kw, None)


def _is_power_known(port: Port, now: float) -> bool:
    """A reading stands for a while, unless the car has come or been moved since."""
    station, age_s = port.station, now - port.power_at
    if port.is_suspended and station.link:
        return True
    if port.power_at >= port.changed_at + station.settle_s:
        return age_s < _OLD_READING_S
    if station.quirks.has_slow_meter:
        return port.power_at > port.changed_at and age_s < _FRESH_READING_S and port.power_kw > 0
    return age_s < _FRESH_READING_S


def queue_registers(journal: Journal, site: str, stations: Sequence[Station], now: float) -> None:
    if (sent := journal.get("register_hour", site)) is None:
        return
    stays = (p.stay for each in stations if not each.link for p in each.ports.values() if p.is_charging)
    known_at = min((stay.metered_at for stay in stays if stay), default=now)
    last = int(max(known_at, now - _WAIT_HOURS * _HOUR_S) // _HOUR_S)
    register_kwh = 0.0
    for hour in range(sent, last + 1):
        before_kwh = journal.get("register_kwh", key := f"{site}/{hour}")
        if hour == sent:
            register_kwh = before_kwh or 0.0
        if register_kwh != before_kwh:
            journal.put("register_kwh", key, register_kwh, now)
            journal.queue("meters", site, "", utc_text(hour * _HOUR_S), round(register_kwh, 4), None, None)
        register_kwh += journal.get("hour_kwh", key) or 0.0
    journal.put("register_hour", site, max(sent, last))
