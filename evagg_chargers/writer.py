"""Carry out set-up and writes, each in a task of its own, so that a slow charger holds up no other."""

import logging
from collections.abc import Callable

from evagg_chargers import calls
from evagg_chargers.link import Link
from evagg_chargers.station import HOLD_OVERLAP_S, Station
from evagg_chargers.steer import Write

_RETRY_S = 30
_SLOW_RETRY_S = 600
_log = logging.getLogger(__name__)


def needs_setting_up(station: Station, link: Link, now: float) -> bool:
    if station.is_busy or not link.is_ready or now < station.retry_at:
        return False
    return not (link.is_greeted and station.is_set_up) or _lacks_default(station)


async def set_up(station: Station, link: Link, now: Callable[[], float]) -> None:
    booted_at, is_new = station.booted_at, not station.is_set_up
    try:
        if not link.is_greeted and not station.has_booted:
            link.is_greeted = True
            await calls.trigger(link, "BootNotification")
            station.retry_at = now() + 5  # time to boot, if it will
            return
        link.is_greeted = True
        if is_new:
            station.unit = await calls.read_unit(link) or station.unit
            if station.default_kw is None:
                await calls.clear_leftovers(link)
        if is_new or _lacks_default(station):
            await _set_default(station, link, now)
        if is_new:
            await calls.ask_for_readings(link)
            station.is_set_up = station.link is link and station.booted_at == booted_at
        station.save()
        await calls.trigger(link, "StatusNotification")
    finally:
        station.is_busy = False


async def _set_default(station: Station, link: Link, now: Callable[[], float]) -> None:
    # Only now may it be known to take watts, whose floor is higher.
    safe_kw = station.safe_kw if station.safe_kw >= station.least_kw - 1e-9 else 0.0
    station.writes_left -= 1
    is_accepted = await calls.set_profile(link, station, safe_kw)
    station.refuses_default = is_accepted is False
    if is_accepted:
        was_kw = station.fallback_kw
        station.default_kw, station.default_at = safe_kw, now()
        for port in station.ports.values():
            if port.is_charging and was_kw > safe_kw:
                port.grants.append((was_kw, now()))
    else:
        _log.warning("%s did not accept its default limit.", station.charger.id)
        station.retry_at = now() + (_SLOW_RETRY_S if station.refuses_default else _RETRY_S)


def _lacks_default(station: Station) -> bool:
    return station.default_kw is None or abs(station.default_kw - station.safe_kw) > 1e-6


def note_sending(write: Write, now: float) -> None:
    """From here on the write may be in force, whatever we hear. This is stored before it is sent."""
    port = write.port
    port.is_writing = True
    port.station.writes_left -= 1
    if write.limit_kw is None:
        port.maybe_held_until = write.until
        if port.is_charging and now >= port.limit_until:
            port.grants.append((port.allowed_kw(now), now + _RETRY_S))
    else:
        recent = [grant for grant in port.grants if grant[1] > now - port.station.settle_s]
        port.grants = [*recent, (write.limit_kw, write.until)]
        port.is_write_due = False
    port.station.save()


async def send(write: Write, link: Link, now: Callable[[], float]) -> None:
    try:
        await (
            _hold(write, link, now) if write.limit_kw is None else _limit(write, write.limit_kw, link, now)
        )
    finally:
        write.port.is_writing = False


async def _hold(write: Write, link: Link, now: Callable[[], float]) -> None:
    port, span = write.port, (now(), write.until + HOLD_OVERLAP_S)
    is_accepted = await calls.set_profile(link, port.station, 0.0, port.number, span)
    if is_accepted:
        port.held_until = write.until
        if now() >= port.limit_until:
            port.changed_at = now()
    else:
        port.hold_retry_at = now() + (_RETRY_S if is_accepted is None else 6 * _SLOW_RETRY_S)


async def _limit(write: Write, limit_kw: float, link: Link, now: Callable[[], float]) -> None:
    port, stay, was_kw = write.port, write.port.stay, write.port.allowed_kw(now())
    if not (stay and (transaction := stay.transaction)):
        return
    span = now(), write.until
    is_accepted = await calls.set_profile(link, port.station, limit_kw, port.number, span, transaction)
    if port.stay is not stay or stay.transaction != transaction:
        return
    if is_accepted:
        earlier = [(kw, min(until, now())) for kw, until in [*port.grants, (was_kw, now())]]
        port.grants = [*earlier, (limit_kw, write.until)]
        port.limit_kw, port.limit_until, port.refusals = limit_kw, write.until, 0
        if abs(limit_kw - was_kw) > 1e-6 or port.strikes:
            port.changed_at = now()
        # Some chargers ignore the first limit after a pause.
        port.is_write_due |= port.needs_repeats and not was_kw and 0 < limit_kw < port.station.most_kw
        return
    if is_accepted is False and (limit_kw, write.until) in port.grants:
        port.grants.remove((limit_kw, write.until))
    port.refusals += port.station.link is link
    port.is_write_due = True
    port.retry_at = now() + (_SLOW_RETRY_S if port.ignores_limits else _RETRY_S * (port.station.link is link))
