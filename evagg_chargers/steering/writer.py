"""Carry out set-up and writes, each in a task of its own, so that a slow charger holds up no other."""

import logging
from collections.abc import Callable
from dataclasses import replace

from evagg_chargers.lot.port import Port
from evagg_chargers.lot.station import Station
from evagg_chargers.ocpp import calls, profiles
from evagg_chargers.ocpp.link import Link
from evagg_chargers.ocpp.quirks import DEFAULT_WORDINGS
from evagg_chargers.steering.steer import Write

MOST_POLLS = 5  # that bring nothing, before they are made seldom
_FIRST_RETRY_S, _RETRY_S, _SLOW_RETRY_S = 4, 30, 600
_log = logging.getLogger(__name__)


def needs_setting_up(station: Station, link: Link, now: float) -> bool:
    if station.is_busy or not link.is_ready or now < station.retry_at:
        return False
    return not (link.is_greeted and station.is_set_up) or _lacks_default(station)


async def set_up(station: Station, link: Link, now: Callable[[], float]) -> None:
    set_ups, is_new = station.set_ups, not station.is_set_up
    try:
        if not link.is_greeted and not station.has_booted:
            link.is_greeted = True
            await calls.trigger(link, "BootNotification")
            station.retry_at = now() + 5  # time to boot, if it will
            return
        link.is_greeted = True
        if is_new:
            station.unit = await calls.read_unit(link) or station.unit
            if station.quirks.dialect == "standard" and await calls.read_slots(link) == 1:
                set_ups += 1 if station.fall_back("limit") else 0  # that calls for a set-up, and this is it
            if station.must_clear or station.default_kw is None:
                await _clear(station, link)
        if is_new or _lacks_default(station):
            await _set_default(station, link, now)
        if is_new:
            station.quirks.has_slow_meter = not await calls.ask_for_readings(link)
            station.is_set_up = station.link is link and station.set_ups == set_ups
        station.save()
        if station.quirks.refuses_default and link.has_v16_to_try:
            link.drop()
        if not await calls.trigger(link, "StatusNotification"):
            for number in list(station.ports):
                await calls.trigger(link, "StatusNotification", number)
        if station.quirks.ahead_s is None:  # a reading always has a stamp
            await calls.trigger(link, "MeterValues", 1)
    finally:
        station.is_busy = False


async def _clear(station: Station, link: Link) -> None:
    station.default_kw, station.must_clear = None, False
    station.save()
    await calls.clear_leftovers(link)
    for port in station.ports.values():
        port.limit_until, port.held_until, port.has_own_default = 0.0, 0.0, False
        port.retry_at, port.refusals = 0.0, 0


async def _set_default(station: Station, link: Link, now: Callable[[], float]) -> None:
    # Only now may it be known to take watts, whose floor is higher.
    safe_kw = station.offerable_kw(station.safe_kw)
    station.writes_left -= 1
    is_accepted = await _word_default(station, link)
    for port in list(station.ports.values()):
        if is_accepted and station.dialect.has_one_slot:
            port.limit_until, port.held_until, port.is_write_due = 0.0, 0.0, True
        elif is_accepted and port.has_own_default:
            is_accepted = await calls.set_profile(
                link, profiles.hold(station, port.number, port.held_until, now())
            )
    if station.link is link:
        station.quirks.refuses_default = not is_accepted
    if is_accepted:
        was_kw = station.fallback_kw
        station.default_kw, station.default_at = safe_kw, now()
        for port in station.ports.values():
            if port.is_charging and was_kw > safe_kw:
                port.grants.append((was_kw, now()))
    else:
        _log.warning("%s did not accept its default limit.", station.charger.id)
        station.retry_at = now() + (_RETRY_S if is_accepted is None else _SLOW_RETRY_S)


async def _word_default(station: Station, link: Link) -> bool | None:
    """Try each wording until one is accepted, and keep to that one."""
    refused = []
    wordings = [
        (each, profiles.default(station, replace(station.quirks, **each))) for each in DEFAULT_WORDINGS
    ]
    for change, profile in wordings:
        if profile not in refused:
            if is_accepted := await calls.set_profile(link, profile):
                vars(station.quirks).update(change)
            if is_accepted is not False:
                return is_accepted
            refused.append(profile)
    return False


def _lacks_default(station: Station) -> bool:
    return station.default_kw is None or abs(station.default_kw - station.safe_kw) > 1e-6


