"""The control behind a retail meter: each hour has a budget, which the cars share as they come and go.

Its cars only draw: behind such a meter, PJM pays for no regulation while a site exports.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from evagg_core.bidding.battery import VirtualBattery, within_site
from evagg_core.bidding.coefficients import Coefficients, Terms
from evagg_core.bidding.limits import Limits, make_limits
from evagg_core.bidding.solve import Solution, solve
from evagg_core.clock import DAY_HOURS, hours_in
from evagg_core.control.base import Bid, Control, Outcome, Total
from evagg_core.control.budget_hour import STEPS, share_hour
from evagg_core.control.outcome import as_measured, cleared_signal, hour_outcome
from evagg_core.errors import SolverError
from evagg_core.forecast.series import Forecast
from evagg_core.market.history import Signal
from evagg_core.market.rules import offer_mw
from evagg_core.market.score import lag_score
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import CarHour, Cars
from evagg_core.stays.reported import carry_in

_LEAST_UPTAKE = 0.5
_COARSEST_READING_H = 0.51
_UNSEEN_WEIGHT = 1.1  # a peak raised early costs less than one that is forced late, so count on more cars
_CROWD_WEIGHT = 4.0  # late arrivals are few, so their number varies widely
# Of two hours that cost the same, take the earlier: cars may leave early, and more may come than expected.
_URGENCY_USD_MWH_H = 1.0
_NOTICEABLE_MW = 1e-6
_WITHIN_H = np.array([[0.25], [0.5], [0.75]])


class BudgetControl(Control):
    """The model's battery is the energy drawn at the plug over the next 24 hours, so it has no losses."""

    @property
    def hours(self) -> range:
        return range(hours_in(self.day))

    @classmethod
    def horizon(cls, settings: SiteSettings, hour: int) -> tuple[int, slice]:
        return hour, slice(None)

    @classmethod
    def by_level(
        cls, cars: Cars, settings: SiteSettings, margin: float, total: Total
    ) -> tuple[Limits, np.ndarray]:
        needed_kwh = (cars.wanted_kwh - cars.arrival_kwh) / settings.efficiency
        battery = _within_site(_shares(cars, needed_kwh, 0).map(total), settings)
        return make_limits(battery, 0.0, 1.0), np.zeros((len(battery.charge_mw), DAY_HOURS))

    @classmethod
    def coefficients(
        cls,
        terms: Terms,
        forecast: Forecast,
        settings: SiteSettings,
        score: float,
        two_way_share: float,
        hour: int | None,
    ) -> Coefficients:
        at = ((hour or 0) + np.arange(DAY_HOURS)).clip(max=DAY_HOURS - 1)
        up, down = forecast.prices.signal_up[at], forecast.prices.signal_down[at]
        if forecast.drift_errors is not None and hour is not None:
            score *= settings.expected_score  # as a plan does, for this model prices no misses
        pay_usd_mw = terms.regulation_usd_mw * (score * lag_score(settings.response_lag_s, up + down))
        energy_usd_mwh = terms.energy_usd_mwh + _URGENCY_USD_MWH_H * np.arange(DAY_HOURS)
        regulation_usd_mw = np.where(pay_usd_mw > 0, pay_usd_mw - energy_usd_mwh * (down - up), -1.0)
        return Coefficients(energy_usd_mwh, 0 * up, regulation_usd_mw, down - up, 1.0, peaks=terms.peaks)

    def bid(
        self, hour: int, energy_kwh: np.ndarray, coefficients: Coefficients, margin: float, most_mw: float
    ) -> Bid:
        battery, settings = self._battery(hour, energy_kwh, _UNSEEN_WEIGHT), self.settings_at(hour)
        if not self.has_history and (limit_kw := settings.import_limit_kw):
            # Cars that have yet to come could need all of the limit later, so none of those here can wait.
            return _budget(hour, (limit_kw,) * DAY_HOURS, battery.charge_mw[0])
        if not battery.capacity_mwh.any():
            return _budget(hour, self._free_kw(hour, coefficients))

        def solved(battery: VirtualBattery) -> tuple[Limits, Solution]:
            limits = make_limits(replace(battery, regulation_mw=regulation_mw), 0.0, 1.0)
            return limits, solve(limits, coefficients, settings.solver_limit_s)

        regulation_mw = battery.regulation_mw * (coefficients.regulation_usd_mw > 0)
        regulation_mw[0] = min(regulation_mw[0], most_mw)
        if regulation_mw.any() and coefficients.peaks and not self.cars.is_seen.all():
            # Regulating puts charging off. That earns a few dollars, and costs hundreds if a crowd comes.
            regulation_mw[1:] = 0
            crowded = solved(self._battery(hour, energy_kwh, _CROWD_WEIGHT))[1]
            pay_usd = crowded.x.regulation_mw[0] * coefficients.regulation_usd_mw[0]
            regulation_mw[0] = crowded.x.regulation_mw[0] * (
                pay_usd >= coefficients.peak_usd_mw @ crowded.peak_rises_mw
            )
        limits, solution = solved(battery)
        # The model sees only the ends of hours, but cars that leave within one cannot use all of it.
        room_mw = (coefficients.headroom_mw + solution.peak_rises_mw[:, None]).min(axis=0, initial=np.inf)
        owed_mwh = self._owed_mwh(hour, energy_kwh, np.arange(1, DAY_HOURS) + _WITHIN_H)
        floor_mwh = np.append((owed_mwh - _WITHIN_H * room_mw[1:].clip(0)).max(axis=0), 0)
        if (floor_mwh > solution.x.stored_mwh + _NOTICEABLE_MW).any():
            limits, solution = solved(
                battery := replace(battery, floor_mwh=np.maximum(battery.floor_mwh, floor_mwh))
            )
        whole_mw = float(offer_mw(solution.x.regulation_mw[0], settings))
        if whole_mw < solution.x.regulation_mw[0] - _NOTICEABLE_MW:
            regulation_mw[0] = whole_mw
            limits, solution = solved(battery)
        charge_mw = float(solution.x.charge_mw[0])
        bid = _budget(hour, self._free_kw(hour, coefficients, solution.peak_rises_mw), charge_mw)
        # Cars that come unannounced may have whatever costs no more, unless a later hour is cheaper.
        if whole_mw or charge_mw < min(battery.charge_mw[0], battery.capacity_mwh[0]) - _NOTICEABLE_MW:
            bid = replace(bid, site_limit_kw=round(1000 * (charge_mw + whole_mw), 6))
        return replace(bid, regulation_mw=whole_mw, yielded=limits.yielded)

    def charge_only(self, hour: int, energy_kwh: np.ndarray, coefficients: Coefficients) -> Bid:
        """The budget stays, at the peak that will be paid for in any case."""
        try:
            limits_kw = self.bid(hour, energy_kwh, coefficients, 0.0, 0.0).fallback_limits_kw
        except SolverError:
            limits_kw = self._free_kw(hour, coefficients)
        drawn_kwh = self._run_hour(energy_kwh, bid := _budget(hour, limits_kw), Signal(0, 0))[0].drawn_kwh
        return replace(bid, status="charge_only", energy_mw=float(drawn_kwh[self.cars.is_seen].sum()) / 1000)

    def due_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        due_kwh, end_h = self._plainly(self.cars)[-1].energy_kwh, self.hours.stop
        by_midnight_kwh = np.minimum(due_kwh, self._floors_kwh(end_h))
        return as_measured(np.where(self.cars.left_h > end_h, by_midnight_kwh, due_kwh), self, outcomes)

    def steps_kwh(self, outcomes: Sequence[Outcome]) -> dict[str, np.ndarray]:
        """Beside what was drawn and planned are the same stays charged at once, and at the last moment."""
        cars, eta = carry_in(self.cars, self.day, {}, self.settings.efficiency), self.settings.efficiency
        if self.meters and len(outcomes) == len(self.hours):
            # Plain charging would not have sold a car more than it proved to take.
            taken_kwh = np.maximum(self.final_kwh(outcomes), self.due_kwh(outcomes)).clip(max=cars.wanted_kwh)
            cars = replace(
                cars, wanted_kwh=np.where(cars.left_h > self.hours.stop, cars.wanted_kwh, taken_kwh)
            )
        plain, edges_h = self._plainly(cars), np.arange(len(outcomes) * STEPS + 1) / STEPS
        got_kwh = ((plain[-1].energy_kwh - cars.arrival_kwh) / eta)[:, None]
        latest_kwh = (got_kwh - cars.charge_kw[:, None] * (cars.left_h[:, None] - edges_h).clip(0)).clip(0)
        return {
            "cars_kw": np.ravel([each.steps_kwh for each in outcomes]),
            "plain_kw": np.ravel([each.steps_kwh for each in plain[: len(outcomes)]]),
            "latest_kw": np.diff(latest_kwh.sum(axis=0)),
            "planned_kw": np.ravel([each.planned_kwh for each in outcomes]),
        }

    def _free_kw(
        self, hour: int, coefficients: Coefficients, rises_mw: np.ndarray | float = 0.0
    ) -> tuple[float | None, ...]:
        """Return the most that adds nothing to the demand charges, in each hour; None if that is anything."""
        limit_kw = self.settings_at(hour).import_limit_kw or np.inf
        free_kw = (1000 * (coefficients.headroom_mw.T + rises_mw)).min(axis=1, initial=limit_kw).clip(0)
        return tuple(round(float(kw), 6) if kw < np.inf else None for kw in free_kw)

    def _battery(self, hour: int, energy_kwh: np.ndarray, unseen_weight: float) -> VirtualBattery:
        """Return the next 24 hours as a battery that starts empty, and holds what has been drawn since."""
        cars, weights = self.cars, np.where(self.cars.is_seen, 1.0, unseen_weight)
        if caution := self.caution:
            uptake = caution.uptake.clip(_LEAST_UPTAKE)
            cars = replace(cars, charge_kw=cars.charge_kw * uptake, left_h=cars.left_h - caution.spare_h / 2)
        shares = _shares(cars, (cars.wanted_kwh - energy_kwh) / self.settings.efficiency, hour)
        shares.regulation_mw[:, 0] *= cars.is_seen
        return _within_site(shares.map(lambda each: weights @ each), self.settings_at(hour))

    def _owed_mwh(self, hour: int, energy_kwh: np.ndarray, later_h: np.ndarray) -> np.ndarray:
        """Return what the cars must have drawn by these times after the start of `hour`."""
        cars = self.cars
        left_kwh = cars.charge_kw * (
            cars.left_h - np.maximum(cars.arrival_h, hour + later_h[..., None])
        ).clip(0)
        in_reach_kwh = cars.charge_kw * (cars.left_h - np.maximum(cars.arrival_h, hour)).clip(0)
        needed_kwh = np.minimum((cars.wanted_kwh - energy_kwh) / self.settings.efficiency, in_reach_kwh)
        return (needed_kwh - left_kwh).clip(0) @ np.where(cars.is_seen, 1.0, _UNSEEN_WEIGHT) / 1000

    def _floors_kwh(self, end_h: float) -> np.ndarray:
        cars = self.cars
        later_kwh = self.settings.efficiency * cars.charge_kw * (cars.departure_h - end_h).clip(0)
        return np.maximum(cars.wanted_kwh - later_kwh, cars.arrival_kwh)

    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> Outcome:
        signal, meters = cleared_signal(signal, bid), self.meters
        done, load_kwh = self._run_hour(energy_kwh, bid, signal)
        outcome = hour_outcome(self, bid, signal, energy_kwh, done, self._floors_kwh(bid.hour + 1))
        planned_kwh = np.maximum(load_kwh, (bid.site_limit_kw or 0.0) / STEPS)
        outcome = replace(outcome, steps_kwh=load_kwh, planned_kwh=planned_kwh)
        if not meters:
            return outcome
        total_kwh = outcome.metered_mwh * 1000
        read_kwh, step_h = meters.between_kwh(bid.hour + np.arange(STEPS + 1) / STEPS) or (load_kwh, np.inf)
        if step_h > _COARSEST_READING_H:  # such a meter gives the hour's total, and says nothing of its peak
            read_kwh = load_kwh * np.clip(total_kwh / max(load_kwh.sum(), 1e-9), 0, 1)
        return replace(
            outcome, steps_kwh=read_kwh + (total_kwh - read_kwh.sum()) / STEPS, read_every_h=step_h
        )

    def _run_hour(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> tuple[CarHour, np.ndarray]:
        cars, eta, hour = self.cars, self.settings.efficiency, bid.hour
        needed_kwh = (cars.wanted_kwh - energy_kwh).clip(0) / eta
        is_busy = (cars.presence_in(hour) > 0) & (needed_kwh > 1e-9)
        stays = np.array([needed_kwh, cars.arrival_h, cars.left_h, cars.departure_h, cars.charge_kw])[
            :, is_busy
        ]
        settings, is_regulating = self.settings_at(hour), bid.regulation_mw > 0
        drawn_kwh, (nothing, most_kw) = np.zeros(len(cars)), (np.zeros(len(cars)), cars.charge_kw * is_busy)
        drawn_kwh[is_busy], load_kwh, performed_kw, response_kw = share_hour(
            stays.tobytes(),
            hour,
            bid.energy_mw * 1000 if is_regulating else bid.site_limit_kw,
            bid.regulation_mw * 1000,
            (signal.up, signal.down) if is_regulating else (0, 0),
            signal.samples.tobytes() if is_regulating and signal.samples is not None else None,
            settings.least_power_kw,
            settings.import_limit_kw,
        )
        is_controlled = np.full(len(cars), bid.site_limit_kw is not None)
        energy_kwh = energy_kwh + eta * drawn_kwh
        return CarHour(
            energy_kwh, drawn_kwh, nothing, most_kw, nothing, performed_kw, is_controlled, response_kw
        ), load_kwh


def _budget(hour: int, limits_kw: tuple[float | None, ...], charge_mw: float = 0.0) -> Bid:
    return Bid(hour, "bid", charge_mw, site_limit_kw=limits_kw[0], fallback_limits_kw=limits_kw)


def _shares(cars: Cars, needed_kwh: np.ndarray, hour: int) -> VirtualBattery:
    """By an hour's end a car has drawn at most what it could, and at least what cannot wait."""
    ends_h = hour + 1 + np.arange(DAY_HOURS)
    hours_in = (
        np.minimum(cars.left_h[:, None], ends_h) - np.maximum(cars.arrival_h[:, None], ends_h - 1)
    ).clip(0)
    needed_mwh = needed_kwh.clip(0)[:, None] / 1000
    hourly_mwh = np.minimum(cars.charge_kw[:, None] * hours_in / 1000, needed_mwh)
    most_mwh = np.minimum(hourly_mwh.cumsum(axis=1), needed_mwh)
    later_mwh = hourly_mwh.sum(axis=1, keepdims=True) - hourly_mwh.cumsum(axis=1)
    least_mwh = (most_mwh[:, -1:] - later_mwh).clip(0)
    nothing = np.zeros_like(most_mwh)
    swing_mw = hourly_mwh * (hours_in > 1 - 1e-9) / 2
    return VirtualBattery(hourly_mwh, nothing, swing_mw, most_mwh, nothing, nothing, nothing, least_mwh)


def _within_site(battery: VirtualBattery, settings: SiteSettings) -> VirtualBattery:
    battery = within_site(battery, settings)
    return replace(
        battery, regulation_mw=offer_mw(np.minimum(battery.regulation_mw, battery.charge_mw / 2), settings)
    )
