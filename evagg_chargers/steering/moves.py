"""Choose the few cars to move, so that the lot draws its budget and each car drifts to its share of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from evagg_chargers.lot.drivers import DriverRecords
from evagg_chargers.lot.port import Port
from evagg_chargers.lot.stay import PortStay
from evagg_chargers.steering.orders import Order
from evagg_core.control.share import (
    Told,
    follow_set_points_kw,
    least_total_kw,
    owed_within_kw,
    promise_of,
    share_power_kw,
)
from evagg_core.market.products import asked_kw
from evagg_core.stays.forecast import CELLS, StayForecast
from evagg_core.stays.wiring import Wiring, fill_in_turn

SMALLEST_MOVE_KW = 0.1
USABLE_SHARE = 0.85  # of the import limit: the rest is lost to the 6 A floor, and as cars take turns
_EARLY_H = 1 / 30  # for a limit to be sent, and for the car to follow it
_STEP_H = 1 / 30
_TRIAL_H = 1 / 100  # how late a declared car can start depends on what it draws, so that is seen first
_TURN_KWH = 0.3
_DWELL_S = 10  # a pilot may change every five seconds, and a car needs as long again
_OVERDRAWN_DWELL_S = 300


@dataclass
class Car:
    """Power and energy are as offered by the charger, of which the car takes `port.gain`."""

    port: Port
    arrival: float
    taken_kwh: float
    promised_kwh: float  # what is left of the promise
    hours_left: float
    forecast: StayForecast | None  # None if the promise is all that it wants
    takes_more: bool
    most_kw: float
    limit_kw: float
    wish_kw: float
    set_point_kw: tuple[float, float, float] | None = None  # its base, up and down
    has_own_share: bool = False  # of the import limit, which the others' limit leaves out
    share_kw: float = 0.0
    is_pinned: bool = False  # its wish for this tick is settled

    @classmethod
    def at(cls, port: Port, stay: PortStay, drivers: DriverRecords, now: float, may_top_up: bool) -> "Car":
        site, gain, forecast = port.station.site, min(1.0, port.full_gain), None
        promised_kwh, due, most_kw = stay.wanted_kwh, stay.departure, port.top_kw(now)
        if stay.is_guess:
            promised_kwh, within_h = promise_of(*stay.declared, stay.power_kw, site.first_energy_kwh)
            due, forecast = stay.arrival + 3600 * within_h, drivers.forecast(stay, site)
        if stay.promised_kwh is not None:
            promised_kwh = stay.promised_kwh
        left_kwh = (promised_kwh - stay.energy_kwh) / gain
        # The last of a promise comes at full power too, as tapering it would take many writes.
        left_kwh = max(left_kwh, most_kw * _STEP_H) * (left_kwh > 0)
        hours_left, takes_more = (due - now) / 3600 - _EARLY_H, stay.is_guess or left_kwh > 0 or may_top_up
        port.promise = left_kwh, hours_left, most_kw
        if stay.basis == "declared" and stay.trial_from_kwh is None:
            stay.trial_from_kwh = stay.energy_kwh
        is_on_trial = (
            stay.basis == "declared" and stay.energy_kwh < (stay.trial_from_kwh or 0.0) + most_kw * _TRIAL_H
        )
        if stay.is_promised and left_kwh and hours_left - left_kwh / most_kw < 0:
            forecast = None  # with no slack left, its promise alone ranks it
        elif stay.is_charge_now or is_on_trial:
            # It is owed this step in full, which ranks it next.
            left_kwh, hours_left, forecast, takes_more = most_kw * _STEP_H, _STEP_H, None, True
        limit_kw = port.allowed_kw(now)
        return cls(
            port,
            stay.arrival,
            stay.energy_kwh / gain,
            left_kwh,
            hours_left,
            forecast,
            takes_more,
            most_kw,
            limit_kw,
            min(limit_kw, most_kw),
        )

    @property
    def is_urgent(self) -> bool:
        return self.promised_kwh > 0 and self.hours_left - self.promised_kwh / self.most_kw < _STEP_H


def may_move(port: Port, now: float, is_needed: bool = False) -> bool:
    """A charger that has spent its writes still makes a move that is needed, but seldom."""
    still_s = now - port.changed_at
    if port.is_writing or now < port.retry_at:
        return False
    return (
        still_s >= _DWELL_S if port.station.writes_left >= 1 else is_needed and still_s >= _OVERDRAWN_DWELL_S
    )


def shares_kw(
    cars: Sequence[Car], now: float, budget_kw: float, limit_kw: float, hourly_kw: np.ndarray | None = None
) -> np.ndarray:
    """Ask the controller. `hourly_kw` is this hour's budget with the signal at rest, then later hours'."""
    own, pooled = [car for car in cars if car.has_own_share], [car for car in cars if not car.has_own_share]
    shares = _ask(cars, now, budget_kw, limit_kw + sum(car.most_kw for car in own), hourly_kw)
    if own and shares[~(is_own := np.array([car.has_own_share for car in cars]))].sum() > limit_kw:
        # The others cannot have what these leave of their own shares, so these may as well use it.
        total_kw = max(shares.sum(), budget_kw)
        shares[~is_own] = _ask(pooled, now, total_kw, limit_kw)
        shares[is_own] = _ask(own, now, total_kw - shares[~is_own].sum(), np.inf)
    return shares


def _ask(
    cars: Sequence[Car], now: float, budget_kw: float, limit_kw: float, hourly_kw: np.ndarray | None = None
) -> np.ndarray:
    if not cars:
        return np.zeros(0)
    arrival_h, most_kw, taken_kwh, left_kwh, hours_left, takes_more = np.transpose(
        [
            (
                (car.arrival - now) / 3600,
                car.most_kw,
                car.taken_kwh,
                car.promised_kwh,
                car.hours_left,
                car.takes_more,
            )
            for car in cars
        ]
    )
    has_table = np.array([car.forecast is not None for car in cars])
    tables = np.reshape([car.forecast.latest_start_h for car in cars if car.forecast], (-1, CELLS, CELLS))
    told = Told(
        arrival_h, most_kw, taken_kwh + left_kwh, hours_left, has_table.cumsum() * has_table - 1, tables
    )
    plugged_in = told.plugged_in(0.0, taken_kwh, most_kw * takes_more)
    least_kw = min(car.port.station.least_kw for car in cars)
    wiring = Wiring(np.array([min(limit_kw, 1e9)]), np.ones((1, len(cars)), dtype=bool))
    owed_kw = wiring.in_turn(plugged_in.owed_kw(_STEP_H, least_kw), plugged_in.slack_h)
    share = partial(share_power_kw, cars=plugged_in, owed_kw=owed_kw, wiring=wiring, least_kw=least_kw)
    if not all(car.set_point_kw for car in cars):
        if hourly_kw is not None:
            needed_kw = least_total_kw(plugged_in, now / 3600 % 1, hourly_kw, _STEP_H)
            usable = Wiring(USABLE_SHARE * wiring.limits_kw, wiring.is_on)
            budget_kw = max(budget_kw, float(needed_kw), owed_within_kw(plugged_in, usable, _STEP_H).sum())
        return share(budget_kw)
    gains = np.array([car.port.gain for car in cars])
    points_kw = np.array([car.set_point_kw for car in cars]).T / gains
    # A car that is drawing keeps its turn for a while, as each change costs a write.
    behind_kwh = np.array(
        [car.port.behind_kwh + _TURN_KWH * (car.limit_kw / car.most_kw - 0.5) for car in cars]
    )
    followed_kw = follow_set_points_kw(budget_kw, points_kw[0], points_kw[1:], behind_kwh, least_kw)
    owed_kw = share(0.0)
    return owed_kw + fill_in_turn(
        limit_kw - owed_kw.sum(), (np.minimum(followed_kw, most_kw) - owed_kw).clip(0), -behind_kwh
    )


def choose(
    cars: Sequence[Car],
    now: float,
    *,
    budget_kw: float,
    limit_kw: float,
    order: Order,
    most_moves: int,
    renewing: Sequence[Port],
) -> None:
    """Set each car's `wish_kw`. The budget is for power drawn, and the limit for power offered."""
    offered_kw = sum(car.limit_kw for car in cars)
    gain = sum(car.limit_kw * car.port.gain for car in cars) / offered_kw if offered_kw else 1.0
    regulation_kw, due = order.regulation_kw, set(map(id, renewing))
    hourly_kw = (
        np.array([budget_kw + asked_kw(order.signal, *order.offers_kw), *(order.later_kw or [np.inf])]) / gain
    )
    shares = shares_kw(cars, now, budget_kw / gain, limit_kw, hourly_kw)
    for car, share_kw in zip(cars, shares.tolist(), strict=True):
        port = car.port
        car.share_kw = share_kw if share_kw >= port.station.least_kw - 1e-9 else 0.0
        is_behind = car.is_urgent and car.share_kw > car.limit_kw + SMALLEST_MOVE_KW
        # A renewal is a write anyway. Under regulation, though, the signal's own moves do this job.
        is_free_move = port.is_write_due or (id(port) in due and not regulation_kw)
        if not port.is_writing and (is_free_move or (is_behind and may_move(port, now, is_needed=True))):
            car.wish_kw, car.is_pinned = car.share_kw, True

    short_kw = gain * shares.sum() - sum(car.wish_kw * car.port.gain for car in cars)
    over_kw = sum(car.wish_kw for car in cars if not car.has_own_share) - limit_kw
    tolerance_kw = max(SMALLEST_MOVE_KW, 0.02 * regulation_kw) if regulation_kw else 0.02 * shares.sum()
    is_raising = short_kw > 0 and over_kw <= 1e-6
    sign, is_needed = (1 if is_raising else -1), over_kw > 1e-6

    def is_towards_share(car: Car) -> bool:
        return sign * (car.share_kw - car.wish_kw) > 1e-6

    movable = [car for car in cars if not car.is_pinned and may_move(car.port, now, is_needed)]
    movable.sort(key=lambda car: (not is_towards_share(car), -car.port.station.writes_left))
    for car in movable:
        station = car.port.station
        if not most_moves or (sign * short_kw <= tolerance_kw and over_kw <= 1e-6):
            break
        room_kw = np.inf if car.has_own_share else -over_kw
        if is_towards_share(car):
            end_kw = car.share_kw
        elif regulation_kw and (car.takes_more if is_raising else not car.is_urgent):
            end_kw = car.most_kw * is_raising  # the cars whose turn it is have no writes left
        else:
            continue
        step_kw = min(short_kw / car.port.gain, room_kw)
        wish_kw = min(car.wish_kw + step_kw, end_kw) if is_raising else max(car.wish_kw + step_kw, end_kw)
        if wish_kw < station.least_kw:
            fits = station.least_kw - car.wish_kw <= room_kw
            wish_kw = station.least_kw if regulation_kw and fits and wish_kw > station.least_kw / 2 else 0.0
        if sign * (moved_kw := wish_kw - car.wish_kw) >= (1e-6 if is_needed else SMALLEST_MOVE_KW):
            car.wish_kw, most_moves = wish_kw, most_moves - 1
            short_kw -= moved_kw * car.port.gain
            over_kw += moved_kw * (not car.has_own_share)
