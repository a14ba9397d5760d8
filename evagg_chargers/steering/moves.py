"""Choose the few cars to move, so that the lot draws its budget and each car drifts to its share of it."""

from collections.abc import Sequence, Set
from dataclasses import dataclass

import numpy as np

from evagg_chargers.lot.drivers import DriverRecords
from evagg_chargers.lot.port import Port
from evagg_chargers.lot.stay import PortStay
from evagg_chargers.steering.orders import Order
from evagg_chargers.steering.promises import EARLY_H, Promises, taper_kwh
from evagg_core.control.share import (
    PluggedIn,
    Told,
    follow_set_points_kw,
    least_total_kw,
    promise_of,
    share_power_kw,
)
from evagg_core.market.products import asked_kw
from evagg_core.stays.forecast import CELLS, StayForecast
from evagg_core.stays.wiring import Wiring

SMALLEST_MOVE_KW = 0.1
_STEP_H = 1 / 30
_TRIAL_H = 1 / 100  # how late a declared car can start depends on what it draws, so that is seen first
_TURN_KWH = 0.3
_DWELL_S = 10  # a pilot may change every five seconds, and a car needs as long again
_OVERDRAWN_DWELL_S = 300


@dataclass
class Car:
    """Power and energy are as offered by the charger, of which the car takes `port.gain`."""

    port: Port
    stay: PortStay
    taken_kwh: float
    promised_kwh: float  # what is left of the promise
    hours_left: float
    forecast: StayForecast | None  # None if the promise is all that it wants
    takes_more: bool
    most_kw: float
    limit_kw: float
    wish_kw: float
    set_point_kw: tuple[float, float, float] | None = None  # its base, up and down
    is_on_trial: bool = False
    has_own_share: bool = False  # of its circuits, which the others' room leaves out
    owed_kw: float = 0.0  # whatever the budget
    share_kw: float = 0.0
    is_pinned: bool = False  # its wish for this tick is settled

    @classmethod
    def at(cls, port: Port, stay: PortStay, drivers: DriverRecords, now: float, may_top_up: bool) -> "Car":
        site, gain, forecast = port.station.site, min(1.0, port.full_gain), None
        promised_kwh, due, most_kw = stay.wanted_kwh, stay.departure, port.top_kw(now)
        if stay.is_guess:
            promised_kwh, within_h = promise_of(*stay.declared, stay.power_kw, site.first_energy_kwh)
            due, forecast = stay.arrival + 3600 * within_h, drivers.forecast(stay, site)
        left_kwh = (promised_kwh - stay.energy_kwh) / gain
        # The last of a promise comes at full power too, as tapering it would take many writes.
        left_kwh = max(left_kwh, most_kw * _STEP_H) if left_kwh > 0 else 0.0
        hours_left = (due - now) / 3600 - EARLY_H - taper_kwh(stay) / gain / most_kw
        if stay.basis == "declared" and stay.trial_from_kwh is None:
            stay.trial_from_kwh = stay.energy_kwh
        is_on_trial = (
            stay.basis == "declared" and stay.energy_kwh < (stay.trial_from_kwh or 0.0) + most_kw * _TRIAL_H
        )
        takes_more = stay.is_guess or left_kwh > 0 or may_top_up or stay.is_charge_now
        limit_kw = port.allowed_kw(now)
        return cls(
            port,
            stay,
            stay.energy_kwh / gain,
            left_kwh,
            hours_left,
            forecast,
            takes_more,
            most_kw,
            limit_kw,
            min(limit_kw, most_kw),
            is_on_trial=is_on_trial,
        )

    @property
    def circuits(self) -> list[int]:
        return [] if self.has_own_share else self.port.circuits


def may_move(port: Port, now: float, is_needed: bool = False) -> bool:
    """A charger that has spent its writes still makes a move that is needed, but seldom."""
    still_s = now - port.changed_at
    if port.is_writing or now < port.retry_at:
        return False
    if port.station.writes_left >= 1:
        return still_s >= _DWELL_S
    return is_needed and still_s >= _OVERDRAWN_DWELL_S


