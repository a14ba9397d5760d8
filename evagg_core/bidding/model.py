"""The one model of a day, for both stages. Units are MW, MWh and dollars.

    maximise  sum of  sale * dis - purchase * ch + regulation * reg - missed * mean(miss)
    subject to  E[t] = E[t-1] - out[t-1] + arriving + eta * ch - dis / eta + drift * reg
    and the rows of `left_sides`, each at most its row of `right_sides`.

Only right-hand sides depend on the fleet, which is what lets one solve bound every incentive level.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from evagg_core.bidding.limits import Limits


class Decisions(NamedTuple):
    """CVXPY variables while solving, and arrays after."""

    charge_mw: Any
    discharge_mw: Any
    regulation_mw: Any
    stored_mwh: Any  # at the hour's end, before departures
    handed_mwh: Any  # to the cars that leave


@dataclass(frozen=True)
class Stakes:
    """What each MW is worth in each hour, and what regulating does to the battery."""

    purchase_usd_mwh: np.ndarray
    sale_usd_mwh: np.ndarray
    regulation_usd_mw: np.ndarray
    drift_mwh_mw: np.ndarray
    efficiency: float
    # To price the score: equally likely drifts, shaped (case, hour), the first half of them downward.
    missed_usd_mw: np.ndarray | None = None
    drift_cases_mwh_mw: np.ndarray | None = None

    @property
    def cases(self) -> int:
        return 0 if self.drift_cases_mwh_mw is None else len(self.drift_cases_mwh_mw)


def left_sides(x: Decisions) -> list[Any]:
    ch, dis, reg, stored, handed = x
    return [
        ch + reg,
        dis + reg - ch,  # a one-way charger regulates only around a charging base point
        ch + dis + reg,  # what is left of "never both" without its binary
        reg,
        -ch,
        ch,
        -dis,
        dis,
        -handed,
        handed,
        handed - stored,
        stored - handed,
        stored,
    ]


def right_sides(limits: Limits, cases: int) -> np.ndarray:
    """Return rows shaped (..., row, hour): those of `left_sides`, one per drift case, and the balance's."""
    rows = [
        limits.charge_mw,
        limits.discharge_mw,
        np.maximum(limits.charge_mw, limits.discharge_mw),
        limits.regulation_mw,
        -limits.least_charge_mw,
        limits.most_charge_mw,
        -limits.least_discharge_mw,
        limits.most_discharge_mw,
        -limits.need_mwh,
        limits.leaving_mwh,
        -limits.keep_mwh,
        limits.room_mwh,
        limits.top_mwh,
    ]
    rows += [-limits.bottom_mwh] * (cases // 2) + [limits.capacity_mwh] * (cases // 2)
    return np.stack([*rows, limits.arriving_mwh], axis=-2)


def balance(x: Decisions, regulated_mwh: Any, efficiency: float) -> Any:
    """Return the energy that must have come with arriving cars."""
    carried = np.eye(x.stored_mwh.shape[0], k=-1) @ (x.stored_mwh - x.handed_mwh)
    return x.stored_mwh - carried - efficiency * x.charge_mw + x.discharge_mw / efficiency - regulated_mwh


class Model:
    """The problem, compiled once for its shape. Everything that changes is a parameter."""

    def __init__(self, hours: int, efficiency: float, cases: int, is_integer: bool) -> None:
        self.variables = cp.Variable((len(Decisions._fields) + cases, hours), nonneg=True)
        self.x = x = Decisions(*(self.variables[row] for row in range(len(Decisions._fields))))
        missed = [self.variables[len(x) + case] for case in range(cases)]
        rows = left_sides(x)
        self.bounds = cp.Parameter((len(rows) + cases + 1, hours))
        self.values = cp.Parameter(self.variables.shape)
        self.drifts = cp.Parameter((1 + cases, hours))

        # The post-process in each case: without regulation the pool would hold `resting`, and the
        # regulation that it does perform must keep it between its bottom and its capacity.
        regulated = cp.multiply(self.drifts[0], x.regulation_mw)
        resting = x.stored_mwh - regulated
        for case, miss in enumerate(missed):
            ending = resting + cp.multiply(self.drifts[1 + case], x.regulation_mw - miss)
            rows.append(-ending if case < cases // 2 else ending)

        self.limited = cp.vstack(rows) <= self.bounds[:-1]
        self.balanced = balance(x, regulated, efficiency) == self.bounds[-1]
        constraints = [self.limited, self.balanced]
        self.power = cp.Parameter((2, hours), nonneg=True)
        if is_integer:
            is_charging = cp.Variable(hours, boolean=True)
            constraints.append(x.charge_mw <= cp.multiply(self.power[0], is_charging))
            constraints.append(x.discharge_mw <= cp.multiply(self.power[1], 1 - is_charging))
        self.problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(self.values, self.variables))), constraints)

    def load(self, limits: Limits, stakes: Stakes) -> None:
        values, drifts = np.zeros(self.values.shape), np.zeros(self.drifts.shape)
        values[:3] = -stakes.purchase_usd_mwh, stakes.sale_usd_mwh, stakes.regulation_usd_mw
        drifts[0] = stakes.drift_mwh_mw
        if stakes.missed_usd_mw is not None and stakes.drift_cases_mwh_mw is not None:
            values[len(self.x) :] = -stakes.missed_usd_mw / stakes.cases
            downward, upward = np.split(stakes.drift_cases_mwh_mw, 2)
            drifts[1:] = np.vstack([downward.clip(max=0), upward.clip(min=0)])
        self.values.value, self.drifts.value = values, drifts
        self.bounds.value = right_sides(limits, stakes.cases)
        self.power.value = np.stack([limits.most_charge_mw, limits.most_discharge_mw])
