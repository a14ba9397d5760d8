"""Split a pool's MW or money among its sites, so that the parts add up exactly."""

from collections.abc import Sequence

import numpy as np

from evagg_core.market.products import as_columns
from evagg_core.market.rules import whole_steps_mw


def share_offers_mw(totals_mw: np.ndarray, offers_mw: np.ndarray) -> np.ndarray:
    """Split a pool's up and down MW by its sites' offers, shaped (site, direction), in whole kW."""
    kw = [apportion(round(mw * 1000), own) for mw, own in zip(totals_mw, offers_mw.T, strict=True)]
    return np.transpose(kw) / 1000


def pool_sums_mw(offers_mw: Sequence[np.ndarray] | np.ndarray) -> tuple[np.ndarray, float]:
    """Return a pool's up and down offers, and the two-way one that its sites' smaller offers can carry."""
    by_site_mw = np.reshape(offers_mw, (-1, 2))
    return whole_steps_mw(by_site_mw.sum(axis=0)), float(whole_steps_mw(by_site_mw.min(axis=1).sum()))


def pool_columns(offers_mw: Sequence[np.ndarray] | np.ndarray) -> dict[str, float]:
    each_mw, both_mw = pool_sums_mw(offers_mw)
    return {"pool_regulation_mw": both_mw, **as_columns("pool_regulation_{}_mw", each_mw)}


def apportion(total: int, weights: np.ndarray) -> np.ndarray:
    """Split a whole number by weight. What is left over goes to the largest remainders."""
    exact = total * weights / weights.sum() if total else np.zeros(len(weights))
    parts = np.floor(exact + 1e-9)
    parts[np.argsort(parts - exact, kind="stable")[: total - int(parts.sum())]] += 1
    return parts
