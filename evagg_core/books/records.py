"""Write one site-day's decisions and results as table rows."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from evagg_core.books.configs import stamp
from evagg_core.clock import DAY_HOURS, HOUR, hour_start, local_time
from evagg_core.control.bid import Bid
from evagg_core.control.lot import Steps
from evagg_core.day.departures import Departures
from evagg_core.day.forecasting import forecast_id
from evagg_core.day.plan import Plan
from evagg_core.day.settle import Settled, Settlement
from evagg_core.day.site import SiteConfig
from evagg_core.day.standing import status
from evagg_core.forecast.series import Forecast
from evagg_core.market.actuals import Actuals
from evagg_core.market.findings import finding_names
from evagg_core.market.history import SPLIT_PRICES, Caveat
from evagg_core.market.products import as_columns
from evagg_core.stays.cars import CarHour, Cars
from evagg_core.store.as_of import END_OF_TIME
from evagg_core.store.rows import Rows
from evagg_core.store.schema import Table
from evagg_core.store.tables.decisions import BIDS, FITS, FORECASTS, PLAN_CURVES, PLANS, SET_POINTS
from evagg_core.store.tables.results import CAR_HOURS, CIRCUIT_LOADS, DAYS, DEPARTURES, SETTLEMENTS
from evagg_core.store.tables.retail import BILLS, LOADS
from evagg_core.value.account import Account


@dataclass(frozen=True)
class DayRecords:
    """Adds one site-day's rows to a batch."""

    rows: Rows
    config: SiteConfig
    day: date
    is_what_if: bool = False

    def planned(
        self, plan: Plan, forecast: Forecast, fitted_for: date, peak_hours: Sequence[datetime]
    ) -> None:
        shared = {"fitted_for": fitted_for, "forecast_id": forecast_id(self.config.policy)}
        for name, model in forecast.fits.items():
            self._add(FITS, series=name, model=json.dumps(asdict(model)), **shared)
        self.forecasts(forecast, "plan", self.config.settings.first_hour)
        self.plan(plan, forecast.made_at, forecast.price_age_hours if forecast.methods else None, peak_hours)

    def forecasts(self, forecast: Forecast, stage: str, first_hour: int) -> None:
        hours = np.arange(first_hour, self.config.settings.hours.stop)
        shared = {"made_at": forecast.made_at, "hour_utc": self._seconds(hours), "stage": stage}
        for name, method in forecast.methods.items():
            values, basis = getattr(forecast.prices, name)[hours], forecast.bases[name]
            self._add(FORECASTS, series=name, value=values, method=method, basis=basis, **shared)

    def plan(
        self,
        plan: Plan,
        made_at: datetime,
        price_age_hours: float | None,
        peak_hours: Sequence[datetime] = (),
    ) -> None:
        settings, (low_usd, high_usd) = self.config.settings, plan.profit_range_usd or (None, None)
        incentives_usd, profits_usd = np.array(list(plan.curve_usd.items())).T
        self._add(PLAN_CURVES, incentive_usd=incentives_usd, expected_profit_usd=profits_usd)
        self._add(
            PLANS,
            made_at=made_at,
            is_active=plan.is_active,
            incentive_usd=plan.incentive_usd,
            expected_rewards_usd=plan.rewards_usd,
            reward_usd_per_hour=plan.reward_usd_per_hour,
            expected_profit_usd=plan.expected_profit_usd,
            profit_low_usd=low_usd,
            profit_high_usd=high_usd,
            loss_probability=plan.loss_probability,
            policy=settings.policy,
            rules=settings.rules,
            node=settings.node,
            price_age_hours=price_age_hours,
            notes="; ".join(plan.notes),
            findings=finding_names(plan.notes),
            explanation=json.dumps(_rounded(plan.explanation)) if plan.explanation else None,
            peak_hours=_times_json(peak_hours),
        )

    def bid(
        self, bid: Bid, made_at: datetime, price_age_hours: float | None, peak_hours: Sequence[datetime]
    ) -> None:
        hour_utc = hour_start(self.day, bid.hour)
        why = bid.explanation and {**bid.explanation, "bounds": [each._asdict() for each in bid.bounds]}
        if (points := bid.set_points) is not None:
            self._add(
                SET_POINTS,
                hour_utc=hour_utc,
                vehicle_id=points.vehicle_id,
                base_kw=points.base_kw,
                regulation_kw=points.shares_kw.min(axis=0),
                **as_columns("{}_kw", points.shares_kw),
            )
        pool_mw = (None, None) if bid.pool_offers_mw is None else bid.pool_offers_mw
        self._add(
            BIDS,
            hour_utc=hour_utc,
            made_at=made_at,
            charge_mw=max(0.0, bid.energy_mw),
            discharge_mw=max(0.0, -bid.energy_mw),
            regulation_mw=bid.regulation_mw,
            **as_columns("regulation_{}_mw", bid.offers_mw),
            status=bid.status,
            reason=str(bid.reason),
            finding=finding_names([bid.reason]),
            yielded=bid.yielded,
            site_limit_kw=bid.site_limit_kw,
            pool_regulation_mw=bid.pool_regulation_mw,
            **as_columns("pool_regulation_{}_mw", pool_mw),
            price_age_hours=price_age_hours,
            fallback_limits_kw=json.dumps(bid.fallback_limits_kw) if bid.fallback_limits_kw else None,
            explanation=json.dumps(_rounded(why)) if why else None,
            peak_hours=_times_json(peak_hours),
        )

    def settled(self, settled: Settled, now: datetime) -> None:
        self._hours(settled.hours, settled.day.lot.cars, settled.actuals, now)
        if not self.is_what_if:
            self._circuit_loads(settled)
        if settled.left:
            self._departures(settled.left)
        if settled.steps:
            self._loads(settled.account, settled.steps)
        for month, bill in settled.bills.items():
            items = {"supply_usd": 0.0, "unpriced_kwh": 0.0} | bill
            items |= {name: round(value, 2) for name, value in items.items() if name.endswith("usd")}
            days = settled.account.tariff.bill_days(month)
            self._add(BILLS, month=month, starts_on=days[0], ends_on=days[-1], **items)

    def _hours(self, settlements: Sequence[Settlement], cars: Cars, actuals: Actuals, now: datetime) -> None:
        for settled in settlements:
            outcome, hour, prices = settled.outcome, settled.outcome.hour, actuals.prices
            at = min(hour, DAY_HOURS - 1)
            if (done := outcome.cars) is not None:
                self._car_hours(cars, done, hour)
            if settled.usd is None:
                continue
            is_split = len(prices.rates_usd_mw(at)) > 1
            self._add(
                SETTLEMENTS,
                hour_utc=hour_start(self.day, hour),
                **settled.usd,
                is_forfeited=settled.is_forfeited,
                metered_mwh=outcome.metered_mwh,
                throughput_mwh=outcome.throughput_mwh,
                regulation_mw=settled.bid.regulation_mw,
                awarded_mw=settled.bid.awarded_mw,
                **as_columns("awarded_{}_mw", settled.bid.cleared_mw),
                is_award_assumed=bool(np.isnan(settled.bid.awards_mw[settled.bid.offers_mw > 0]).any()),
                energy_basis="meter" if outcome.is_metered else "model",
                model_mwh=outcome.metered_mwh if outcome.model_mwh is None else outcome.model_mwh,
                missed_regulation_mw=outcome.missed_mw,
                score=outcome.score,
                **as_columns("{}_score", np.where(is_split, outcome.scores, np.nan)),
                score_method=None if outcome.score is None else outcome.score_method,
                stored_mwh=outcome.stored_mwh,
                least_mwh=outcome.least_mwh,
                capacity_mwh=outcome.capacity_mwh,
                rt_lmp_usd_mwh=prices.rt_lmp[at],
                rmccp_usd_mw=prices.rmccp[at],
                rmpcp_usd_mw=prices.rmpcp[at],
                **{f"{n}_usd_mw": getattr(prices, n)[at] if is_split else np.nan for n in SPLIT_PRICES},
                mileage_ratio=prices.mileage_ratio[at],
                signal_up=prices.signal_up[at],
                signal_down=prices.signal_down[at],
                is_price_verified=not settled.caveats & (Caveat.UNVERIFIED | Caveat.INCOMPLETE),
                is_signal_assumed=settled.is_signal_assumed,
                is_mileage_assumed=settled.is_mileage_assumed,
                is_mileage_floored=Caveat.FLOORED in settled.caveats,
                is_synthetic=Caveat.SYNTHETIC in settled.caveats,
                **self._standing(settled.is_final, now),
            )

    def _departures(self, left: Departures) -> None:
        self._add(
            DEPARTURES,
            vehicle_id=left.cars.vehicle_id,
            arrival_utc=self._seconds(left.cars.arrival_h),
            left_utc=self._seconds(left.cars.left_h),
            arrival_kwh=left.cars.came_kwh,
            wanted_kwh=left.cars.wanted_kwh,
            final_kwh=left.final_kwh,
            shortfall_kwh=left.shortfalls.avoidable_kwh,
            out_of_reach_kwh=left.shortfalls.out_of_reach_kwh,
            left_early_kwh=left.shortfalls.left_early_kwh,
            reward_usd=left.rewards_usd,
            driver_id=np.where(left.cars.driver_id == "", left.cars.vehicle_id, left.cars.driver_id),
            basis=np.where(left.cars.basis == "", "declared", left.cars.basis),
            under_plain_kwh=left.shortfalls.under_plain_kwh,
            held_back_kwh=left.held_back_kwh,
            under_unlimited_kwh=left.shortfalls.under_unlimited_kwh,
        )

    def _circuit_loads(self, settled: Settled) -> None:
        lot = settled.day.lot
        for outcome in settled.outcomes:
            if circuits := lot.settings_at(outcome.hour).circuits:
                loads_kw = lot.circuit_loads_kw(outcome)
                starts_h = outcome.hour + np.linspace(0, 1, len(loads_kw), endpoint=False)
                self._add(
                    CIRCUIT_LOADS,
                    circuit=np.array([each.name for each in circuits] * len(loads_kw), dtype=object),
                    time_utc=self._seconds(starts_h).round().repeat(len(circuits)),
                    cars_kw=loads_kw.ravel().round(9),
                    limit_kw=np.tile([each.limit_kw for each in circuits], len(loads_kw)),
                )

    def _loads(self, account: Account, steps: Steps) -> None:
        load, window_h = account.days[self.day], account.step / HOUR
        is_metered, starts = steps.read_every_h < 1.1 * window_h, load.index
        is_assumed = (
            np.zeros(len(load), bool) if account.building.empty else ~starts.isin(account.building.index)
        )
        self._add(
            LOADS,
            time_utc=starts.to_numpy("datetime64[s]").astype(np.int64),
            **dict(zip(load.columns, load.to_numpy().T, strict=True)),
            energy_basis=np.where(is_metered, "meter", "model").repeat(account.per_hour),
            is_building_assumed=is_assumed,
        )

    def totals(self, totals: dict[str, Any], is_final: bool, now: datetime) -> None:
        self._add(DAYS, **totals, **self._standing(is_final, now))

    def _car_hours(self, cars: Cars, done: CarHour, hour: int) -> None:
        net_kwh = done.drawn_kwh - done.fed_kwh
        here = np.flatnonzero((cars.presence_in(hour) > 0) | (net_kwh != 0))
        # A car that leaves and returns within the hour has one row, which ends as its later stay does.
        in_turn = here[np.argsort(cars.arrival_h[here], kind="stable")]
        last = dict(zip(cars.vehicle_id[in_turn], in_turn.tolist(), strict=True))
        rows = np.array(sorted(last.values()), int)
        owners = rows.searchsorted([last[name] for name in cars.vehicle_id[here]])
        self._add(
            CAR_HOURS,
            hour_utc=hour_start(self.day, hour),
            vehicle_id=cars.vehicle_id[rows],
            metered_kwh=np.bincount(owners, net_kwh[here]),
            throughput_kwh=np.bincount(owners, done.fed_kwh[here]),
            stored_kwh=done.energy_kwh[rows],
        )

    def _standing(self, is_final: bool, now: datetime) -> dict[str, Any]:
        settled_at = None if now == END_OF_TIME else now
        return {"status": status(is_final, self.day, now, self.config.settings), "settled_at": settled_at}

    def _seconds(self, hours: np.ndarray) -> np.ndarray:
        return local_time(self.day).timestamp() + 3600 * hours

    def _add(self, table: Table, **columns: Any) -> None:
        config = self.config
        shared = {
            "run": config.run,
            "site": config.site,
            "operating_day": self.day,
            "is_what_if": self.is_what_if,
        }
        own = {name: value for name, value in (shared | stamp(config)).items() if name in table.names}
        self.rows.add(table, own | columns)


def _rounded(value: Any) -> Any:
    """Round every number within an explanation."""
    if isinstance(value, float):
        return round(float(value), 4) + 0.0  # so that no zero has a sign
    if isinstance(value, dict):
        return {name: _rounded(each) for name, each in value.items()}
    return [_rounded(each) for each in value] if isinstance(value, list | tuple) else value


def _times_json(times: Sequence[datetime]) -> str | None:
    return json.dumps([f"{each.astimezone(UTC):%Y-%m-%dT%H:%M:%S}Z" for each in times]) if times else None