def wiring_of(cars: Sequence[Car], lot: Wiring, room_kw: np.ndarray) -> Wiring:
    """Return the circuits that these cars share, with so much room on each."""
    is_pooled = np.array([not car.has_own_share for car in cars], dtype=bool)
    return Wiring(room_kw.clip(0), lot.is_on[:, [car.port.place for car in cars]] & is_pooled)


def owe(cars: Sequence[Car], promises: Promises, wiring: Wiring, now: float) -> None:
    """Set each car's `owed_kw`: what is reserved, then what promises need besides, and then Charge now."""
    claims = [car for car in cars if car.promised_kwh or car.is_on_trial or car.stay.is_charge_now]
    if not claims:
        return
    wiring = wiring_of(claims, wiring, wiring.limits_kw)
    plugged_in, least_kw = _plugged_in(claims, now), np.array([car.port.station.least_kw for car in claims])
    most_kw, power_kw = plugged_in.most_kw, np.zeros(len(claims))
    reserved_kw = np.array(
        [promises.reserved_kw.get(car.port, 0.0) if car.promised_kwh else 0.0 for car in claims]
    )
    is_hurried = np.array([car.promised_kwh > 0 and promises.must_hurry(car.port) for car in claims])
    is_on_trial = np.array([car.is_on_trial for car in claims])
    is_hasty = np.array([car.stay.is_charge_now for car in claims])
    since = np.array([car.stay.promised_at if car.stay.is_promised else now for car in claims])
    for goal_kw, turn in (
        (reserved_kw, since),
        (most_kw * is_on_trial, since),
        (np.maximum(most_kw * is_hurried, plugged_in.owed_kw(_STEP_H, least_kw)), since),
        (least_kw * is_hasty, np.array([car.taken_kwh for car in claims])),
    ):
        if (more_kw := (np.minimum(goal_kw, most_kw) - power_kw).clip(0)).any():
            power_kw = power_kw + wiring.less(power_kw).in_turn(more_kw, turn)
            power_kw *= power_kw >= least_kw - 1e-9
    power_kw += wiring.less(power_kw).evenly((most_kw - power_kw) * is_hasty * (power_kw > 0))
    for car, owed_kw in zip(claims, power_kw.tolist(), strict=True):
        car.owed_kw = owed_kw


def _plugged_in(cars: Sequence[Car], now: float) -> PluggedIn:
    arrival_h = np.array([(car.stay.arrival - now) / 3600 for car in cars])
    most_kw = np.array([car.most_kw for car in cars])
    taken_kwh = np.array([car.taken_kwh for car in cars])
    promised_kwh = np.array([car.taken_kwh + car.promised_kwh for car in cars])
    hours_left = np.array([car.hours_left for car in cars])
    has_table = np.array([car.forecast is not None for car in cars])
    table_of_car = np.where(has_table, has_table.cumsum() - 1, -1)
    tables = np.reshape([car.forecast.latest_start_h for car in cars if car.forecast], (-1, CELLS, CELLS))
    told = Told(arrival_h, most_kw, promised_kwh, hours_left, table_of_car, tables)
    return told.plugged_in(0.0, taken_kwh, np.where([car.takes_more for car in cars], most_kw, 0.0))


def _shares_kw(
    cars: Sequence[Car], now: float, budget_kw: float, wiring: Wiring, hourly_kw: np.ndarray
) -> np.ndarray:
    """Ask the controller. `hourly_kw` is this hour's budget with the signal at rest, then later hours'."""
    owed_kw = np.array([car.owed_kw for car in cars])
    least_kw = min(car.port.station.least_kw for car in cars)
    if not all(car.set_point_kw for car in cars):
        plugged_in = _plugged_in(cars, now)
        needed_kw = float(least_total_kw(plugged_in, now / 3600 % 1, hourly_kw, _STEP_H))
        return share_power_kw(max(budget_kw, needed_kw), plugged_in, owed_kw, wiring, least_kw)
    gains, most_kw = np.transpose([(car.port.gain, car.most_kw) for car in cars])
    points_kw = np.array([car.set_point_kw for car in cars]).T / gains
    # A car that is drawing keeps its turn for a while, as each change costs a write.
    behind_kwh = np.array(
        [car.port.behind_kwh + _TURN_KWH * (car.limit_kw / car.most_kw - 0.5) for car in cars]
    )
    followed_kw = follow_set_points_kw(budget_kw, points_kw[0], points_kw[1:], behind_kwh, least_kw)
    more_kw = (np.minimum(followed_kw, most_kw) - owed_kw).clip(0)
    return owed_kw + wiring.less(owed_kw).in_turn(more_kw, -behind_kwh)


