"""The two stages for a tariff site: the same model, on retail prices and with the month's peaks."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from evagg_core.bidding.coefficients import Coefficients
from evagg_core.bidding.limits import make_limits
from evagg_core.bidding.search import search_levels
from evagg_core.bidding.solve import solve
from evagg_core.clock import DAY, DAY_HOURS, calendar_days
from evagg_core.day.billing import Retail
from evagg_core.day.config import SiteConfig
from evagg_core.day.plan import Plan, make_options, plan_notes
from evagg_core.errors import SolverError
from evagg_core.fleet.battery import VirtualBattery
from evagg_core.fleet.budget_lot import HORIZON_HOURS, BudgetLot
from evagg_core.fleet.fleet import Fleet
from evagg_core.fleet.lot import Bid, Lot
from evagg_core.forecast.series import Forecast
from evagg_core.market.rules import offer_mw
from evagg_core.market.score import lag_score

# Of two hours that cost the same, take the earlier: cars may leave early, and more may come than expected.
_URGENCY_USD_MWH_H = 1.0
_NOTICEABLE_MW = 1e-6
_WITHIN_H = np.array([[0.25], [0.5], [0.75]])


def plan_retail_day(config: SiteConfig, forecast: Forecast, fleet: Fleet, retail: Retail) -> Plan:
    """Charging is managed in any case, so a day runs only if its offers and incentive repay its rewards."""
    settings, forced_usd = config.settings, config.forced_incentive_usd
    is_working = settings.is_working_day(forecast.day)
    options = make_options(config, fleet)
    # A peak is paid for once a month, and an incentive on every day that is to keep it down.
    month = calendar_days(forecast.day, forecast.day + 31 * DAY)
    days_left = max(1, sum(d.month == forecast.day.month and settings.is_working_day(d) for d in month))
    coefficients = _coefficients(
        config, forecast, replace(retail, demand_usd_kw=retail.demand_usd_kw / days_left), 0
    )
    limits = replace(options.limits, regulation_mw=options.limits.regulation_mw * _is_paid(coefficients))
    usual, _ = BudgetLot.by_level(fleet.steps, settings, partial(fleet.total_by_level, np.zeros(1)))
    idle = make_limits(replace(usual, regulation_mw=0 * usual.regulation_mw), 0.0, 1.0)[0]
    idle_usd = solve(idle, coefficients, settings.solver_limit_s).value_usd

    search = search_levels(limits, coefficients, options.rewards_usd, settings.solver_limit_s)
    best = limits[search.best]
    # The search offers any amount, and PJM takes whole steps.
    offers_mw = offer_mw(search.solved[search.best].x.regulation_mw, settings)
    value_usd = solve(replace(best, regulation_mw=offers_mw), coefficients, settings.solver_limit_s).value_usd
    incentive_usd, rewards_usd = (
        float(options.incentives_usd[search.best]),
        float(options.rewards_usd[search.best]),
    )
    added_usd = round(value_usd - idle_usd - rewards_usd, 6)
    is_active = is_working and (forced_usd is not None or added_usd > 0)
    notes = forecast.notes + (plan_notes(options.limits[search.best], settings) if is_working else ())
    return Plan(
        forecast.day, is_active, incentive_usd, added_usd, rewards_usd, {incentive_usd: added_usd}, notes
    )


def bid_budget(
    config: SiteConfig,
    lot: Lot,
    earlier: Mapping[int, Bid],
    forecast: Forecast,
    hour: int,
    retail: Retail,
    most_regulation_mw: float = np.inf,
    is_blind: bool = False,
) -> Bid:
    """Return the hour's budget and offer. With no answer from the solver, the budget is the peak so far.

    A site `is_blind` while it has no idea how many cars will come.
    """
    assert isinstance(lot, BudgetLot)
    outcomes = lot.run(earlier, forecast.signals, until=hour)
    energy_kwh = outcomes[-1].energy_kwh if outcomes else lot.start_kwh
    battery = (lot := lot.informed(outcomes)).battery_from(hour, energy_kwh)
    coefficients, limit_s = _coefficients(config, forecast, retail, hour), config.settings.solver_limit_s
    regulation_mw = battery.regulation_mw * _is_paid(coefficients)
    regulation_mw[0] = min(regulation_mw[0], most_regulation_mw)
    import_kw = lot.settings_at(hour).import_limit_kw or np.inf

    def free_kw(rises_mw: np.ndarray | float = 0.0) -> tuple[float | None, ...]:
        """Return what adds nothing to the demand charges, in each hour."""
        headroom_kw = (retail.headroom_kw.T + 1000 * rises_mw).min(axis=1, initial=import_kw)
        return tuple(map(_limit, headroom_kw.clip(0)))

    if is_blind and import_kw < np.inf:
        # Cars that have yet to come could need all of the limit later, so none of those here can wait.
        whole_kw = (import_kw,) * HORIZON_HOURS
        return Bid(hour, "bid", battery.charge_mw[0], site_limit_kw=import_kw, fallback_limits_kw=whole_kw)
    if not battery.capacity_mwh.any():
        return Bid(hour, "bid", site_limit_kw=free_kw()[0], fallback_limits_kw=free_kw())
    try:
        if regulation_mw.any() and retail.demand_usd_kw.any() and not lot.cars.is_seen.all():
            hard = lot.on_a_hard_day().battery_from(hour, energy_kwh)
            regulation_mw = _spare_mw(hard, regulation_mw, coefficients, limit_s)
        limits = make_limits(replace(battery, regulation_mw=regulation_mw), 0.0, 1.0)
        solution = solve(limits, coefficients, limit_s)
        # The model sees only the ends of hours, but cars that leave within one cannot use all of it.
        most_mw = (retail.headroom_kw / 1000 + solution.peak_rises_mw[:, None]).min(axis=0, initial=np.inf)
        owed_mwh = lot.owed_mwh(hour, energy_kwh, np.arange(1, HORIZON_HOURS) + _WITHIN_H)
        floor_mwh = np.append((owed_mwh - _WITHIN_H * most_mw[1:].clip(0)).max(axis=0), 0)
        if (floor_mwh > solution.x.stored_mwh + _NOTICEABLE_MW).any():
            battery = replace(battery, floor_mwh=np.maximum(battery.floor_mwh, floor_mwh))
            limits = make_limits(replace(battery, regulation_mw=regulation_mw), 0.0, 1.0)
            solution = solve(limits, coefficients, limit_s)
        if (
            whole_mw := float(offer_mw(solution.x.regulation_mw[0], config.settings))
        ) < solution.x.regulation_mw[0] - _NOTICEABLE_MW:
            limits.regulation_mw[0] = whole_mw
            solution = solve(limits, coefficients, limit_s)
    except SolverError as error:
        return Bid(hour, "bid", site_limit_kw=free_kw()[0], fallback_limits_kw=free_kw(), reason=str(error))
    charge_mw = float(solution.x.charge_mw[0])
    # Cars that come unannounced may have whatever costs no more, unless a later hour is cheaper.
    limits_kw = free_kw(solution.peak_rises_mw)
    is_waiting = charge_mw < min(battery.charge_mw[0], battery.capacity_mwh[0]) - _NOTICEABLE_MW
    budget_kw = _limit(1000 * (charge_mw + whole_mw)) if whole_mw or is_waiting else limits_kw[0]
    return Bid(
        hour,
        "bid",
        charge_mw,
        whole_mw,
        yielded=limits.yielded,
        site_limit_kw=budget_kw,
        fallback_limits_kw=limits_kw,
    )


def _spare_mw(
    hard: VirtualBattery, regulation_mw: np.ndarray, coefficients: Coefficients, limit_s: float
) -> np.ndarray:
    """Return what would repay even a hard day's new peak, and nothing later, so that no car waits for it.

    Regulating puts charging off. That earns a few dollars, and costs hundreds if more cars come than usual.
    """
    spare_mw = np.append(regulation_mw[0], np.zeros(len(regulation_mw) - 1))
    if spare_mw[0]:
        limits = make_limits(replace(hard, regulation_mw=spare_mw), 0.0, 1.0)
        solution = solve(limits, coefficients, limit_s)
        pay_usd = solution.x.regulation_mw[0] * coefficients.regulation_usd_mw[0]
        is_repaid = pay_usd >= coefficients.peak_usd_mw @ solution.peak_rises_mw
        spare_mw[0] = solution.x.regulation_mw[0] * is_repaid
    return spare_mw


def _coefficients(config: SiteConfig, forecast: Forecast, retail: Retail, first_hour: int) -> Coefficients:
    """Energy is counted at the plug, so there are no losses."""
    settings, prices = config.settings, forecast.prices
    hours = first_hour + np.arange(HORIZON_HOURS)
    at = hours.clip(max=DAY_HOURS - 1)
    energy_usd_mwh = 1000 * retail.energy_usd_kwh + _URGENCY_USD_MWH_H * np.arange(HORIZON_HOURS)
    up, down = prices.signal_up[at], prices.signal_down[at]
    score = settings.expected_score * lag_score(settings.response_lag_s, up + down)
    pay_usd_mw = prices.pay_usd_mw[at] * score * np.isin(hours, settings.hours)
    return Coefficients(
        energy_usd_mwh,
        np.zeros(HORIZON_HOURS),
        np.where(pay_usd_mw > 0, pay_usd_mw - energy_usd_mwh * (down - up), -1.0),
        down - up,
        efficiency=1.0,
        peak_usd_mw=1000 * retail.demand_usd_kw,
        headroom_mw=retail.headroom_kw / 1000,
    )


def _is_paid(coefficients: Coefficients) -> np.ndarray:
    return coefficients.regulation_usd_mw > 0


def _limit(budget_kw: float) -> float | None:
    return round(float(budget_kw), 6) if np.isfinite(budget_kw) else None
