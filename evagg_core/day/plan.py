"""Plan a day: whether to run it, and at what incentive."""

from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache, partial

import numpy as np

from evagg_core.bidding.coefficients import Coefficients
from evagg_core.bidding.limits import Limits, make_limits
from evagg_core.bidding.search import search_levels
from evagg_core.bidding.solve import Solution
from evagg_core.day.config import SiteConfig
from evagg_core.errors import InputError
from evagg_core.fleet.fleet import Fleet
from evagg_core.forecast.series import Forecast
from evagg_core.market.history import DayPrices
from evagg_core.market.rules import OFFER_STEP_MW
from evagg_core.settings import SiteSettings
from evagg_core.tariff import Tariff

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


def make_options(config: SiteConfig, fleet: Fleet) -> Options:
    return _options(fleet, config.settings.model_dump_json(), config.tariff)


@lru_cache(maxsize=2)  # a policy's and hindsight's; they are the same every day
def _options(fleet: Fleet, settings_json: str, tariff: Tariff | None) -> Options:
    settings = SiteSettings.model_validate_json(settings_json)
    config = SiteConfig("", "", settings, fleet, tariff)
    forced_usd = config.forced_incentive_usd
    incentives_usd = (
        fleet.levels_usd(settings.max_incentive_usd) if forced_usd is None else np.array([forced_usd])
    )
    total = partial(fleet.total_by_level, incentives_usd)
    battery, outside_mwh = config.lot_kind.by_level(
        fleet.steps.drained_at_most(settings.max_drain_pct), settings, total
    )
    cars = len(fleet.at(0))
    rewards_usd = (settings.base_reward_usd(cars) + incentives_usd) * (cars > 0)
    # A tariff site's battery is only the energy drawn, so it has no losses and no ends to keep clear of.
    limits = make_limits(battery, *(0.0, 1.0) if tariff else (config.policy.margin, settings.efficiency))
    return Options(incentives_usd, limits, outside_mwh, rewards_usd)


def plan_day(config: SiteConfig, forecast: Forecast, fleet: Fleet | None = None) -> Plan:
    """`fleet` is the cars expected; by default, the fleet file's."""
    settings = config.settings
    check_fresh(forecast, settings)
    options = make_options(config, fleet or config.expected_fleet(forecast.day))
    costs_usd = options.costs_usd(forecast.prices)
    day_pay = forecast.prices.pay_usd_mw
    if forecast.drift_errors is not None:
        # The model prices each hour's misses, but not the regulation later given up to undo the drift.
        day_pay = day_pay * settings.expected_score
    pay, caution = day_pay[settings.hours], _caution(forecast.scenarios, settings.risk_aversion)
    shaded = replace(forecast.prices, regulation_pay=day_pay * caution)
    coefficients = config.coefficients(shaded, forecast.drift_errors)
    grid_usd = np.linspace(0, options.incentives_usd[-1], _CURVE_POINTS)
    grid = np.searchsorted(options.incentives_usd, grid_usd, "right").clip(1) - 1
    search = search_levels(
        options.limits, coefficients, costs_usd, settings.solver_limit_s, also=map(int, grid)
    )

    def split_usd(level: int) -> tuple[np.ndarray, float]:
        """Return each hour's expected regulation pay at a level, and the rest of its profit."""
        solution = search.solved[level]
        if forecast.drift_errors is None:
            return np.zeros_like(pay), solution.value_usd - costs_usd[level]
        performed_mw = solution.x.regulation_mw - solution.missed_mw
        return pay * performed_mw, _other_usd(solution, coefficients, pay * caution) - costs_usd[level]

    def expected_usd(level: int) -> float:
        hourly_usd, rest_usd = split_usd(level)
        return float(hourly_usd.sum() + rest_usd)

    regulation_usd, other_usd = split_usd(search.best)
    is_forced = config.forced_incentive_usd is not None
    plan = Plan(
        forecast.day,
        is_active=is_forced or bool(caution * regulation_usd.sum() + other_usd > 0),
        incentive_usd=float(options.incentives_usd[search.best]),
        expected_profit_usd=expected_usd(search.best),
        rewards_usd=float(options.rewards_usd[search.best]),
        curve_usd={float(options.incentives_usd[at]): expected_usd(at) for at in {*grid, search.best}},
        notes=forecast.notes + plan_notes(options.limits[search.best], settings),
    )
    if forecast.scenarios is None:
        return plan
    profits_usd = (forecast.scenarios * regulation_usd).sum(axis=1) + other_usd
    # Weibull's positions make a new day fall below the 10% point one time in ten, even with few scenarios.
    low_usd, high_usd = np.quantile(profits_usd, [0.1, 0.9], method="weibull")
    return replace(
        plan, profit_range_usd=(low_usd, high_usd), loss_probability=float(np.mean(profits_usd < 0))
    )


def check_fresh(forecast: Forecast, settings: SiteSettings) -> None:
    if forecast.price_age_hours > settings.stale_after_hours:
        raise InputError(
            f"Cannot plan {forecast.day}: the newest prices are {forecast.price_age_hours:.0f} hours old, "
            f"past stale_after_hours = {settings.stale_after_hours:g}. Run `evagg ingest`, or import prices."
        )


def _caution(scenarios: np.ndarray | None, risk_aversion: float) -> float:
    """Return the factor on regulation pay that blends its mean with the mean of its worst scenarios."""
    if scenarios is None:
        return 1.0
    worst = np.sort(scenarios.mean(axis=1))[: max(1, round(_WORST_SHARE * len(scenarios)))]
    return 1 - risk_aversion * max(0.0, 1 - float(worst.mean()))


def _other_usd(solution: Solution, coefficients: Coefficients, pay_usd_mw: np.ndarray) -> float:
    x = solution.x
    energy_usd = coefficients.sale_usd_mwh @ x.discharge_mw - coefficients.purchase_usd_mwh @ x.charge_mw
    return float(energy_usd + (coefficients.regulation_usd_mw - pay_usd_mw) @ x.regulation_mw)


def plan_notes(limits: Limits, settings: SiteSettings) -> tuple[str, ...]:
    notes = []
    if not limits.capacity_mwh.any():
        notes.append("no car is expected for a whole operating hour")
    elif settings.regulation and not limits.regulation_mw.any():
        notes.append(f"the cars cannot reach the {OFFER_STEP_MW} MW that a regulation offer needs")
    if limits.yielded == "departure_energy":
        notes.append("the chargers or the site's limit cannot deliver all that drivers want")
    return tuple(notes)
