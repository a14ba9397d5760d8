"""Share a lot's power budget among the cars that are there now. Backtests and the gateway both call this."""

from typing import NamedTuple

import numpy as np

_TINY_KWH = 1e-9
_LOOK_AHEAD_H = 2.0  # a budget knows of no car that came in about this long before its hour's end


class PluggedIn(NamedTuple):
    """All that the controller may know of the cars that are there. It has no true departure or need."""

    needed_kwh: np.ndarray  # what is still planned for each, at the plug
    hours_left: np.ndarray  # until the departure that is planned on
    most_kw: np.ndarray


def fill_in_turn(total_kw: float, asked_kw: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Grant what each car asks until the total is spent, the lowest `turn` first."""
    order, granted_kw = np.argsort(turn, kind="stable"), np.empty_like(asked_kw)
    granted_kw[order] = (total_kw - asked_kw[order].cumsum() + asked_kw[order]).clip(0, asked_kw[order])
    return granted_kw


def follow_set_points_kw(
    total_kw: float, base_kw: np.ndarray, regulation_kw: np.ndarray, behind_kwh: np.ndarray, least_kw: float
) -> np.ndarray:
    """Return powers that follow each car's own set-point, and add up to what the signal asks of them all.

    Chargers cannot take a new limit every two seconds. So each car sits at one end of its own range, and
    those furthest behind their set-point's energy take the top. So too a base point under `least_kw` is
    given in turns.
    """
    low_kw = (base_kw - regulation_kw).clip(0)
    power_kw = low_kw + fill_in_turn(total_kw - low_kw.sum(), base_kw + regulation_kw - low_kw, -behind_kwh)
    return np.where((power_kw > 0) & (power_kw < least_kw), least_kw * (behind_kwh > 0), power_kw)


def share_power_kw(
    budget_kw: float,
    cars: PluggedIn,
    *,
    step_h: float,
    least_kw: float = 0.0,
    limit_kw: float = np.inf,
) -> np.ndarray:
    """Return each car's power until the next call, which comes within `step_h`. Energy is at the plug.

    Cars with no time to spare get what they need, whatever the budget. The rest of the budget goes to the
    least slack first. Nothing passes `limit_kw`, and no car gets between 0 and `least_kw`.
    """
    needed_kwh, hours_left, most_kw = cars.needed_kwh, np.maximum(cars.hours_left, 1e-9), cars.most_kw
    span_h = np.minimum(step_h, hours_left)
    needed_kwh = np.where(needed_kwh > _TINY_KWH, needed_kwh, 0.0)
    least = np.minimum(least_kw, most_kw)
    wanted_kw = np.where(needed_kwh > 0, np.clip(needed_kwh / span_h, least, most_kw), 0.0)
    owed_kw = (needed_kwh - most_kw * (hours_left - span_h)) / span_h
    owed_kw = np.where(owed_kw > _TINY_KWH, np.clip(owed_kw, least, wanted_kw), 0.0)

    total_kw = max(budget_kw, owed_kw.sum())
    if total_kw < wanted_kw.sum():
        deadlines_h = np.maximum(hours_left, step_h)
        reachable_kwh = np.minimum(needed_kwh, most_kw * hours_left)
        due_kwh = (reachable_kwh - most_kw * (hours_left - deadlines_h[:, None]).clip(0)).clip(0).sum(axis=1)
        # A budget that will prove too small is passed early and by little, and not late and by much.
        total_kw = max(total_kw, (due_kwh / deadlines_h)[deadlines_h <= _LOOK_AHEAD_H].max(initial=0))
        if limit_kw < np.inf:  # cars that could each wait cannot all wait
            total_kw = max(total_kw, (due_kwh - limit_kw * (deadlines_h - step_h)).max() / step_h)
    total_kw = min(total_kw, limit_kw)
    if wanted_kw.sum() <= total_kw:
        return wanted_kw

    slack_h, power_kw = hours_left - needed_kwh / np.maximum(most_kw, 1e-9), np.zeros(len(most_kw))
    for asked_kw in (owed_kw, wanted_kw):
        power_kw += fill_in_turn(total_kw - power_kw.sum(), asked_kw - power_kw, slack_h)
        power_kw[power_kw < least - 1e-9] = 0.0
    return power_kw
