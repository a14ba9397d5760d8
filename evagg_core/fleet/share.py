"""Share a lot's power budget among the cars that are there now. Backtests and the gateway both call this."""

import numpy as np

_TINY_KWH = 1e-9


def share_power_kw(
    budget_kw: float,
    needed_kwh: np.ndarray,
    hours_left: np.ndarray,
    most_kw: np.ndarray,
    *,
    step_h: float,
    least_kw: float = 0.0,
    limit_kw: float = np.inf,
) -> np.ndarray:
    """Return each car's power until the next call, which comes within `step_h`. Energy is at the plug.

    A car with no time to spare gets what it needs, whatever the budget. The rest of the budget goes to the
    least slack first. Nothing passes `limit_kw`, and no car gets between 0 and `least_kw`.
    """
    hours_left = np.maximum(hours_left, 1e-9)
    span_h = np.minimum(step_h, hours_left)
    needed_kwh = np.where(needed_kwh > _TINY_KWH, needed_kwh, 0.0)
    least = np.minimum(least_kw, most_kw)
    wanted_kw = np.where(needed_kwh > 0, np.clip(needed_kwh / span_h, least, most_kw), 0.0)
    owed_kw = (needed_kwh - most_kw * (hours_left - span_h)) / span_h
    owed_kw = np.where(owed_kw > _TINY_KWH, np.clip(owed_kw, least, wanted_kw), 0.0)

    total_kw = min(limit_kw, max(budget_kw, owed_kw.sum()))
    if total_kw < limit_kw < wanted_kw.sum():
        total_kw = min(
            limit_kw, max(total_kw, _owed_together_kw(needed_kwh, hours_left, most_kw, step_h, limit_kw))
        )
    if wanted_kw.sum() <= total_kw:
        return wanted_kw

    order = np.argsort(hours_left - needed_kwh / np.maximum(most_kw, 1e-9), kind="stable")
    power_kw = np.zeros(len(order))
    for asked_kw in (owed_kw, wanted_kw):
        more_kw = (asked_kw - power_kw)[order]
        power_kw[order] += (total_kw - power_kw.sum() - more_kw.cumsum() + more_kw).clip(0, more_kw)
        power_kw[power_kw < least - 1e-9] = 0.0
    return power_kw


def _owed_together_kw(
    needed_kwh: np.ndarray, hours_left: np.ndarray, most_kw: np.ndarray, step_h: float, limit_kw: float
) -> float:
    """Cars that could each wait cannot all wait, if the site's limit would not then let them finish."""
    deadlines_h = np.maximum(hours_left, step_h)[:, None]
    due_kwh = (needed_kwh - most_kw * (hours_left - deadlines_h).clip(0)).clip(0).sum(axis=1)
    return float((due_kwh - limit_kw * (deadlines_h[:, 0] - step_h)).max() / step_h)
