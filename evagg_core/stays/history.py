"""A site's stays over time, from its log or its reports, and what they say of the days to come."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, replace
from datetime import date, datetime
from functools import cache, cached_property, lru_cache, partial
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, DAY_HOURS, calendar_days, local_day, local_time
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import Cars
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.forecast import MEMORY_DAYS, Basis, PastStays, StayForecast, forecast_stay

MEMORY = MEMORY_DAYS * DAY
RECENT = 42 * DAY  # how far back a day may stand for those to come
_MEDIAN_OF = 15 * DAY
_LEAST_REPORTED_DAYS = 3
_KEPT_FORECASTS = 3000  # at some 35 kB each


@dataclass(eq=False)
class History:
    """Stays timed in hours since 1970. No question about a day is answered from a later one."""

    stays: Cars
    settings: SiteSettings
    zone: str
    is_reported: bool = False
    _days: dict[date, Cars] = field(default_factory=dict)
    _fleets: dict[tuple[Cars, object], Fleet] = field(default_factory=dict)  # for the days that are expected

    def __post_init__(self) -> None:
        self.stays = stays = self.stays[np.argsort(self.stays.left_h, kind="stable")]
        self._needed_kwh = (stays.wanted_kwh - stays.came_kwh).clip(0) / self.settings.efficiency
        self._energy_kwh, self._short_chance = self._needed_kwh.copy(), np.zeros(len(stays))

    def on(self, day: date) -> Cars:
        """Return the stays that touch `day`, timed from its midnight. Each uncertain one has its forecast."""
        stays, start_h, end_h = self.stays, _epoch_h(day), _epoch_h(day + DAY)
        is_there = (stays.arrival_h < end_h) & ((stays.arrival_h >= start_h) | (stays.left_h > start_h))
        own = np.flatnonzero(is_there)
        return self._with_wishes(self._with_forecasts(own[self._by_name(own)])).later_by(-start_h)

    def note_ended(self, left_h: np.ndarray, names: np.ndarray, lacking_kwh: np.ndarray) -> None:
        """Record stays that left this far short. No charger learns their need, so it is estimated."""
        stays = self.stays
        for end_h, name, kwh in sorted(zip(left_h, names, lacking_kwh, strict=True)):
            near = np.arange(*np.searchsorted(stays.left_h, [end_h - 1e-3, end_h + 1e-3]))
            for at in near[(stays.vehicle_id[near] == name) & ~stays.is_sure[near]].tolist():
                reach_kwh = stays.charge_kw[at] * (stays.left_h[at] - stays.arrival_h[at])
                taken_kwh = min(self._needed_kwh[at], reach_kwh) - kwh
                forecast = self._forecast(at).ended_after(end_h - stays.arrival_h[at])
                if not self.is_reported:  # the gateway has done this for the stays that it reports
                    kwh = forecast.lacking_kwh(taken_kwh, reach_kwh - taken_kwh)
                    self._energy_kwh[at] = taken_kwh + kwh
                self._short_chance[at] = forecast.short_chance(taken_kwh, kwh)

    def days(self, first: date, last: date) -> dict[date, Cars]:
        """Return these days, each with the stays that ended on it; nothing, until a few have been reported.

        The stays are as they were seen, and one that had begun earlier is moved to begin on its day.
        """
        is_working = self.settings.is_working_day
        days = {past: self._ended_on(past) for past in calendar_days(max(first, self._first_day), last)}
        # A working day with no stay says more about the reporting than about the cars.
        days = {past: cars for past, cars in days.items() if len(cars) or not is_working(past)}
        return {} if self.is_reported and sum(map(is_working, days)) < _LEAST_REPORTED_DAYS else days

    def expected(self, day: date, as_expected: Callable[[Cars], Cars]) -> Fleet | None:
        """Return the median of recent days of this one's kind, working or not, as a control expects it."""
        is_working = self.settings.is_working_day
        # The day before is not over when a plan is made.
        days = self.days(day - _MEDIAN_OF, day - 2 * DAY)
        if not (alike := [cars for past, cars in days.items() if is_working(past) == is_working(day)]):
            return None
        key = sorted(alike, key=len)[len(alike) // 2], as_expected
        if key not in self._fleets:
            self._fleets = dict(list(self._fleets.items())[-3:]) | {key: self._make_fleet(*key)}
        return self._fleets[key]

    def forget(self, before: date) -> None:
        """Free the days before this one. They are made again if they are needed."""
        self._days = {day: cars for day, cars in self._days.items() if day >= before}

    def short_chances(self, first: date, last: date) -> np.ndarray:
        """Return the chance that each uncertain stay was short, of those that ended on these days."""
        own = slice(*np.searchsorted(self.stays.left_h, [_epoch_h(first), _epoch_h(last + DAY)], "right"))
        return self._short_chance[own][~self.stays.is_sure[own]]

    def fingerprint(self, day: date) -> Hashable:
        """Return a name for all that is known of the stays that ended by the end of `day`."""
        own = slice(self.stays.left_h.searchsorted(_epoch_h(day + DAY), "right"))
        return tuple(each[own].sum() for each in (self._hashes, self._energy_kwh, self._short_chance))

    @cached_property
    def _hashes(self) -> np.ndarray:
        columns = {field.name: getattr(self.stays, field.name) for field in fields(Cars)}
        return pd.util.hash_pandas_object(pd.DataFrame(columns).drop(columns="forecast")).to_numpy()

    @cached_property
    def _first_day(self) -> date:
        return _day_of(self.stays.arrival_h.min()) if len(self.stays) else date.max

    @cached_property
    def _clock_h(self) -> np.ndarray:
        times = pd.to_datetime(self.stays.arrival_h * 3600, unit="s", utc=True).tz_convert(self.zone)
        return np.asarray(times.hour + times.minute / 60)

    @cached_property
    def _seen(self) -> PastStays:
        stays = self.stays
        stay_h, declared_h = stays.left_h - stays.arrival_h, stays.declared_h - stays.arrival_h
        columns = stays.driver_id, self._clock_h, stay_h, self._energy_kwh, self._short_chance, declared_h
        return PastStays(*columns, stays.charge_kw)

    @cached_property
    def _forecast(self) -> Callable[[int], StayForecast]:
        """Makes a stay's forecast. It must not refer to the history: a cycle through an array is a leak."""
        # A number for each card is far quicker to look for.
        numbers = pd.factorize(np.append(np.array([""], object), self.stays.driver_id))[0][1:]
        seen = self._seen._replace(driver_id=numbers.astype(np.int32))
        return lru_cache(_KEPT_FORECASTS)(partial(_forecast_at_plug_in, self.stays, seen, self.settings))

    @cached_property
    def _wish(self) -> Callable[[int], tuple[float, float, Basis]]:
        return cache(partial(_wish_at_plug_in, self._forecast, self.settings.service_level))

    def past(self, day: date) -> PastStays:
        """Return the stays that ended before `day` began."""
        return _ended_before(day, self.stays, self._seen)

    def _by_name(self, own: np.ndarray) -> np.ndarray:
        return np.argsort(self.stays.vehicle_id[own], kind="stable")

    def _ended_on(self, day: date) -> Cars:
        if day not in self._days:
            own = np.arange(
                *np.searchsorted(self.stays.left_h, [_epoch_h(day), _epoch_h(day + DAY)], "right")
            )
            own = own[self._by_name(own)]
            cars = self._with_forecasts(own).later_by(-_epoch_h(day))
            seen_kwh = np.where(
                cars.is_sure, cars.wanted_kwh, self.settings.efficiency * self._energy_kwh[own]
            )
            cars = replace(
                cars, wanted_kwh=seen_kwh, capacity_kwh=np.where(cars.is_sure, cars.capacity_kwh, seen_kwh)
            )
            self._days[day] = cars.later_by(-DAY_HOURS * np.floor(cars.arrival_h / DAY_HOURS).clip(max=0))
        return self._days[day]

    def _make_fleet(self, day: Cars, as_expected: Callable[[Cars], Cars]) -> Fleet:
        cars = as_expected(self._with_wishes(day))
        pct_kwh = 100 / cars.capacity_kwh.clip(1e-9)
        rows = {
            "vehicle_id": [f"expected {n}" for n in range(len(cars))]
            if self.is_reported
            else cars.vehicle_id,
            "arrival_hour": cars.arrival_h,
            "departure_hour": cars.left_h,
            "arrival_soc_pct": cars.arrival_kwh * pct_kwh,
            "departure_soc_pct": cars.wanted_kwh * pct_kwh,
            "floor_soc_pct": cars.floor_kwh * pct_kwh,
            "capacity_kwh": cars.capacity_kwh,
            "power_kw": cars.charge_kw,
            "discharge_kw": cars.discharge_kw,
            "charger_id": np.where(cars.charger_id == "", np.array(None), cars.charger_id),
        }
        return Fleet(pd.DataFrame(rows).assign(incentive_usd=0.0, departure_minute=0.0))

    def _with_forecasts(self, own: np.ndarray) -> Cars:
        cars = self.stays[own]
        cars.forecast[~cars.is_sure] = [partial(self._forecast, at) for at in own[~cars.is_sure].tolist()]
        return cars

    def _with_wishes(self, cars: Cars) -> Cars:
        """Return a log's stays with what a charger would have planned on. A reported stay has that."""
        cars, own = cars[np.arange(len(cars))], np.flatnonzero(cars.forecast)
        if self.is_reported or not len(own):
            return cars
        # Each forecast's one argument is the place of its stay, by which its wish is kept.
        wishes = [self._wish(*make.args) for make in cars.forecast[own]]
        stay_h, energy_kwh, basis = map(np.array, zip(*wishes, strict=True))
        # A declared energy is promised by the declared time, and must begin by the forecast's too.
        promised_kwh, arrival_h = np.fmax(cars.declared_kwh[own], energy_kwh), cars.arrival_h[own]
        stay_h += (promised_kwh - energy_kwh) / cars.charge_kw[own]
        cars.departure_h[own] = arrival_h + np.fmin(cars.declared_h[own] - arrival_h, stay_h)
        cars.basis[own] = basis
        cars.planned_kwh[own] = self.settings.efficiency * promised_kwh
        return cars


def _ended_before(day: date, stays: Cars, seen: PastStays) -> PastStays:
    own = slice(*stays.left_h.searchsorted([_epoch_h(day - MEMORY), _epoch_h(day)], "right"))
    return PastStays(*(column[own] for column in seen))


def _forecast_at_plug_in(stays: Cars, seen: PastStays, settings: SiteSettings, at: int) -> StayForecast:
    past = _ended_before(_day_of(stays.arrival_h[at]), stays, seen)
    default = settings.default_stay_hours, settings.default_energy_kwh
    declared = seen.declared_h[at], stays.declared_kwh[at]
    return forecast_stay(past, seen.driver_id[at], seen.clock_h[at], seen.most_kw[at], default, declared)


def _wish_at_plug_in(
    forecasts: Callable[[int], StayForecast], level: float, at: int
) -> tuple[float, float, Basis]:
    forecast = forecasts(at)
    return *forecast.wish(level), forecast.basis


def logged_stays(fleet: Fleet, settings: SiteSettings, zone: str, first: date, last: date) -> Cars:
    """Return a dated fleet's stays from `first` to `last`, and some before, in hours since 1970."""
    is_uncertain = fleet.is_recorded and settings.driver_input != "exact"
    # The row with which each row's session begins. Where each stay is taken as known, it is its own.
    first_rows = _first_rows(fleet) if is_uncertain else np.arange(len(fleet.rows))
    begun = np.unique(first_rows)
    # Outside its own dates a log repeats, but a stay must not be its own history.
    start, end = fleet.span
    since = max(first - MEMORY - RECENT, start if start <= first <= end else first - (end - start))
    days = fleet.rows["day"].iloc[begun]
    by_day, calendar = days.groupby(days).indices, calendar_days(since, last)
    own = [begun[by_day.get(fleet.log_day(day), [])] for day in calendar]
    rows = np.concatenate(own)
    cars = _whole_sessions(fleet, settings, first_rows, rows) if is_uncertain else fleet.steps[rows]
    clock = ZoneInfo(zone)
    midnights_h = [datetime.combine(day, datetime.min.time(), clock).timestamp() / 3600 for day in calendar]
    return cars.later_by(np.repeat(midnights_h, list(map(len, own))))


def end_of_log(fleet: Fleet, settings: SiteSettings, zone: str) -> Cars:
    """Return a log's last months, which a live site starts from."""
    if settings.driver_input == "exact":  # which no charger can know
        settings = settings.model_copy(update={"driver_input": "logged"})
    return logged_stays(fleet, settings, zone, fleet.span[1], fleet.span[1])


def _first_rows(fleet: Fleet) -> np.ndarray:
    """Return the row with which each row's session begins, as midnight splits a session into several."""
    vehicles = fleet.rows["vehicle_id"].factorize()[0]
    left_before_h = fleet.rows["departure_hour"].groupby(vehicles).shift()
    is_carried_on = (fleet.steps.arrival_h == 0) & (left_before_h == DAY_HOURS)
    return fleet.rows.index.to_series().mask(is_carried_on).groupby(vehicles).ffill().to_numpy(int)


def _whole_sessions(fleet: Fleet, settings: SiteSettings, first_rows: np.ndarray, rows: np.ndarray) -> Cars:
    """Return the sessions that begin at `rows`. Nothing is known of their batteries, as at a real charger."""
    parts = fleet.steps
    amounts = {"hours": parts.left_h - parts.arrival_h, "kwh": parts.wanted_kwh - parts.arrival_kwh}
    sums = pd.DataFrame(amounts).groupby(first_rows).sum().loc[rows]
    cars, gain_kwh, nothing = parts[rows], sums["kwh"].to_numpy().clip(0), np.zeros(len(rows))
    if settings.driver_input == "none":
        cars = replace(cars, declared_h=np.nan + nothing, declared_kwh=np.nan + nothing)
    empty = dict.fromkeys(["arrival_kwh", "came_kwh", "floor_kwh", "discharge_kw"], nothing)
    cars = replace(
        cars,
        **empty,
        left_h=cars.arrival_h + sums["hours"].to_numpy(),
        wanted_kwh=gain_kwh,
        capacity_kwh=gain_kwh,
    )
    return replace(cars, has_soc=nothing > 0, basis=np.array(["history"] * len(cars), dtype=object))


def _epoch_h(day: date) -> float:
    return local_time(day).timestamp() / 3600


def _day_of(epoch_h: float) -> date:
    return local_day(datetime.fromtimestamp(epoch_h * 3600, ZoneInfo("UTC")))