def needs_polling(port: Port, now: float) -> bool:
    """Whatever a charger said to our sample interval, it is asked for the readings that do not come."""
    if now - port.power_at < 1.5 * calls.SAMPLE_S or not port.is_charging or port.is_suspended:
        return False
    is_due = now - port.polled_at >= (calls.SAMPLE_S if port.polls < MOST_POLLS else _SLOW_RETRY_S)
    return is_due and port.station.is_ready and not port.station.is_busy


async def poll(port: Port, link: Link, now: float) -> None:
    port.polls, port.polled_at = port.polls + 1, now
    port.station.quirks.has_slow_meter |= port.polls > 1
    try:
        await calls.trigger(link, "MeterValues", port.number)
    finally:
        port.station.is_busy = False


def note_sending(write: Write, now: float) -> Write:
    """From here on the write may be in force, whatever we hear. This is stored before it is sent."""
    port = write.port
    port.is_writing = True
    port.station.writes_left -= 1
    if write.limit_kw is None or port.station.dialect.has_one_slot:
        port.maybe_held_until = write.until
    if write.limit_kw is None and port.station.dialect.has_one_slot:  # where a limit is its own hold
        kept_kw = min(port.allowed_kw(now), port.station.fallback_kw)
        write = replace(write, limit_kw=kept_kw if port.is_charging else 0.0)
    if write.limit_kw is not None:
        recent = [grant for grant in port.grants if grant[1] > now - port.station.settle_s]
        port.grants = [*recent, (write.limit_kw, write.until)]
        port.is_write_due = False
    elif port.is_charging and now >= port.limit_until:
        port.grants.append((port.allowed_kw(now), now + _RETRY_S))
    write.station.save()
    return write


async def send(write: Write, link: Link, now: Callable[[], float]) -> None:
    try:
        if write.limit_kw is None:
            await _hold(write, link, now)
        else:
            await _limit(write, write.limit_kw, link, now)
    finally:
        write.port.is_writing = False


async def _hold(write: Write, link: Link, now: Callable[[], float]) -> None:
    port = write.port
    is_accepted = await calls.set_profile(link, profiles.hold(port.station, port.number, write.until, now()))
    port.has_own_default |= is_accepted is not False
    if is_accepted:
        port.held_until = write.until
        if now() >= port.limit_until:
            port.changed_at = now()
    elif is_accepted is None or not write.station.fall_back("hold"):
        port.hold_retry_at = now() + (_RETRY_S if is_accepted is None else 6 * _SLOW_RETRY_S)
    write.station.save()


async def _limit(write: Write, limit_kw: float, link: Link, now: Callable[[], float]) -> None:
    port, stay, was_kw = write.port, write.port.stay, write.port.allowed_kw(now())
    transaction, is_lasting = stay.transaction if stay else None, port.station.dialect.has_one_slot
    if is_lasting:
        profile = profiles.hold(port.station, port.number, write.until, now(), limit_kw)
    elif stay and transaction:
        started_at = stay.started_at or stay.arrival
        profile = profiles.limit(
            port.station, port.number, transaction, started_at, limit_kw, write.until, now()
        )
    else:
        return
    is_accepted = await calls.set_profile(link, profile)
    if not is_lasting and (port.stay is not stay or (stay and stay.transaction != transaction)):
        return
    if is_accepted:
        earlier = [(kw, min(until, now())) for kw, until in [*port.grants, (was_kw, now())]]
        port.grants = [*earlier, (limit_kw, write.until)]
        port.limit_kw, port.limit_until, port.refusals = limit_kw, write.until, 0
        port.awaits_profile = False
        if is_lasting:
            port.held_until = write.until
        if abs(limit_kw - was_kw) > 1e-6 or port.strikes:
            port.changed_at = now()
        # Some chargers ignore the first limit after a pause.
        port.is_write_due |= port.needs_repeats and not was_kw and 0 < limit_kw < port.station.most_kw
        write.station.save()
        return
    if is_accepted is False and (limit_kw, write.until) in port.grants:
        port.grants.remove((limit_kw, write.until))
    port.is_write_due = True
    if port.station.link is link:
        port.refusals += 1
        # The first may only have come before the charger knew of its own transaction.
        port.retry_at = now() + {1: _FIRST_RETRY_S, 2: _RETRY_S}.get(port.refusals, _SLOW_RETRY_S)
        if is_accepted is False and port.refusals == 2:
            write.station.fall_back("hold" if is_lasting else "limit")
