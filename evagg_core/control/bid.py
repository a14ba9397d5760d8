"""The decision for one hour."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from evagg_core.bidding.bounds import Bound
from evagg_core.control.dispatch import SetPoints


@dataclass(frozen=True, eq=False)
class Bid:
    """One hour's energy and regulation offer, with the set-points or the budget that carry them out."""

    hour: int
    status: Literal["bid", "charge_only", "not_bid"]
    energy_mw: float = 0.0  # positive is charging
    regulation_mw: float = 0.0
    set_points: SetPoints | None = None
    yielded: str = "nothing"
    reason: str = ""
    site_limit_kw: float | None = None
    pool_regulation_mw: float | None = None
    fallback_limits_kw: tuple[float | None, ...] = ()  # for this hour and the next 23, if they get no bid
    awards_mw: tuple[float, float] = (np.nan, np.nan)  # in each half of the hour; NaN with none on file
    bounds: tuple[Bound, ...] = ()
    explanation: Mapping[str, Any] | None = None

    @property
    def cleared(self) -> np.ndarray:
        """The share of the offer that stands in each half hour."""
        if not self.regulation_mw:
            return np.zeros(2)
        return np.fmin(np.array(self.awards_mw) / self.regulation_mw, 1)

    @property
    def awarded_mw(self) -> float:
        return self.regulation_mw and self.regulation_mw * float(self.cleared.mean())
