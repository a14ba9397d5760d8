"""The one model of a day, for both stages. Units are MW, MWh and dollars.

    maximise  sum of  sale * dis - purchase * ch + regulation * reg - missed * mean(miss)
              less, for each demand charge, its price * rise
    subject to  E[t] = E[t-1] - out[t-1] + arriving + eta * ch - dis / eta + drift * reg
    and each of `CONSTRAINTS`, and for each demand charge, ch + reg <= headroom + rise.

Only right-hand sides depend on the fleet, which is what lets one solve bound every incentive level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from evagg_core.bidding.coefficients import Coefficients
from evagg_core.bidding.limits import Limits

_ANY_MW = 1e4  # in an hour that a demand charge does not cover


class Decisions(NamedTuple):
    """CVXPY variables while solving, and arrays after."""

    charge_mw: Any
    discharge_mw: Any
    regulation_mw: Any
    stored_mwh: Any  # at the hour's end, before departures
    handed_mwh: Any  # to the cars that leave


@dataclass(frozen=True)
class Constraint:
    """In every hour, `left` is at most `right`."""

    name: str
    meaning: str
    left: Callable[[Decisions], Any]
    right: Callable[[Limits], np.ndarray]


CONSTRAINTS = (
    Constraint(
        "charging_power",
        "charging and regulation together fit the power that is available",
        lambda x: x.charge_mw + x.regulation_mw,
        lambda limits: limits.charge_mw,
    ),
    Constraint(
        "discharging_power",
        "regulation feeds back no more than it can, and a one-way charger regulates only as it charges",
        lambda x: x.discharge_mw + x.regulation_mw - x.charge_mw,
        lambda limits: limits.discharge_mw,
    ),
    Constraint(
        "either_or",
        "charging, discharging and regulation share the same power",  # the either-or without its binary
        lambda x: x.charge_mw + x.discharge_mw + x.regulation_mw,
        lambda limits: np.maximum(limits.charge_mw, limits.discharge_mw),
    ),
    Constraint(
        "offer",
        "the cars can carry the offer",
        lambda x: x.regulation_mw,
        lambda limits: limits.regulation_mw,
    ),
    Constraint(
        "least_charge",
        "the coming hour's energy bid alone lifts the cars above their lower margin",
        lambda x: -x.charge_mw,
        lambda limits: -limits.least_charge_mw,
    ),
    Constraint(
        "most_charge",
        "charging stays under the upper margin",
        lambda x: x.charge_mw,
        lambda limits: limits.most_charge_mw,
    ),
    Constraint(
        "least_discharge",
        "the coming hour's energy bid alone brings the cars under their upper margin",
        lambda x: -x.discharge_mw,
        lambda limits: -limits.least_discharge_mw,
    ),
    Constraint(
        "most_discharge",
        "discharging stays above the lower margin",
        lambda x: x.discharge_mw,
        lambda limits: limits.most_discharge_mw,
    ),
    Constraint(
        "departure_energy",
        "leaving cars get what they are owed",
        lambda x: -x.handed_mwh,
        lambda limits: -limits.need_mwh,
    ),
    Constraint(
        "leaving_capacity",
        "leaving cars take no more than they hold",
        lambda x: x.handed_mwh,
        lambda limits: limits.leaving_mwh,
    ),
    Constraint(
        "floor",
        "staying cars keep their floors and the margin",
        lambda x: x.handed_mwh - x.stored_mwh,
        lambda limits: -limits.keep_mwh,
    ),
    Constraint(
        "room",
        "staying cars can hold what is left",
        lambda x: x.stored_mwh - x.handed_mwh,
        lambda limits: limits.room_mwh,
    ),
    Constraint(
        "top", "the cars stay under the upper margin", lambda x: x.stored_mwh, lambda limits: limits.top_mwh
    ),
)


def right_sides(limits: Limits, cases: int) -> np.ndarray:
    """Return rows shaped (..., row, hour): those of `CONSTRAINTS`, one per drift case, and the balance's."""
    rows = [constraint.right(limits) for constraint in CONSTRAINTS]
    rows += [-limits.bottom_mwh] * (cases // 2) + [limits.capacity_mwh] * (cases // 2)
    return np.stack([*rows, limits.arriving_mwh], axis=-2)


@cache
def _hour_before(hours: int) -> Any:
    return scipy.sparse.eye_array(hours, k=-1, format="csr")


def balance(x: Decisions, regulated_mwh: Any, efficiency: float) -> Any:
    """Return the energy that must have come with arriving cars."""
    carried = _hour_before(x.stored_mwh.shape[0]) @ (x.stored_mwh - x.handed_mwh)
    return x.stored_mwh - carried - efficiency * x.charge_mw + x.discharge_mw / efficiency - regulated_mwh


class Model:
    """The problem, compiled once for its shape. Everything that changes is a parameter."""

    def __init__(self, hours: int, efficiency: float, cases: int, is_integer: bool, peaks: int = 0) -> None:
        import cvxpy as cp  # slow to load, and most commands solve nothing

        self.variables = cp.Variable((len(Decisions._fields) + cases, hours), nonneg=True)
        self.x = x = Decisions(*(self.variables[row] for row in range(len(Decisions._fields))))
        missed = [self.variables[len(x) + case] for case in range(cases)]
        rows = [constraint.left(x) for constraint in CONSTRAINTS]
        self.bounds = cp.Parameter((len(rows) + cases + 1, hours))
        self.values = cp.Parameter(self.variables.shape)
        self.drifts = cp.Parameter((1 + cases, hours))

        # The post-process in each case: without regulation the cars would hold `resting`, and the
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
        value_usd = cp.sum(cp.multiply(self.values, self.variables))
        if peaks:
            self.rises, self.peak_prices = cp.Variable(peaks, nonneg=True), cp.Parameter(peaks, nonneg=True)
            self.headroom = cp.Parameter((peaks, hours))
            drawn = x.charge_mw + x.regulation_mw  # the signal may stay at its end for a whole demand window
            constraints += [drawn <= self.headroom[peak] + self.rises[peak] for peak in range(peaks)]
            value_usd -= self.peak_prices @ self.rises
        self.problem = cp.Problem(cp.Maximize(value_usd), constraints)

    def load(self, limits: Limits, coefficients: Coefficients) -> None:
        values, drifts = np.zeros(self.values.shape), np.zeros(self.drifts.shape)
        values[:3] = -coefficients.purchase_usd_mwh, coefficients.sale_usd_mwh, coefficients.regulation_usd_mw
        drifts[0] = coefficients.drift_mwh_mw
        if coefficients.cases:
            values[len(self.x) :] = -coefficients.missed_usd_mw / coefficients.cases
            downward, upward = np.split(coefficients.drift_cases_mwh_mw, 2)
            drifts[1:] = np.vstack([downward.clip(max=0), upward.clip(min=0)])
        self.values.value, self.drifts.value = values, drifts
        if coefficients.peaks:
            self.peak_prices.value = coefficients.peak_usd_mw
            self.headroom.value = coefficients.headroom_mw.clip(max=_ANY_MW)
        self.bounds.value = right_sides(limits, coefficients.cases)
        self.power.value = np.stack([limits.most_charge_mw, limits.most_discharge_mw])
