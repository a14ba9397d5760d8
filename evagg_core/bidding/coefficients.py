"""The model's coefficients: the value streams' terms, and what a control makes of them."""

from dataclasses import dataclass, field
from operator import add
from typing import NamedTuple

import numpy as np

from evagg_core.clock import DAY_HOURS


class Peak(NamedTuple):
    """A demand charge: its price, and what can be drawn in each hour without raising it.

    One with no price is a level that the cars keep to for the sake of cheaper energy later.
    """

    usd_mw: float
    headroom_mw: np.ndarray  # infinite in an hour that the charge does not cover


@dataclass(frozen=True, eq=False)
class Terms:
    """What value streams give the model, for each of 24 hours. The terms of several streams add up."""

    energy_usd_mwh: np.ndarray = field(default_factory=lambda: np.zeros(DAY_HOURS))  # paid when drawing
    # By product, at a perfect score.
    regulation_usd_mw: np.ndarray = field(default_factory=lambda: np.zeros((1, DAY_HOURS)))
    throughput_usd_mwh: float = 0.0
    peaks: tuple[Peak, ...] = ()
    rewards_usd: np.ndarray | float = 0.0  # at each of a plan's incentives

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(*map(add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class Coefficients:
    """What each MW is worth in each hour, and what regulating does to the battery."""

    purchase_usd_mwh: np.ndarray
    sale_usd_mwh: np.ndarray
    regulation_usd_mw: np.ndarray  # this and the next two are shaped (product, hour)
    is_paid: np.ndarray  # whether an offer can be worth making
    drift_mwh_mw: np.ndarray
    efficiency: float
    # To price the score: equally likely drifts, shaped (case, product, hour), the first half downward.
    missed_usd_mw: np.ndarray | float = 0.0
    drift_cases_mwh_mw: np.ndarray = field(default_factory=lambda: np.zeros(0))
    peaks: tuple[Peak, ...] = ()

    @property
    def products(self) -> int:
        return len(self.regulation_usd_mw)

    @property
    def cases(self) -> int:
        return len(self.drift_cases_mwh_mw)

    @property
    def peak_usd_mw(self) -> np.ndarray:
        return np.array([peak.usd_mw for peak in self.peaks])

    @property
    def headroom_mw(self) -> np.ndarray:
        return np.reshape([peak.headroom_mw for peak in self.peaks], (-1, len(self.purchase_usd_mwh)))
