"""Solve the model with HiGHS, and distrust the answer until it has been checked."""

import threading
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from evagg_core.bidding.coefficients import Coefficients
from evagg_core.bidding.limits import Limits
from evagg_core.bidding.model import PLAIN_ROWS, Decisions, Model, balance, constraints, right_sides
from evagg_core.errors import SolverError

_ZERO_MW = 1e-7
_TOLERANCE = 1e-5  # of a MW or MWh, and relative above 1
_one_at_a_time = threading.Lock()  # compiled models hold their inputs


@dataclass(frozen=True)
class Solution:
    """The model's answer, and what it is worth."""

    x: Decisions
    missed_mw: np.ndarray  # expected by product, where the score is priced
    value_usd: float
    slopes: np.ndarray | None  # of the value in each right-hand side; a relaxed solve has them
    highs_s: float
    peak_rises_mw: np.ndarray

    @property
    def does_both(self) -> bool:
        return bool(np.any(np.minimum(self.x.charge_mw, self.x.discharge_mw) > _ZERO_MW))


def solve(limits: Limits, coefficients: Coefficients, limit_s: float) -> Solution:
    """Return the exact optimum. The binary is used only if the relaxed answer needs it."""
    relaxed = solve_once(limits, coefficients, limit_s, is_integer=False)
    return solve_once(limits, coefficients, limit_s, is_integer=True) if relaxed.does_both else relaxed


def solve_once(limits: Limits, coefficients: Coefficients, limit_s: float, *, is_integer: bool) -> Solution:
    import cvxpy as cp  # slow to load, and most commands solve nothing

    products, cases, peaks = coefficients.products, coefficients.cases, len(coefficients.peaks)
    with _one_at_a_time, warnings.catch_warnings(action="ignore"):
        model = _compiled(len(limits.top_mwh), coefficients.efficiency, products, cases, is_integer, peaks)
        try:
            model.load(limits, coefficients)
            # A warm start would let the previous solve choose between tied answers.
            model.problem.solve(cp.HIGHS, warm_start=False, time_limit=float(limit_s), **_options(is_integer))
        except (cp.SolverError, ValueError) as error:
            raise SolverError(f"HiGHS failed: {error}") from error
        if model.problem.status in (cp.INFEASIBLE, cp.settings.INFEASIBLE_OR_UNBOUNDED):
            raise SolverError(
                f"The model is infeasible. The nearest answer {_nearest(limits, coefficients)}."
            )
        if model.problem.status != cp.OPTIMAL:
            raise SolverError(
                f"HiGHS ended with status {model.problem.status}. If out of time, raise solver_limit_s."
            )
        values = np.where(model.variables.value > _ZERO_MW, model.variables.value, 0.0)
        missed_mw = values[PLAIN_ROWS + products :].reshape(products, cases // products, values.shape[1])
        rises_mw = model.rises.value if peaks else np.zeros(0)
        solution = Solution(
            Decisions.of(values, products),
            missed_mw.sum(axis=1) / max(cases, 1),
            float(np.sum(model.values.value * model.variables.value) - coefficients.peak_usd_mw @ rises_mw),
            None if is_integer else np.vstack([model.limited.dual_value, model.balanced.dual_value]),
            model.problem.solver_stats.solve_time,
            rises_mw,
        )
    recheck(solution.x, limits, coefficients)
    return solution


def recheck(x: Decisions, limits: Limits, coefficients: Coefficients) -> None:
    bounds = right_sides(limits, coefficients.products, cases=0)
    imbalance = _imbalance(x, limits, coefficients)
    excess = np.array([*(each.left(x) for each in constraints(coefficients.products)), np.abs(imbalance)])
    excess[:-1] -= bounds[:-1]
    if not excess.max() <= _TOLERANCE * max(1.0, np.abs(bounds).max()):
        raise SolverError(f"HiGHS returned an answer that {_worst(excess, coefficients.products)}.")


def _nearest(limits: Limits, coefficients: Coefficients) -> str:
    """Find the least that the constraints must give for an answer to exist, and say which gives most."""
    import cvxpy as cp

    hours, products = len(limits.top_mwh), coefficients.products
    x = Decisions.of([cp.Variable(hours, nonneg=True) for _ in range(PLAIN_ROWS + products)], products)
    slack = cp.Variable((len(rules := constraints(products)), hours), nonneg=True)
    kept = [each.left(x) <= each.right(limits) + slack[row] for row, each in enumerate(rules)]
    cp.Problem(cp.Minimize(cp.sum(slack)), [*kept, _imbalance(x, limits, coefficients) == 0]).solve(cp.HIGHS)
    return _worst(slack.value, products) if slack.value is not None else "breaks the energy balance"


def _imbalance(x: Decisions, limits: Limits, coefficients: Coefficients) -> Any:
    import cvxpy as cp

    times = np.multiply if isinstance(x.charge_mw, np.ndarray) else cp.multiply
    regulated_mwh = sum(map(times, coefficients.drift_mwh_mw, x.offers_mw))
    return balance(x, regulated_mwh, coefficients.efficiency) - limits.arriving_mwh


def _worst(excess: np.ndarray, products: int) -> str:
    row, hour = np.unravel_index(np.argmax(excess), excess.shape)
    names = [*(f"{each.name} ({each.meaning})" for each in constraints(products)), "the energy balance"]
    return f"breaks a constraint by {excess.max():.3g} MW or MWh: {names[row]}, in operating hour {hour + 1}"


def _options(is_integer: bool) -> dict[str, object]:
    if is_integer:
        # The feasibility-jump heuristic costs more than the whole search on a problem this small.
        return {
            "mip_rel_gap": 0.0,
            "mip_feasibility_tolerance": 1e-8,
            "mip_heuristic_run_feasibility_jump": False,
        }
    return {}


_compiled = lru_cache(maxsize=16)(Model)
