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
from evagg_core.control.base import Control, Prospect, Stance
from evagg_core.control.service import Recent
from evagg_core.day.explanation import explain_plan
from evagg_core.day.site import SiteConfig
from evagg_core.errors import InputError
from evagg_core.forecast.series import Forecast
from evagg_core.market.findings import Finding
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import HOURS
from evagg_core.stays.fleet import Fleet
from evagg_core.value.account import EMPTY_ACCOUNT, Account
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

    def outlook(self, config: SiteConfig, forecast: Forecast) -> Outlook:
        return Outlook(
            forecast, incentives_usd=self.incentives_usd, cars=self.cars, usd_per_car=config.parts.usd_per_car
        )

    def costs_usd(self, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        """Return, at each level, the rewards and all costs outside the model."""
        rewards_usd = np.zeros(len(self.incentives_usd)) + terms.rewards_usd
        return rewards_usd, rewards_usd + self.outside_mwh @ terms.energy_usd_mwh


def make_options(
    config: SiteConfig, fleet: Fleet, products: int = 1, incentive_usd: float | None = None
) -> Options:
    """Return every option, or that of `incentive_usd` alone."""
    incentive_usd = config.forced_incentive_usd if incentive_usd is None else incentive_usd
    control, settings_json = config.control, config.settings.model_dump_json()
    return _options(fleet, type(control), settings_json, control.stance, products, incentive_usd)


@lru_cache(maxsize=2)  # a policy's and hindsight's; they are the same every day
def _options(
    fleet: Fleet,
    kind: type[Control],
    settings_json: str,
    stance: Stance,
    products: int,
    only_usd: float | None,
) -> Options:
    settings = SiteSettings.model_validate_json(settings_json)
    levels_usd = fleet.levels_usd(settings.max_incentive_usd) if only_usd is None else np.array([only_usd])
    cars, total = (
        fleet.steps.drained_at_most(settings.max_drain_pct),
        partial(fleet.total_by_level, levels_usd),
    )
    return Options(
        levels_usd, *kind(settings, stance).by_level(cars, total, products), len(set(fleet.at(0).vehicle_id))
    )


def plan_day(
    config: SiteConfig,
    forecast: Forecast,
    fleet: Fleet,
    account: Account = EMPTY_ACCOUNT,
    recent: Recent | None = None,
) -> Plan:
    """Choose the incentive for `fleet`, the cars that are expected, and run the day if that gains."""
    settings, control, products = config.settings, config.control, forecast.prices.products
    options = make_options(config, fleet, products)
    if control.hindrance(forecast):
        check_fresh(forecast, settings)
    recent = recent or Recent(settings, forecast.day, fleet.at(0))
    outlook = replace(options.outlook(config, forecast), account=account, recent=recent)
    by_stream = config.terms_by_stream(outlook)
    terms = sum(by_stream.values(), Terms())
    rewards_usd, costs_usd = options.costs_usd(terms)
    pay_usd_mw = terms.regulation_usd_mw * config.policy.kept_pay_share
    caution, horizon = _caution(forecast.scenarios, settings.risk_aversion), control.horizon(0)[1]
    coefficients = control.coefficients(replace(terms, regulation_usd_mw=pay_usd_mw * caution), forecast)
    grid_usd = np.linspace(0, options.incentives_usd[-1], _CURVE_POINTS)
    grid = np.searchsorted(options.incentives_usd, grid_usd, "right").clip(1) - 1
    search = search_levels(options.limits, coefficients, costs_usd, settings.solver_limit_s, map(int, grid))

    def as_bid() -> tuple[Coefficients, Recent]:
        own = config.terms(Outlook(forecast, account=account, recent=recent))
        return control.coefficients(own, forecast, 0), recent

    def limits_unpaid() -> Limits:
        return (make_options(config, fleet, products, 0.0) if options.incentives_usd[0] else options).limits[
            0
        ]

    def prospect(level: int) -> Prospect:
        return Prospect(
            fleet.at(options.incentives_usd[level]).drained_at_most(settings.max_drain_pct),
            options.limits[level],
            search.solved[level],
            coefficients,
            pay_usd_mw[:, horizon],
            caution,
            limits_unpaid,
            as_bid,
        )

    @cache
    def split_usd(level: int) -> tuple[np.ndarray, float]:
        """Return each hour's expected regulation pay at a level, and the rest of its profit."""
        hourly_usd, rest_usd = control.worth_usd(prospect(level))
        return hourly_usd, rest_usd - costs_usd[level]

    def expected_usd(level: int) -> float:
        hourly_usd, rest_usd = split_usd(level)
        return float(hourly_usd.sum() + rest_usd)

    regulation_usd, other_usd = split_usd(search.best)
    is_forced, is_working = config.forced_incentive_usd is not None, settings.is_working_day(forecast.day)
    is_gain, best = bool(caution * regulation_usd.sum() + other_usd > _TIE_USD), search.best
    explanation = explain_plan(
        config,
        prospect(best),
        forecast,
        {
            name: replace(own, rewards_usd=np.take(own.rewards_usd, best, mode="clip"))
            for name, own in by_stream.items()
        },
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
    is_operating = np.isin(HOURS[horizon], settings.hours)
    profits_usd = (forecast.scenarios * regulation_usd[is_operating]).sum(axis=1) + other_usd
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


def _notes(limits: Limits, settings: SiteSettings) -> tuple[str, ...]:
    notes: list[str] = []
    if not limits.capacity_mwh.any():
        notes.append(Finding.no_car)
    elif settings.regulation and not limits.regulation_mw.any():
        notes.append(Finding.too_small)
    if limits.yielded == "departure_energy":
        notes.append("the chargers or the site's limit cannot deliver all that drivers want")
    return tuple(notes)
