"""Split a pool's MW or money among its sites, so that the parts add up exactly."""

from collections.abc import Sequence

import numpy as np


def share_offer_mw(total_mw: float, offers_mw: Sequence[float]) -> list[float]:
    """Split a pool's MW in proportion to its sites' offers, in whole kW."""
    return [float(kw) / 1000 for kw in apportion(round(total_mw * 1000), np.array(offers_mw))]


def apportion(total: int, weights: np.ndarray) -> np.ndarray:
    """Split a whole number by weight. What is left over goes to the largest remainders."""
    exact = total * weights / weights.sum() if total else np.zeros(len(weights))
    parts = np.floor(exact + 1e-9)
    parts[np.argsort(parts - exact, kind="stable")[: total - int(parts.sum())]] += 1
    return parts
