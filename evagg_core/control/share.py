"""The controller: share a lot's power among the cars that are there now.

The gateway and the simulator both call this. Cars are on the last axis of each array, so the simulator can
try many budgets on many days at once. Energy is at the plug.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evagg_core.stays.forecast import slack_h
from evagg_core.stays.wiring import Wiring, fill_in_turn

_NO_HURRY_H = 1000.0
_TINY = 1e-9


class Told(NamedTuple):
    """What is known of each car at plug-in. There is no field for its true departure or need."""

    arrival_h: np.ndarray
    most_kw: np.ndarray
    promised_kwh: np.ndarray  # 0 if nothing is
    due_h: np.ndarray  # when that is promised for
    table: np.ndarray  # its forecast's place in `tables`; -1 if the promise is all that it wants
    tables: np.ndarray  # each forecast's `latest_start_h`

    def plugged_in(self, now_h: float, taken_kwh: np.ndarray, takes_kw: np.ndarray) -> "PluggedIn":
        """Return the cars as they stand, given what each has taken, and what it draws if it is let."""
        promised_kwh, hours_left = (self.promised_kwh - taken_kwh) * (takes_kw > 0), self.due_h - now_h
        is_sure, is_owed = self.table < 0, promised_kwh > _TINY
        if len(self.tables):
            charged_h = taken_kwh / self.most_kw
            slack = slack_h(self.tables, np.maximum(self.table, 0), now_h - self.arrival_h, charged_h)
        else:
            slack = np.zeros(promised_kwh.shape)
        if is_sure.any():
            sure_h = np.where(is_owed, hours_left - promised_kwh / self.most_kw, _NO_HURRY_H)
            slack = np.where(is_sure, sure_h, slack)
        return PluggedIn(takes_kw, self.most_kw, slack, promised_kwh * is_owed, hours_left, is_sure)


class PluggedIn(NamedTuple):
    """The cars at one moment, as the controller sees them."""

    takes_kw: np.ndarray
    most_kw: np.ndarray
    slack_h: np.ndarray
    promised_kwh: np.ndarray  # what is left of the promise
    hours_left: np.ndarray  # until it is due
    is_sure: np.ndarray  # that it will take all of that

    def owed_kw(self, step_h: float, least_kw: np.ndarray | float = 0.0) -> np.ndarray:
        """Return what each must draw until the next call, for its promise to stay within reach."""
        owed_kw = (self.promised_kwh - self.most_kw * np.maximum(self.hours_left - step_h, 0)) / step_h
        return np.minimum(np.maximum(owed_kw, least_kw), self.takes_kw) * (owed_kw > _TINY)


def promise_of(
    declared_h: ArrayLike, declared_kwh: ArrayLike, most_kw: ArrayLike, first_energy_kwh: float
) -> np.ndarray:
    """Return the energy that uncertain stays are promised, and how long after plug-in it is due."""
    is_declared = ~np.isnan(declared_h) & ~np.isnan(declared_kwh)
    promised_kwh = np.where(is_declared, declared_kwh, first_energy_kwh)
    return np.array([promised_kwh, np.where(is_declared, declared_h, promised_kwh / most_kw)])


def owed_within_kw(cars: PluggedIn, wiring: Wiring, step_h: float, least_kw: float = 0.0) -> np.ndarray:
    """Return what each car must draw now. On a circuit, cars that could each wait cannot all wait."""
    power_kw = cars.owed_kw(step_h, least_kw)
    if not len(wiring):
        return power_kw
    power_kw = wiring.in_turn(power_kw, cars.slack_h)
    tight = np.flatnonzero(wiring.is_passed_by(cars.most_kw * (cars.promised_kwh > 0)))
    for at in tight[np.argsort(wiring.is_on[tight].sum(axis=1), kind="stable")]:  # inner ones first
        is_on = wiring.is_on[at]
        hours, due_kwh = _due(cars, cars.promised_kwh * is_on)
        needed_kw = ((due_kwh - wiring.limits_kw[at] * (hours - step_h).clip(0)) / step_h).max(axis=-1)
        if ((lacking_kw := needed_kw - power_kw @ is_on) > _TINY).any():
            more_kw = (cars.takes_kw - power_kw) * is_on
            power_kw = power_kw + wiring.less(power_kw).in_turn(more_kw, cars.slack_h, lacking_kw)
    return power_kw


def least_total_kw(cars: PluggedIn, into_h: float, budgets_kw: np.ndarray, step_h: float) -> np.ndarray:
    """Return what sure promises need, `into_h` into an hour, if that is over the budget; or else 0.

    `budgets_kw` are this hour's, and what each later hour can have at no cost. If they will prove too small
    for the promises, they are passed early and by little, and not late and by much.
    """
    shape = cars.takes_kw.shape[:-1]
    if not (cars.is_sure.any() and (sure_kwh := cars.promised_kwh * cars.is_sure).any()):
        return np.zeros(shape)
    hours, due_kwh = _due(cars, sure_kwh)
    ends_h = np.arange(budgets_kw.shape[-1]) + 1 - into_h
    budgets_kw = np.broadcast_to(budgets_kw.clip(max=1e6), (*shape, len(ends_h)))
    by_end_kwh = (budgets_kw * np.diff(ends_h, prepend=0)).cumsum(axis=-1)
    at = np.searchsorted(ends_h, hours).clip(max=len(ends_h) - 1)
    after_kwh = np.take_along_axis(budgets_kw, at, -1) * (ends_h[at] - hours)
    lacking_kwh = due_kwh - np.take_along_axis(by_end_kwh, at, -1) + after_kwh
    excess_kw = (lacking_kwh / hours.clip(step_h)).max(axis=-1)
    return np.where(excess_kw > 1e-6, budgets_kw[..., 0] + excess_kw, 0.0)


def share_power_kw(
    total_kw: np.ndarray | float, cars: PluggedIn, owed_kw: np.ndarray, wiring: Wiring, least_kw: float = 0.0
) -> np.ndarray:
    """Return each car's power until the next call.

    What is owed is given whatever the total. The rest goes to the least slack first. Nothing passes a
    circuit's limit, and no car gets between 0 and `least_kw`.
    """
    rest_kw = total_kw - owed_kw.sum(axis=-1)
    power_kw = owed_kw + wiring.less(owed_kw).in_turn(cars.takes_kw - owed_kw, cars.slack_h, rest_kw)
    return power_kw * (power_kw >= np.minimum(least_kw, cars.takes_kw) - _TINY) if least_kw else power_kw


def follow_set_points_kw(
    total_kw: float, base_kw: np.ndarray, shares_kw: np.ndarray, behind_kwh: np.ndarray, least_kw: float
) -> np.ndarray:
    """Return powers that follow each car's own set-point, and add up to what the signal asks of them all.

    Chargers cannot take a new limit every two seconds. So each car sits at one end of its own range, and
    those furthest behind their set-point's energy take the top. So too a base point under `least_kw` is
    given in turns.
    """
    low_kw = (base_kw - shares_kw[0]).clip(0)
    power_kw = low_kw + fill_in_turn(total_kw - low_kw.sum(), base_kw + shares_kw[1] - low_kw, -behind_kwh)
    return np.where((power_kw > 0) & (power_kw < least_kw), least_kw * (behind_kwh > 0), power_kw)


def _due(cars: PluggedIn, promised_kwh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each moment at which a car must start or be done, and the energy that is due by then."""
    own = np.flatnonzero(promised_kwh.reshape(-1, promised_kwh.shape[-1]).any(axis=0))
    promised_kwh, most_kw = promised_kwh.take(own, axis=-1), cars.most_kw[own]
    ends_h = np.maximum(cars.hours_left[own], 0) * (promised_kwh > 0)
    hours = np.concatenate([np.maximum(ends_h - promised_kwh / most_kw, 0), ends_h], axis=-1)
    order = np.argsort(hours, kind="stable")
    power_kw = np.concatenate([most_kw, -most_kw])[order].cumsum(axis=-1)
    hours.sort()
    return hours[..., 1:], (power_kw[..., :-1] * (hours[..., 1:] - hours[..., :-1])).cumsum(axis=-1)
