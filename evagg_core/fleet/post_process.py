"""The paper's post-process: what one pooled battery did in an hour, given the real signal."""

from dataclasses import dataclass

from evagg_core.market.history import Signal


@dataclass(frozen=True)
class PoolHour:
    stored_mwh: float
    missed_mw: float
    handed_mwh: float
    energy_mw: float  # the energy bid as delivered; positive is charging


def post_process(
    start_mwh: float,
    energy_mw: float,
    regulation_mw: float,
    signal: Signal,
    *,
    need_mwh: float,
    capacity_mwh: float,
    leaving_mwh: float,
    efficiency: float,
) -> PoolHour:
    """Run the balance, then undo as much regulation as it takes to stay within [need, capacity].

    Only regulation can be undone. If the energy bid alone falls short, leaving cars get less than they need.
    """
    energy_mw = min(max(energy_mw, -start_mwh * efficiency), max(capacity_mwh - start_mwh, 0) / efficiency)
    resting_mwh = start_mwh + (energy_mw * efficiency if energy_mw > 0 else energy_mw / efficiency)
    drift = efficiency * signal.down - signal.up / efficiency
    followed_mwh = resting_mwh + regulation_mw * drift
    stored_mwh = min(max(followed_mwh, min(need_mwh, resting_mwh)), max(capacity_mwh, resting_mwh))
    missed_mw = min(regulation_mw, abs((followed_mwh - stored_mwh) / drift)) if drift else 0.0
    handed_mwh = max(min(need_mwh, stored_mwh), stored_mwh - (capacity_mwh - leaving_mwh))
    return PoolHour(stored_mwh, missed_mw, handed_mwh, energy_mw)
