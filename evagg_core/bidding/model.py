"""The one model of a day, for both stages. Units are MW, MWh and dollars.

    maximise  sum of  sale * dis - purchase * ch + regulation . offers - missed . mean(miss)
              less, for each demand charge, its price * rise
    subject to  E[t] = E[t-1] - out[t-1] + arriving + eta * ch - dis / eta + drift . offers
    and each of `constraints`, and for each demand charge, ch + down <= headroom + rise.

`offers` are by product: an up and a down offer, or one two-way offer that stands for both.
Only right-hand sides depend on the fleet, which is what lets one solve bound every incentive level.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from evagg_core.bidding.coefficients import Coefficients
from evagg_core.bidding.limits import Limits
from evagg_core.market.products import by_direction

PLAIN_ROWS = 4  # of decisions, beside the offers
_ANY_MW = 1e4  # in an hour that a demand charge does not cover


class Decisions(NamedTuple):
    """CVXPY variables while solving, and arrays after."""

    charge_mw: Any
    discharge_mw: Any
    offers_mw: Any  # by product
    stored_mwh: Any  # at the hour's end, before departures
    handed_mwh: Any  # to the cars that leave

    @classmethod
    def of(cls, rows: Any, products: int) -> Self:
        return cls(rows[0], rows[1], rows[2 : 2 + products], rows[2 + products], rows[3 + products])

    @property
    def up_mw(self) -> Any:
        return self.offers_mw[0]

    @property
    def down_mw(self) -> Any:
        return self.offers_mw[-1]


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
        lambda x: x.charge_mw + x.down_mw,
        lambda limits: limits.charge_mw,
    ),
    Constraint(
        "discharging_power",
        "regulation feeds back no more than it can, and a one-way charger gives up only what it draws",
        lambda x: x.discharge_mw + x.up_mw - x.charge_mw,
        lambda limits: limits.discharge_mw,
    ),
    Constraint(
        "either_or",
        "charging, discharging and regulation share the same power",  # the either-or without its binary
        lambda x: x.charge_mw + x.discharge_mw + x.up_mw,
        lambda limits: np.maximum(limits.charge_mw, limits.discharge_mw),
    ),
    Constraint(
        "offer",
        "the cars can carry the offer",
        lambda x: (x.up_mw + x.down_mw) / 2,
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

# Offers that are apart need not fit on both sides of the energy bid, and each has a limit of its own.
_APART: dict[str, Callable[[Decisions], Any]] = {
    "charging_power": lambda x: x.charge_mw - x.discharge_mw + x.down_mw,
    "either_or": lambda x: x.charge_mw + x.discharge_mw,
}
_SPLIT_CONSTRAINTS = (
    *(replace(each, left=_APART.get(each.name, each.left)) for each in CONSTRAINTS),
    Constraint("up_offer", "the cars can carry the up offer", lambda x: x.up_mw, lambda limits: limits.up_mw),
    Constraint(
        "down_offer", "the cars can carry the down offer", lambda x: x.down_mw, lambda limits: limits.down_mw
    ),
)


def constraints(products: int) -> tuple[Constraint, ...]:
    return CONSTRAINTS if products == 1 else _SPLIT_CONSTRAINTS


def right_sides(limits: Limits, products: int, cases: int) -> np.ndarray:
    """Return rows shaped (..., row, hour): those of `constraints`, one per drift case, and the balance's."""
    rows = [constraint.right(limits) for constraint in constraints(products)]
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

    def __init__(
        self, hours: int, efficiency: float, products: int, cases: int, is_integer: bool, peaks: int
    ) -> None:
        import cvxpy as cp  # slow to load, and most commands solve nothing

        self.variables = cp.Variable((PLAIN_ROWS + products + cases, hours), nonneg=True)
        variables = [self.variables[row] for row in range(self.variables.shape[0])]
        x = Decisions.of(variables, products)
        rows = [constraint.left(x) for constraint in constraints(products)]
        self.bounds = cp.Parameter((len(rows) + cases + 1, hours))
        self.values = cp.Parameter(self.variables.shape)
        self.drifts = cp.Parameter(((1 + cases) * products, hours))

        def drifted(case: int, offers_mw: list[Any]) -> Any:
            return sum(cp.multiply(self.drifts[case * products + at], mw) for at, mw in enumerate(offers_mw))

        # The post-process in each case: without regulation the cars would hold `resting`, and the
        # regulation that it does perform must keep it between its bottom and its capacity.
        # Cars that run low miss their up offer, and those that fill their down one.
        regulated = drifted(0, x.offers_mw)
        resting = x.stored_mwh - regulated
        for case, miss in enumerate(variables[PLAIN_ROWS + products :]):
            is_downward, performed = case < cases // 2, list(x.offers_mw)
            performed[0 if is_downward else -1] -= miss
            ending = resting + drifted(1 + case, performed)
            rows.append(-ending if is_downward else ending)

        self.limited = cp.vstack(rows) <= self.bounds[:-1]
        self.balanced = balance(x, regulated, efficiency) == self.bounds[-1]
        kept = [self.limited, self.balanced]
        self.power = cp.Parameter((2, hours), nonneg=True)
        if is_integer:
            is_charging = cp.Variable(hours, boolean=True)
            kept.append(x.charge_mw <= cp.multiply(self.power[0], is_charging))
            kept.append(x.discharge_mw <= cp.multiply(self.power[1], 1 - is_charging))
        value_usd = cp.sum(cp.multiply(self.values, self.variables))
        if peaks:
            self.rises, self.peak_prices = cp.Variable(peaks, nonneg=True), cp.Parameter(peaks, nonneg=True)
            self.headroom = cp.Parameter((peaks, hours))
            drawn = x.charge_mw + x.down_mw  # the signal may stay at its end for a whole demand window
            kept += [drawn <= self.headroom[peak] + self.rises[peak] for peak in range(peaks)]
            value_usd -= self.peak_prices @ self.rises
        self.problem = cp.Problem(cp.Maximize(value_usd), kept)

    def load(self, limits: Limits, coefficients: Coefficients) -> None:
        products, cases = coefficients.products, coefficients.cases
        values, drifts = np.zeros(self.values.shape), np.zeros((1 + cases, *coefficients.drift_mwh_mw.shape))
        values[:2] = -coefficients.purchase_usd_mwh, coefficients.sale_usd_mwh
        values[2 : 2 + products], drifts[0] = coefficients.regulation_usd_mw, coefficients.drift_mwh_mw
        if cases:
            values[-cases:] = -by_direction(coefficients.missed_usd_mw).repeat(cases // 2, axis=0) / cases
            drifts[1:] = coefficients.drift_cases_mwh_mw
            downward, upward = np.split(drifts[1:], 2)
            downward[:, 0], upward[:, -1] = downward[:, 0].clip(max=0), upward[:, -1].clip(min=0)
        self.values.value, self.drifts.value = values, drifts.reshape(self.drifts.shape)
        if coefficients.peaks:
            self.peak_prices.value = coefficients.peak_usd_mw
            self.headroom.value = coefficients.headroom_mw.clip(max=_ANY_MW)
        self.bounds.value = right_sides(limits, products, cases)
        self.power.value = np.stack([limits.most_charge_mw, limits.most_discharge_mw])
