"""Simulate one hour of a budget, in steps of minutes."""

from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from evagg_core.control.share import PluggedIn, share_power_kw

STEPS = 12  # in an hour. The budget is shared anew at each, and at each arrival and departure.


@lru_cache(maxsize=1024)  # each bid runs the day again from midnight, and few of its hours have changed
def share_hour(
    stays: bytes,
    hour: int,
    budget_kw: float | None,
    regulation_kw: float,
    means: tuple[float, float],
    samples: bytes | None,
    least_kw: float,
    limit_kw: float | None,
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray | None]:
    """Return the kWh of each car and of each step, the regulation performed, and the response."""
    asked_kwh, arrival_h, left_h, departure_h, most_kw = np.frombuffer(stays).reshape(5, -1)
    needed_kwh, load_kwh = asked_kwh.copy(), np.zeros(STEPS)
    share = partial(share_power_kw, step_h=1 / STEPS, least_kw=least_kw, limit_kw=limit_kw or np.inf)
    # With only its two means, the signal is taken to sit at its ends or at rest.
    signal = np.array([1.0, -1.0, 0.0]) if samples is None else np.frombuffer(samples)
    weights = np.array([*means, max(0.0, 1 - sum(means))])
    response_kw, missed_kw = np.zeros(len(signal)), 0.0

    moments_h = np.concatenate([hour + np.arange(STEPS + 1) / STEPS, arrival_h, left_h]).clip(hour, hour + 1)
    for start_h, end_h in pairwise(np.unique(moments_h.round(9)) if len(needed_kwh) or regulation_kw else ()):
        here = (arrival_h <= start_h + 1e-9) & (start_h < left_h - 1e-9)
        present = PluggedIn(needed_kwh[here], departure_h[here] - start_h, most_kw[here])
        total_kw = np.inf if budget_kw is None else budget_kw
        if regulation_kw:
            now = (
                slice(None)
                if samples is None
                else slice(*(round((h - hour) * len(signal)) for h in (start_h, end_h)))
            )
            wished_kw = total_kw - signal[now] * regulation_kw
            able_kw = wished_kw.clip(share(0.0, present).sum(), share(np.inf, present).sum())
            response_kw[now] = total_kw - able_kw
            if samples is None:
                missed_kw += weights @ np.abs(able_kw - wished_kw) * (end_h - start_h)
                total_kw = weights @ able_kw
            elif len(able_kw):
                total_kw = able_kw.mean()
        # A car takes no more than it needs, even if its charger cannot offer so little.
        gains_kwh = np.minimum(share(total_kw, present) * (end_h - start_h), present.needed_kwh)
        needed_kwh[here] -= gains_kwh
        load_kwh[int((start_h - hour) * STEPS + 1e-6)] += gains_kwh.sum()
    performed_kw = max(0.0, regulation_kw - missed_kw / max(sum(means), 1e-9))
    return asked_kwh - needed_kwh, load_kwh, performed_kw, None if samples is None else response_kw