def choose(
    cars: Sequence[Car],
    now: float,
    *,
    budget_kw: float,
    wiring: Wiring,
    order: Order,
    most_moves: int,
    renewing: Set[Port],
) -> None:
    """Set each car's `wish_kw`. The budget is for power drawn, and the circuits' room for power offered."""
    if not cars:
        return
    offered_kw = sum(car.limit_kw for car in cars)
    gain = sum(car.limit_kw * car.port.gain for car in cars) / offered_kw if offered_kw else 1.0
    regulation_kw = order.regulation_kw
    at_rest_kw = budget_kw + asked_kw(order.signal, *order.offers_kw)
    hourly_kw = np.array([at_rest_kw, *(order.later_kw or [np.inf])]) / gain
    shares = _shares_kw(cars, now, budget_kw / gain, wiring, hourly_kw)
    for car, share_kw in zip(cars, shares.tolist(), strict=True):
        port = car.port
        car.share_kw = port.station.offerable_kw(share_kw)
        is_behind = car.owed_kw > 0 and car.share_kw > car.limit_kw + SMALLEST_MOVE_KW
        # A renewal is a write anyway. Under regulation, though, the signal's own moves do this job.
        is_free_move = port.is_write_due or (port in renewing and not regulation_kw)
        if not port.is_writing and (is_free_move or (is_behind and may_move(port, now, is_needed=True))):
            car.wish_kw, car.is_pinned = car.share_kw, True

    short_kw = gain * shares.sum() - sum(car.wish_kw * car.port.gain for car in cars)
    rooms_kw = (wiring.limits_kw - wiring.loads_kw(np.array([car.wish_kw for car in cars]))).tolist()
    tolerance_kw = max(SMALLEST_MOVE_KW, 0.02 * regulation_kw) if regulation_kw else 0.02 * shares.sum()

    def room_of(car: Car) -> float:
        return min((rooms_kw[at] for at in car.circuits), default=np.inf)

    # Cars on a circuit that is over its limit come down first, whatever the lot as a whole should do.
    is_over = min(rooms_kw, default=0.0) < -1e-6
    for sign in (-1, 1) if is_over else (1 if short_kw > 0 else -1,):
        movable = [car for car in cars if not car.is_pinned]
        movable.sort(
            key=lambda car: (sign * (car.share_kw - car.wish_kw) <= 1e-6, -car.port.station.writes_left)
        )
        for car in movable:
            if not most_moves or (sign * short_kw <= tolerance_kw and not (is_over and sign < 0)):
                break
            station, room_kw = car.port.station, room_of(car)
            is_needed = sign < 0 and room_kw < -1e-6
            if not ((is_needed or sign * short_kw > tolerance_kw) and may_move(car.port, now, is_needed)):
                continue
            if sign * (car.share_kw - car.wish_kw) > 1e-6:
                end_kw = car.share_kw
            elif regulation_kw and (car.takes_more if sign > 0 else not car.owed_kw):
                end_kw = car.most_kw if sign > 0 else 0.0  # the cars whose turn it is have no writes left
            else:
                continue
            step_kw = min(short_kw / car.port.gain, room_kw)
            wish_kw = min(car.wish_kw + step_kw, end_kw) if sign > 0 else max(car.wish_kw + step_kw, end_kw)
            if wish_kw < station.least_kw:
                fits = station.least_kw - car.wish_kw <= room_kw
                is_near = regulation_kw and fits and wish_kw > station.least_kw / 2
                wish_kw = station.least_kw if is_near else 0.0
            if sign * (moved_kw := wish_kw - car.wish_kw) >= (1e-6 if is_needed else SMALLEST_MOVE_KW):
                car.wish_kw, car.is_pinned, most_moves = wish_kw, True, most_moves - 1
                short_kw -= moved_kw * car.port.gain
                for at in car.circuits:
                    rooms_kw[at] -= moved_kw
