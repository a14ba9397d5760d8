"""Plan a day: whether to run it, and at what incentive."""

from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache

import numpy as np

from evagg_core.bidding import policies
from evagg_core.bidding.day_ahead import search_levels
from evagg_core.bidding.limits import Limits, make_limits
from evagg_core.bidding.model import Stakes
from evagg_core.bidding.solve import Solution
from evagg_core.errors import InputError
from evagg_core.fleet.fleet import Fleet
from evagg_core.fleet.pool import pools_by_level
from evagg_core.known import DayPrices
from evagg_core.operation.desk import Desk
from evagg_core.operation.views import View
from evagg_core.pjm.rules import OFFER_STEP_MW
from evagg_core.settings import Terms

_CURVE_POINTS = 7
_WORST_SHARE = 0.2


@dataclass(frozen=True)
class Plan:
    day: date
    is_active: bool
    incentive_usd: float
    expected_profit_usd: float
    rewards_usd: float
    curve_usd: dict[float, float]  # expected profit at the incentives that were solved
    notes: tuple[str, ...] = ()
    profit_range_usd: tuple[float, float] | None = None
    loss_probability: float | None = None


@dataclass(frozen=True)
class Options:
    """The incentives open to a plan, and the fleet at each."""

    incentives_usd: np.ndarray
    limits: Limits
    outside_mwh: np.ndarray  # (level, hour of the day): drawn by cars outside the pool
    rewards_usd: np.ndarray

    def costs_usd(self, prices: DayPrices) -> np.ndarray:
        return self.rewards_usd + self.outside_mwh @ prices.rt_lmp


def make_options(fleet: Fleet, terms: Terms) -> Options:
    return _options(fleet, terms.model_dump_json())


@lru_cache(maxsize=2)  # a policy's and hindsight's; they are the same every day
def _options(fleet: Fleet, terms_json: str) -> Options:
    terms = Terms.model_validate_json(terms_json)
    forced_usd = policies.forced_incentive_usd(terms)
    incentives_usd = (
        fleet.levels_usd(terms.max_incentive_usd) if forced_usd is None else np.array([forced_usd])
    )
    pool, outside_mwh = pools_by_level(fleet, terms, incentives_usd)
    cars = len(fleet.at(0))
    rewards_usd = (terms.base_reward_usd(cars) + incentives_usd) * (cars > 0)
    limits = make_limits(pool, policies.margin(terms), terms.efficiency)
    return Options(incentives_usd, limits, outside_mwh, rewards_usd)


def plan_day(desk: Desk, view: View) -> Plan:
    terms, outlook = desk.terms, view.outlook
    if outlook.price_age_hours > terms.stale_after_hours:
        raise InputError(
            f"Cannot plan {view.day}: the newest prices are {outlook.price_age_hours:.0f} hours old, past "
            f"stale_after_hours = {terms.stale_after_hours:g}. Run `evagg ingest`, or import newer prices."
        )
    options = make_options(desk.fleet.expected_on(view.day), terms)
    costs_usd = options.costs_usd(outlook.prices)
    day_pay = outlook.prices.pay_usd_mw
    if outlook.drift_errors is not None:
        # The model prices each hour's misses, but not the regulation later given up to undo the drift.
        day_pay = day_pay * terms.expected_score
    pay, caution = day_pay[terms.hours], _caution(outlook.scenarios, terms.risk_aversion)
    shaded = replace(outlook.prices, regulation_pay=day_pay * caution)
    stakes = policies.make_stakes(shaded, terms, desk.two_way_share, outlook.drift_errors)
    grid_usd = np.linspace(0, options.incentives_usd[-1], _CURVE_POINTS)
    grid = np.searchsorted(options.incentives_usd, grid_usd, "right").clip(1) - 1
    search = search_levels(options.limits, stakes, costs_usd, terms.solver_limit_s, also=map(int, grid))

    def split_usd(level: int) -> tuple[np.ndarray, float]:
        """Return each hour's expected regulation pay at a level, and the rest of its profit."""
        solution = search.solved[level]
        if outlook.drift_errors is None:
            return np.zeros_like(pay), solution.value_usd - costs_usd[level]
        performed_mw = solution.x.regulation_mw - solution.missed_mw
        return pay * performed_mw, _other_usd(solution, stakes, pay * caution) - costs_usd[level]

    def expected_usd(level: int) -> float:
        hourly_usd, rest_usd = split_usd(level)
        return float(hourly_usd.sum() + rest_usd)

    regulation_usd, other_usd = split_usd(search.best)
    is_forced = policies.forced_incentive_usd(terms) is not None
    plan = Plan(
        view.day,
        is_active=is_forced or bool(caution * regulation_usd.sum() + other_usd > 0),
        incentive_usd=float(options.incentives_usd[search.best]),
        expected_profit_usd=expected_usd(search.best),
        rewards_usd=float(options.rewards_usd[search.best]),
        curve_usd={float(options.incentives_usd[at]): expected_usd(at) for at in {*grid, search.best}},
        notes=outlook.notes + _notes(options.limits[search.best], terms),
    )
    if outlook.scenarios is None:
        return plan
    profits_usd = (outlook.scenarios * regulation_usd).sum(axis=1) + other_usd
    # Weibull's positions make a new day fall below the 10% point one time in ten, even with few scenarios.
    low_usd, high_usd = np.quantile(profits_usd, [0.1, 0.9], method="weibull")
    return replace(
        plan, profit_range_usd=(low_usd, high_usd), loss_probability=float(np.mean(profits_usd < 0))
    )


def _caution(scenarios: np.ndarray | None, risk_aversion: float) -> float:
    """Return the factor on regulation pay that blends its mean with the mean of its worst scenarios."""
    if scenarios is None:
        return 1.0
    worst = np.sort(scenarios.mean(axis=1))[: max(1, round(_WORST_SHARE * len(scenarios)))]
    return 1 - risk_aversion * max(0.0, 1 - float(worst.mean()))


def _other_usd(solution: Solution, stakes: Stakes, pay_usd_mw: np.ndarray) -> float:
    x = solution.x
    energy_usd = stakes.sale_usd_mwh @ x.discharge_mw - stakes.purchase_usd_mwh @ x.charge_mw
    return float(energy_usd + (stakes.regulation_usd_mw - pay_usd_mw) @ x.regulation_mw)


def _notes(limits: Limits, terms: Terms) -> tuple[str, ...]:
    notes = []
    if not limits.capacity_mwh.any():
        notes.append("no car is expected for a whole operating hour")
    elif terms.rules == "pjm" and not limits.regulation_mw.any():
        notes.append(f"the cars cannot reach the {OFFER_STEP_MW} MW that a regulation offer needs")
    if limits.yielded == "departure_energy":
        notes.append("the chargers or the site's limit cannot deliver all that drivers want")
    return tuple(notes)
