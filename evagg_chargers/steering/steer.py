"""Decide a site's writes for one tick."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from evagg_chargers.lot.drivers import DriverRecords
from evagg_chargers.lot.port import Port
from evagg_chargers.lot.station import Station
from evagg_chargers.ocpp.profiles import HOLD_OVERLAP_S
from evagg_chargers.steering.failsafe import LEASE_S, Room, can_hold, excess_kw, lease_end
from evagg_chargers.steering.moves import SMALLEST_MOVE_KW, Car, choose, may_move, shares_kw
from evagg_chargers.steering.orders import Order
from evagg_chargers.steering.outlook import reachable_kwh
from evagg_core.market.products import asked_kw

_LAST_CALL_S = 40


@dataclass(frozen=True)
class Write:
    """A limit, or a hold, to send to one port."""

    station: Station
    port: Port
    until: float
    limit_kw: float | None = None  # None is a hold


def steer(stations: Sequence[Station], order: Order, drivers: DriverRecords, now: float) -> list[Write]:
    limit_kw = stations[0].site.import_limit_kw
    ports = [port for station in stations for port in station.ports.values()]
    owners = {station.charger.id: station for station in stations}
    is_tight = limit_kw is not None and sum(port.station.most_kw for port in ports) > limit_kw
    room = None
    if limit_kw is not None and is_tight:
        # No car is denied its default for the sake of an unsafe port that is seen to be empty.
        empty = (p for p in ports if p.station.is_unsafe and p.station.link and not p.is_charging)
        limit_kw += min(excess_kw(stations, limit_kw), sum(port.station.most_kw for port in empty))
        room = Room(ports, limit_kw, now)
    steered = [port for port in ports if port.is_charging and port.station.is_ready]
    most_moves, until = max(4, len(steered) // 10), lease_end(now)
    renewing = sorted(
        (port for port in steered if _needs_renewal(port, now)), key=lambda port: port.changed_at
    )
    wishes_kw = _wishes_kw(ports, order, drivers, limit_kw, room, now, most_moves, renewing[:most_moves])

    writes, due = [], set(map(id, renewing))
    renewals_left = most_moves
    for port in steered:
        if port.is_writing or now < port.retry_at:
            continue
        wish_kw, allowed_kw = wishes_kw[id(port)], port.allowed_kw(now)
        is_move = abs(wish_kw - allowed_kw) > 1e-6
        if not (is_move or port.strikes or port.refusals or port.awaits_profile) and _is_on_default(
            port, now
        ):
            port.is_write_due = False
        if not (is_move or port.is_write_due or (id(port) in due and renewals_left)):
            continue
        if room and (most_kw := room.most_kw(port)) < wish_kw - 1e-6:
            # Room comes as holds are accepted and other cars come down, so a part is seldom worth a write.
            is_last_call = id(port) in due and 0 < port.limit_until - now < _LAST_CALL_S
            is_most_of_it = most_kw - allowed_kw >= max(SMALLEST_MOVE_KW, (wish_kw - allowed_kw) / 2)
            is_worth_it = most_kw >= port.station.least_kw and (is_last_call or is_most_of_it or port.strikes)
            if not (is_worth_it or port.awaits_profile):
                continue
            wish_kw = most_kw if most_kw >= port.station.least_kw else 0.0
        if room:
            room.take(port, wish_kw)
        renewals_left -= not (is_move or port.is_write_due)
        writes.append(Write(owners[port.station.charger.id], port, until, wish_kw))
    if room:
        lenders = room.lenders(wishes_kw)[: max(4, len(ports) // 10)]
        writes += [Write(owners[port.station.charger.id], port, until) for port in lenders]
    return writes


def _wishes_kw(
    ports: Sequence[Port],
    order: Order,
    drivers: DriverRecords,
    limit_kw: float | None,
    room: Room | None,
    now: float,
    most_moves: int,
    renewing: Sequence[Port],
) -> dict[int, float]:
    """Return the limit that each port should have, by `id(port)`."""
    wishes_kw: dict[int, float] = {}
    bound: list[Car] = []
    free: list[Car] = []
    idle: list[Port] = []
    left_kw = limit_kw if room and limit_kw is not None else math.inf
    budget_kw = math.inf if order.budget_kw is None else order.budget_kw
    for port in ports:
        stay = port.stay if port.is_charging else None
        is_bound = order.budget_kw is not None and (
            order.set_points is None or (stay is not None and stay.vehicle_id in order.set_points)
        )
        port.review_idleness(now)
        port.promise = 0.0, 0.0, 0.0
        can_borrow, top_kw = can_hold(port, now), port.top_kw(now)
        if (
            not (stay and top_kw and port.station.is_ready)
            or port.ignores_limits
            or (port.refusals and now < port.retry_at)
        ):
            # We cannot move it, so the others make do with what it leaves.
            budget_kw -= port.expected_kw(now) * is_bound
            wishes_kw[id(port)] = min(port.allowed_kw(now), top_kw) if stay else port.power_kw
            left_kw -= room.claim_kw(port) if room and (stay or not can_borrow) else wishes_kw[id(port)]
            continue
        if room and not can_borrow:
            left_kw -= room.claim_kw(port)
        stay.is_refused &= not drivers.is_accepted(stay.card)
        if stay.is_refused:  # not every charger ends the transaction when it is told so
            wishes_kw[id(port)] = 0.0
            continue
        if room and can_borrow and stay.basis == "declared" and stay.promised_kwh is None:
            stay.promised_kwh = min(stay.wanted_kwh, reachable_kwh(port, stay, ports, now))
        if not port.is_idle:
            car = Car.at(port, stay, drivers, now, may_top_up=not is_bound or order.regulation_kw > 0)
            car.has_own_share = room is not None and not can_borrow
            if is_bound and order.set_points:
                car.set_point_kw = base_kw, up_kw, down_kw = order.set_points[stay.vehicle_id]
                port.count_behind(max(0.0, base_kw - asked_kw(order.signal, up_kw, down_kw)), now)
            (bound if is_bound else free).append(car)
            if port.strikes and can_borrow:
                left_kw -= max(0.0, port.power_kw - car.limit_kw)
        elif can_borrow:
            idle.append(port)
        else:
            wishes_kw[id(port)] = port.station.fallback_kw

    left_kw, budget_kw = max(0.0, left_kw), max(0.0, budget_kw)
    free_pool, bound_pool = ([car for car in cars if not car.has_own_share] for cars in (free, bound))
    peak_kw = min(sum(car.most_kw for car in bound_pool), 1.1 * (order.peak_kw or 0.0))
    is_contested = room and (idle or (free and bound))
    owed_kw = shares_kw([*free_pool, *bound_pool], now, 0.0, left_kw) if is_contested else ()
    free_owed_kw, bound_owed_kw = sum(owed_kw[: len(free_pool)]), sum(owed_kw[len(free_pool) :])
    # Cars outside the bid keep clear of its whole range, or they would move against the signal.
    peak_kw = max(peak_kw, bound_owed_kw)
    free_kw = min(sum(car.most_kw for car in free_pool), max(free_owed_kw, left_kw - peak_kw))
    spare_kw = left_kw - peak_kw - free_kw
    for port in idle:  # it keeps an offer where there is room, so that it can start again
        offer_kw = max(port.station.fallback_kw, port.station.least_kw)
        wish_kw = offer_kw if offer_kw <= spare_kw + 1e-6 else 0.0
        wishes_kw[id(port)] = wish_kw if may_move(port, now, is_needed=True) else port.allowed_kw(now)
        spare_kw, left_kw = spare_kw - wish_kw, left_kw - wish_kw
    for cars, group_budget_kw, group_limit_kw, group_order in (
        (free, math.inf, free_kw if room else math.inf, Order()),
        (bound, budget_kw, max(0.0, left_kw - free_kw), order),
    ):
        choose(
            cars,
            now,
            budget_kw=group_budget_kw,
            limit_kw=group_limit_kw,
            order=group_order,
            most_moves=most_moves,
            renewing=renewing,
        )
        wishes_kw |= {id(car.port): car.wish_kw for car in cars}
    return wishes_kw


def _is_on_default(port: Port, now: float) -> bool:
    return now >= port.maybe_held_until + HOLD_OVERLAP_S and all(until <= now for _, until in port.grants)


def _needs_renewal(port: Port, now: float) -> bool:
    until = lease_end(now)
    if port.limit_until >= until or port.is_writing or now < port.retry_at:
        return False
    is_default = abs(port.allowed_kw(now) - port.station.fallback_kw) < 1e-6 and not port.strikes
    return not is_default or port.maybe_held_until >= until - LEASE_S > now - HOLD_OVERLAP_S
