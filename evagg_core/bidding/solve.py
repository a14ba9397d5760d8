"""Solve the model with HiGHS, and distrust the answer until it has been checked."""

import threading
import warnings
from dataclasses import dataclass
from functools import lru_cache

import cvxpy as cp
import numpy as np

from evagg_core.bidding.limits import Limits
from evagg_core.bidding.model import Decisions, Model, Stakes, balance, left_sides, right_sides
from evagg_core.errors import SolverError

_ZERO_MW = 1e-7
_TOLERANCE = 1e-5  # of a MW or MWh, and relative above 1
_one_at_a_time = threading.Lock()  # compiled models hold their inputs


@dataclass(frozen=True)
class Solution:
    x: Decisions
    missed_mw: np.ndarray  # expected, where the score is priced
    value_usd: float
    slopes: np.ndarray | None  # of the value in each right-hand side; a relaxed solve has them
    highs_s: float

    @property
    def does_both(self) -> bool:
        return bool(np.any(np.minimum(self.x.charge_mw, self.x.discharge_mw) > _ZERO_MW))


def solve(limits: Limits, stakes: Stakes, limit_s: float) -> Solution:
    """Return the exact optimum. The binary is used only if the relaxed answer needs it."""
    relaxed = solve_once(limits, stakes, limit_s, is_integer=False)
    return solve_once(limits, stakes, limit_s, is_integer=True) if relaxed.does_both else relaxed


def solve_once(limits: Limits, stakes: Stakes, limit_s: float, *, is_integer: bool) -> Solution:
    with _one_at_a_time, warnings.catch_warnings(action="ignore"):
        model = _compiled(len(limits.top_mwh), stakes.efficiency, stakes.cases, is_integer)
        try:
            model.load(limits, stakes)
            # A warm start would let the previous solve choose between tied answers.
            model.problem.solve(cp.HIGHS, warm_start=False, time_limit=float(limit_s), **_options(is_integer))
        except (cp.SolverError, ValueError) as error:
            raise SolverError(f"HiGHS failed: {error}") from error
        if model.problem.status != cp.OPTIMAL:
            raise SolverError(
                f"HiGHS ended with status {model.problem.status}. If out of time, raise solver_limit_s."
            )
        values = np.where(model.variables.value > _ZERO_MW, model.variables.value, 0.0)
        x, missed = Decisions(*values[: len(model.x)]), values[len(model.x) :]
        solution = Solution(
            x,
            missed.sum(axis=0) / max(stakes.cases, 1),
            float(np.sum(model.values.value * model.variables.value)),
            None if is_integer else np.vstack([model.limited.dual_value, model.balanced.dual_value]),
            model.problem.solver_stats.solve_time,
        )
    recheck(solution.x, limits, stakes)
    return solution


def recheck(x: Decisions, limits: Limits, stakes: Stakes) -> None:
    bounds = right_sides(limits, cases=0)
    imbalance = balance(x, stakes.drift_mwh_mw * x.regulation_mw, stakes.efficiency) - bounds[-1]
    worst = max(np.max(np.array(left_sides(x)) - bounds[:-1]), np.abs(imbalance).max())
    if not worst <= _TOLERANCE * max(1.0, np.abs(bounds).max()):
        raise SolverError(f"HiGHS returned an answer that breaks a constraint by {worst:.3g} MW or MWh.")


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
