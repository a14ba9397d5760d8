"""Plan a day: whether to run it, and at what incentive."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from evagg_core.bidding.coefficients import Coefficients, Terms
from evagg_core.bidding.limits import Limits
from evagg_core.bidding.search import search_levels
from evagg_core.bidding.solve import Solution, solve
from evagg_core.control.base import Control
from evagg_core.control.budget import BudgetControl
from evagg_core.control.service import Recent
from evagg_core.day.explanation import explain_plan
from evagg_core.day.site import SiteConfig
from evagg_core.errors import InputError
from evagg_core.forecast.series import Forecast
from evagg_core.market.rules import OFFER_STEP_MW
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import HOURS, Cars
from evagg_core.stays.fleet import Fleet
from evagg_core.value.account import Account
from evagg_core.value.drivers import usd_per_hour
from evagg_core.value.stream import Outlook

_CURVE_POINTS = 7
_WORST_SHARE = 0.2
_TIE_USD = 5e-7
_NO_FLEET = (
    "no day runs until the site has a fleet or a history: set fleet, or report three working days' stays"
)


@dataclass(frozen=True)
class Plan:
    """The decision for one day."""

    day: date
    is_active: bool
    incentive_usd: float
    expected_profit_usd: float
    rewards_usd: float
    curve_usd: dict[float, float]  # expected profit at the incentives that were solved
    notes: tuple[str, ...] = ()
    profit_range_usd: tuple[float, float] | None = None
    loss_probability: float | None = None
    explanation: Mapping[str, Any] | None = None
    reward_usd_per_hour: float | None = None


@dataclass(frozen=True)
class Options:
    """The incentives open to a plan, and the fleet at each."""

    incentives_usd: np.ndarray
    limits: Limits
    outside_mwh: np.ndarray  # (level, hour of the day): drawn by cars outside the battery
    cars: int

    def outlook(self, forecast: Forecast, account: Account | None, recent: Recent | None) -> Outlook:
        return Outlook(
            forecast,
            0,
            account,
            recent=recent or Recent(),
            incentives_usd=self.incentives_usd,
            cars=self.cars,
        )

    def costs_usd(self, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        """Return, at each level, the rewards and all costs outside the model."""
        rewards_usd = np.zeros(len(self.incentives_usd)) + terms.rewards_usd
        return rewards_usd, rewards_usd + self.outside_mwh @ terms.energy_usd_mwh

    def priced(self, config: SiteConfig, forecast: Forecast) -> tuple[Terms, np.ndarray, np.ndarray]:
        """Return the terms of a site with no retail account, and their `costs_usd`."""
        terms = config.terms(self.outlook(forecast, None, None))
        return terms, *self.costs_usd(terms)


def make_options(config: SiteConfig, fleet: Fleet, incentive_usd: float | None = None) -> Options:
    """Return every option, or that of `incentive_usd` alone."""
    incentive_usd = config.forced_incentive_usd if incentive_usd is None else incentive_usd
    return _options(
        fleet, config.settings.model_dump_json(), config.control, config.policy.margin, incentive_usd
    )


@lru_cache(maxsize=2)  # a policy's and hindsight's; they are the same every day
def _options(
    fleet: Fleet, settings_json: str, control: type[Control], margin: float, only_usd: float | None
) -> Options:
    settings = SiteSettings.model_validate_json(settings_json)
    incentives_usd = (
        fleet.levels_usd(settings.max_incentive_usd) if only_usd is None else np.array([only_usd])
    )
    cars = fleet.steps.drained_at_most(settings.max_drain_pct)
    total = partial(fleet.total_by_level, incentives_usd)
    return Options(incentives_usd, *control.by_level(cars, settings, margin, total), len(fleet.at(0)))


def plan_day(
    config: SiteConfig,
    forecast: Forecast,
    fleet: Fleet,
    account: Account | None = None,
    recent: Recent | None = None,
) -> Plan:
    """Choose the incentive for `fleet`, the cars that are expected, and run the day if that gains."""
    settings, limit_s = config.settings, config.settings.solver_limit_s
    if not config.parts.is_always_on:
        check_fresh(forecast, settings)
    options = make_options(config, fleet)
    by_stream = config.terms_by_stream(options.outlook(forecast, account, recent))
    rewards_usd, costs_usd = options.costs_usd(terms := sum(by_stream.values(), Terms()))
    day_pay, caution = terms.regulation_usd_mw, _caution(forecast.scenarios, settings.risk_aversion)
    if forecast.drift_errors is not None:
        # The model prices each hour's misses, but not the regulation later given up to undo the drift.
        day_pay = day_pay * settings.expected_score
    coefficients = config.coefficients(replace(terms, regulation_usd_mw=day_pay * caution), forecast)
    horizon = config.control.horizon(settings, 0)[1]
    pay, is_operating = day_pay[horizon], np.isin(HOURS[horizon], settings.hours)
    grid_usd = np.linspace(0, options.incentives_usd[-1], _CURVE_POINTS)
    grid = np.searchsorted(options.incentives_usd, grid_usd, "right").clip(1) - 1
    search = search_levels(options.limits, coefficients, costs_usd, limit_s, also=map(int, grid))

    @cache
    def split_usd(level: int) -> tuple[np.ndarray, float]:
        """Return each hour's expected regulation pay at a level, and the rest of its profit."""
        if config.parts.is_always_on:
            # Charging is managed in any case, so a day is worth only what its offers and its incentive add.
            usual, own = (
                (
                    solve(replace(limits, regulation_mw=0 * pay), coefficients, limit_s).value_usd
                    for limits in (make_options(config, fleet, 0.0).limits[0], options.limits[level])
                )
                if len(fleet.levels_usd(np.inf)) > 1
                else (0.0, 0.0)
            )
            is_offered = search.solved[level].x.regulation_mw.any()
            cars = fleet.at(options.incentives_usd[level])
            offers_usd = (
                _offers_usd(config, forecast, cars, account, recent or Recent(), day_pay)
                if is_offered
                else 0 * pay
            )
            return offers_usd, own - usual - costs_usd[level]
        solution = search.solved[level]
        if forecast.drift_errors is None:
            return np.zeros_like(pay), solution.value_usd - costs_usd[level]
        performed_mw = solution.x.regulation_mw - solution.missed_mw
        return pay * performed_mw, _other_usd(solution, coefficients, pay * caution) - costs_usd[level]

    def expected_usd(level: int) -> float:
        hourly_usd, rest_usd = split_usd(level)
        return float(hourly_usd.sum() + rest_usd)

    regulation_usd, other_usd = split_usd(search.best)
    is_forced, is_working = config.forced_incentive_usd is not None, settings.is_working_day(forecast.day)
    is_gain, best = bool(caution * regulation_usd.sum() + other_usd > _TIE_USD), search.best
    explanation = explain_plan(
        config,
        config.lot(fleet.at(options.incentives_usd[best]), forecast.day),
        forecast,
        {
            name: replace(own, rewards_usd=np.take(own.rewards_usd, best, mode="clip"))
            for name, own in by_stream.items()
        },
        (search.solved[best], options.limits[best], coefficients),
        options.outside_mwh[best],
    )
    has_fleet = not (config.fleet.rows.empty and fleet.rows.empty)
    notes = _notes(options.limits[best], settings) if has_fleet else (_NO_FLEET,)
    verdicts = {
        "day_off": not is_working,
        "no_fleet": not has_fleet,
        "forced": is_forced,
        "gain": is_gain,
        "risk": expected_usd(best) > _TIE_USD,
        "loss": True,
    }
    plan = Plan(
        forecast.day,
        is_active=is_working and has_fleet and (is_forced or is_gain),
        incentive_usd=float(options.incentives_usd[search.best]),
        expected_profit_usd=expected_usd(search.best),
        rewards_usd=float(rewards_usd[search.best]),
        curve_usd={float(options.incentives_usd[at]): expected_usd(at) for at in {*grid, search.best}},
        notes=forecast.notes + (notes if is_working else ()),
        explanation={"verdict": next(filter(verdicts.get, verdicts)), **explanation},
        reward_usd_per_hour=usd_per_hour(float(rewards_usd[best]), fleet.at(options.incentives_usd[best])),
    )
    if forecast.scenarios is None:
        return plan
    profits_usd = (forecast.scenarios * regulation_usd[is_operating]).sum(axis=1) + other_usd
    # Weibull's positions make a new day fall below the 10% point one time in ten, even with few scenarios.
    low_usd, high_usd = np.quantile(profits_usd, [0.1, 0.9], method="weibull")
    return replace(
        plan, profit_range_usd=(low_usd, high_usd), loss_probability=float(np.mean(profits_usd < 0))
    )


