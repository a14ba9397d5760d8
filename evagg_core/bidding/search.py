"""The first stage: the best incentive, found exactly without solving every level."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from evagg_core.bidding.coefficients import Coefficients
from evagg_core.bidding.limits import Limits
from evagg_core.bidding.model import right_sides
from evagg_core.bidding.solve import Solution, solve_once

_TIE_USD = 1e-6


@dataclass(frozen=True)
class Search:
    """The best incentive level, and each level that was solved to find it."""

    best: int
    solved: dict[int, Solution]  # by level; each is exact


def search_levels(
    limits: Limits,
    coefficients: Coefficients,
    costs_usd: np.ndarray,
    limit_s: float,
    also: Iterable[int] = (),
) -> Search:
    """Find the level whose value less `costs_usd` is largest, the lowest on a tie.

    The relaxed model's value is concave in its right-hand sides, so the duals of one solve bound every
    level from above. Levels are solved, highest bound first, until no bound beats the best found.
    """
    sides = right_sides(limits, coefficients.products, coefficients.cases).reshape(len(costs_usd), -1)
    bounds_usd = np.full(len(costs_usd), np.inf)
    profits_usd = np.full(len(costs_usd), -np.inf)
    is_open = np.ones(len(costs_usd), dtype=bool)
    solved: dict[int, Solution] = {}
    wanted = sorted(set(also), reverse=True)

    while wanted or is_open.any():
        is_wanted = bool(wanted)
        level = wanted.pop() if is_wanted else int(np.argmax(np.where(is_open, bounds_usd, -np.inf)))
        solution = solve_once(limits[level], coefficients, limit_s, is_integer=False)
        assert solution.slopes is not None
        along_usd = sides @ solution.slopes.ravel()
        bounds_usd = np.minimum(bounds_usd, solution.value_usd + along_usd - along_usd[level] - costs_usd)
        is_open[level] = False
        if is_wanted or bounds_usd[level] >= profits_usd.max() - _TIE_USD:
            if solution.does_both:
                solution = solve_once(limits[level], coefficients, limit_s, is_integer=True)
            solved[level], profits_usd[level] = solution, solution.value_usd - costs_usd[level]
        is_open &= bounds_usd >= profits_usd.max() - _TIE_USD
    return Search(int(np.argmax(profits_usd >= profits_usd.max() - _TIE_USD)), solved)
