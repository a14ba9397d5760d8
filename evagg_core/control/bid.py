"""The decision for one hour."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from evagg_core.bidding.bounds import Bound
from evagg_core.control.dispatch import SetPoints


@dataclass(frozen=True, eq=False)
class Bid:
    """One hour's energy and regulation offers, with the set-points or the budget that carry them out."""

    hour: int
    status: Literal["bid", "charge_only", "not_bid"]
    energy_mw: float = 0.0  # positive is charging
    offers_mw: np.ndarray = field(default_factory=lambda: np.zeros(2))  # up and down; equal if two-way
    set_points: SetPoints | None = None
    yielded: str = "nothing"
    reason: str = ""
    site_limit_kw: float | None = None
    pool_offers_mw: np.ndarray | None = None
    pool_regulation_mw: float | None = None  # what the sites' two-way parts add up to, in whole steps
    fallback_limits_kw: tuple[float | None, ...] = ()  # for this hour and the next 23, if they get no bid
    # By direction and half hour; NaN with none on file.
    awards_mw: np.ndarray = field(default_factory=lambda: np.full((2, 2), np.nan))
    bounds: tuple[Bound, ...] = ()
    explanation: Mapping[str, Any] | None = None

    @cached_property
    def has_offer(self) -> bool:
        return bool(self.offers_mw[0] or self.offers_mw[1])

    @property
    def regulation_mw(self) -> float:
        """What it offers both ways."""
        return float(min(self.offers_mw))

    @cached_property
    def cleared(self) -> np.ndarray:
        """The share of each direction's offer that stands in each half hour."""
        offers_mw = self.offers_mw[:, None]
        return np.fmin(self.awards_mw / np.where(offers_mw > 0, offers_mw, np.nan), 1)

    @cached_property
    def cleared_mw(self) -> np.ndarray:
        """Each direction's mean award."""
        return self.offers_mw * self.cleared.mean(axis=1)

    @property
    def awarded_mw(self) -> float:
        """What stands both ways."""
        return float(min(self.cleared_mw))