def _offers_usd(
    config: SiteConfig,
    forecast: Forecast,
    cars: Cars,
    account: Account | None,
    recent: Recent,
    pay_usd_mw: np.ndarray,
) -> np.ndarray:
    """Return what each hour's offer adds under a budget, chosen and valued just as a bid would."""
    terms = replace(config.terms(Outlook(forecast, 0, account, recent=recent)), regulation_usd_mw=pay_usd_mw)
    recent = recent if len(recent.days) > 1 else replace(recent, days={forecast.day: cars})
    lot = BudgetControl(cars[:0], config.settings, forecast.day, recent=recent)
    coefficients = config.coefficients(terms, forecast)
    unpaid = replace(coefficients, regulation_usd_mw=-np.ones_like(pay_usd_mw))
    offering, plain = (lot.choose(0, each, np.inf) for each in (coefficients, unpaid))
    return (
        (plain.cost_usd - offering.cost_usd)
        * offering.regulation_kw
        / max(offering.regulation_kw.sum(), 1e-9)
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
    energy_usd -= coefficients.peak_usd_mw @ solution.peak_rises_mw
    return float(energy_usd + (coefficients.regulation_usd_mw - pay_usd_mw) @ x.regulation_mw)


def _notes(limits: Limits, settings: SiteSettings) -> tuple[str, ...]:
    notes = []
    if not limits.capacity_mwh.any():
        notes.append("no car is expected for a whole operating hour")
    elif settings.regulation and not limits.regulation_mw.any():
        notes.append(f"the cars cannot reach the {OFFER_STEP_MW} MW that a regulation offer needs")
    if limits.yielded == "departure_energy":
        notes.append("the chargers or the site's limit cannot deliver all that drivers want")
    return tuple(notes)
