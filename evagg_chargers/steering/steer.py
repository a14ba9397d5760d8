"""Decide a site's writes for one tick."""

import math
from collections.abc import Set
from dataclasses import dataclass
from functools import partial

import numpy as np

from evagg_chargers.lot.drivers import DriverRecords
from evagg_chargers.lot.port import Port
from evagg_chargers.lot.station import Station
from evagg_chargers.ocpp.profiles import HOLD_OVERLAP_S
from evagg_chargers.steering.failsafe import LEASE_S, Room, lease_end
from evagg_chargers.steering.moves import SMALLEST_MOVE_KW, Car, choose, may_move, owe, wiring_of
from evagg_chargers.steering.orders import Order
from evagg_chargers.steering.promises import Promises
from evagg_core.market.products import asked_kw
from evagg_core.stays.wiring import Wiring

_LAST_CALL_S = 40


@dataclass(frozen=True)
class Write:
    """A limit, or a hold, to send to one port."""

    station: Station
    port: Port
    until: float
    limit_kw: float | None = None  # None is a hold


def steer(promises: Promises, order: Order, drivers: DriverRecords, now: float) -> list[Write]:
    supply = promises.supply
    ports, room = supply.ports, Room(supply, now)
    owners = {port: station for station in supply.stations for port in station.ports.values()}
    steered = [port for port in ports if port.is_charging and port.station.is_ready]
    most_moves = max(4, len(steered) // 10)
    due = {port for port in steered if _needs_renewal(port, now)}
    stillest = sorted(due, key=lambda port: (port.changed_at, port.place))
    wishes_kw = _wishes_kw(promises, order, drivers, room, now, most_moves, set(stillest[:most_moves]))

    writes, renewals_left = [], most_moves
    for port in steered:
        if port.is_writing or now < port.retry_at:
            continue
        wish_kw, allowed_kw = wishes_kw[port], port.allowed_kw(now)
        is_move = abs(wish_kw - allowed_kw) > 1e-6
        needs_limit = is_move or port.strikes or port.refusals or port.awaits_profile
        if not needs_limit and _is_on_default(port, now):
            port.is_write_due = False
        if not (is_move or port.is_write_due or (port in due and renewals_left)):
            continue
        if (most_kw := room.most_kw(port)) < wish_kw - 1e-6:
            # Room comes as holds are accepted and other cars come down, so a part is seldom worth a write.
            is_last_call = port in due and 0 < port.limit_until - now < _LAST_CALL_S
            is_most_of_it = most_kw - allowed_kw >= max(SMALLEST_MOVE_KW, (wish_kw - allowed_kw) / 2)
            is_worth_it = most_kw >= port.station.least_kw and (is_last_call or is_most_of_it or port.strikes)
            if not (is_worth_it or port.awaits_profile):
                continue
            wish_kw = most_kw if most_kw >= port.station.least_kw else 0.0
        room.take(port, wish_kw)
        if not (is_move or port.is_write_due):
            renewals_left -= 1
        writes.append(Write(owners[port], port, room.until, wish_kw))
    if supply.circuits:
        lenders = room.lenders(wishes_kw)[: max(4, len(ports) // 10)]
        writes += [Write(owners[port], port, room.until) for port in lenders]
    return writes


def _wishes_kw(
    promises: Promises,
    order: Order,
    drivers: DriverRecords,
    room: Room,
    now: float,
    most_moves: int,
    renewing: Set[Port],
) -> dict[Port, float]:
    """Return the limit that each port should have."""
    wishes_kw: dict[Port, float] = {}
    bound: list[Car] = []
    free: list[Car] = []
    idle: list[Port] = []
    ports, lot = promises.supply.ports, promises.supply.wiring
    kept_kw = np.zeros(len(ports))  # from the cars that share their circuits' room
    budget_kw = math.inf if order.budget_kw is None else order.budget_kw
    for place, port in enumerate(ports):
        stay = port.stay if port.is_charging else None
        is_bound = order.budget_kw is not None and (
            order.set_points is None or (stay is not None and stay.vehicle_id in order.set_points)
        )
        port.review_idleness(now)
        can_borrow, top_kw = port.can_hold(now), port.top_kw(now)
        if (
            not (stay and top_kw and port.station.is_ready)
            or port.ignores_limits
            or (port.refusals and now < port.retry_at)
        ):
            # We cannot move it, so the others make do with what it leaves.
            if is_bound:
                budget_kw -= port.expected_kw(now)
            wishes_kw[port] = min(port.allowed_kw(now), top_kw) if stay else port.power_kw
            kept_kw[place] = room.claims_kw[place] if stay or not can_borrow else port.power_kw
            continue
        if not can_borrow:
            kept_kw[place] = room.claims_kw[place]
        stay.is_refused &= not drivers.is_accepted(stay.card)
        if stay.is_refused:  # not every charger ends the transaction when it is told so
            wishes_kw[port] = 0.0
        elif not port.is_idle:
            car = Car.at(port, stay, drivers, now, may_top_up=not is_bound or order.regulation_kw > 0)
            car.has_own_share = not can_borrow
            if is_bound and order.set_points:
                car.set_point_kw = base_kw, up_kw, down_kw = order.set_points[stay.vehicle_id]
                port.count_behind(max(0.0, base_kw - asked_kw(order.signal, up_kw, down_kw)), now)
            (bound if is_bound else free).append(car)
            if port.strikes and can_borrow:
                kept_kw[place] = max(0.0, port.power_kw - car.limit_kw)
        elif can_borrow:
            idle.append(port)
        else:
            wishes_kw[port] = port.station.fallback_kw

    left_kw = (room.limits_kw - lot.loads_kw(kept_kw)).clip(0)
    owe([*free, *bound], promises, Wiring(left_kw, lot.is_on), now)
    of_free, of_bound = (wiring_of(cars, lot, left_kw) for cars in (free, bound))

    def loads_kw(wiring: Wiring, powers_kw: list[float]) -> np.ndarray:
        return wiring.loads_kw(np.array(powers_kw))

    # Cars outside the bid keep clear of its whole range, or they would move against the signal.
    peak_kw = np.maximum(
        np.minimum(loads_kw(of_bound, [_peak_kw(car) for car in bound]), 1.1 * (order.peak_kw or 0.0)),
        loads_kw(of_bound, [car.owed_kw for car in bound]),
    )
    free_kw = np.minimum(
        loads_kw(of_free, [car.most_kw for car in free]),
        np.maximum(loads_kw(of_free, [car.owed_kw for car in free]), left_kw - peak_kw),
    )
    spare_kw = left_kw - peak_kw - free_kw
    for port in idle:  # it keeps an offer where there is room, so that it can start again
        offer_kw = max(port.station.fallback_kw, port.station.least_kw)
        wish_kw = offer_kw if (offer_kw <= spare_kw[port.circuits] + 1e-6).all() else 0.0
        wishes_kw[port] = wish_kw if may_move(port, now, is_needed=True) else port.allowed_kw(now)
        spare_kw[port.circuits] -= wish_kw
        left_kw[port.circuits] -= wish_kw
    choosing = partial(choose, now=now, most_moves=most_moves, renewing=renewing)
    choosing(free, budget_kw=math.inf, wiring=Wiring(free_kw, of_free.is_on), order=Order())
    left_kw = (left_kw - loads_kw(of_free, [car.share_kw for car in free])).clip(0)
    choosing(bound, budget_kw=max(0.0, budget_kw), wiring=Wiring(left_kw, of_bound.is_on), order=order)
    return wishes_kw | {car.port: car.wish_kw for car in (*free, *bound)}


def _peak_kw(car: Car) -> float:
    """Return the most that a bid may have a car offered this hour."""
    base_kw, _, down_kw = car.set_point_kw or (math.inf, 0.0, 0.0)
    return min(car.most_kw, 1.1 * max(0.0, base_kw + down_kw))


def _is_on_default(port: Port, now: float) -> bool:
    return now >= port.maybe_held_until + HOLD_OVERLAP_S and all(until <= now for _, until in port.grants)


def _needs_renewal(port: Port, now: float) -> bool:
    until = lease_end(now)
    if port.limit_until >= until or port.is_writing or now < port.retry_at:
        return False
    is_default = abs(port.allowed_kw(now) - port.station.fallback_kw) < 1e-6 and not port.strikes
    return not is_default or port.maybe_held_until >= until - LEASE_S > now - HOLD_OVERLAP_S
