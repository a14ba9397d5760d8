"""A tariff site's retail meter: its load so far, what more would cost, and each month's bill."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property, lru_cache, partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.bidding.peaks import PastDay, coming_peaks_kw
from evagg_core.clock import DAY, DAY_HOURS, HOUR, calendar_days, local_time
from evagg_core.day.config import SiteConfig
from evagg_core.day.records import DayRecords
from evagg_core.fleet.budget_lot import HORIZON_HOURS, STEPS, BudgetLot, steps_kwh
from evagg_core.fleet.lot import Lot, Outcome
from evagg_core.forecast.building import forecast_building
from evagg_core.store import Store
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.retail import BILLS, BUILDING_LOADS, LOADS
from evagg_core.store.tables.setup import CONFIGS, LIVE
from evagg_core.tariff import Load, Prices, Tariff, monthly_bills
from evagg_core.text import digest

_RECENT = 28 * DAY
_HOURS_BEFORE, _HOURS_AFTER = 25, 50  # of a day's midnight: its eve, and the horizon of its last bid
_LOADS = ["cars_kw", "plain_kw", "latest_kw", "planned_kw", "building_kw"]


@dataclass(frozen=True)
class Retail:
    """What a decision knows of the meter. Arrays are by hour, from the first that it decides."""

    energy_usd_kwh: np.ndarray
    demand_usd_kw: np.ndarray  # by demand charge
    headroom_kw: np.ndarray  # (charge, hour): what the cars can draw and add nothing; infinite if uncovered


def step_of(tariff: Tariff) -> timedelta:
    """Return how finely to keep a load, so that it adds up to the tariff's demand windows."""
    return tariff.window if tariff.window_minutes in (10, 15, 20, 30, 60) else HOUR / STEPS


class Billing:
    def __init__(self, store: Store, config: SiteConfig, first: date, last: date) -> None:
        assert config.tariff
        self._config, self._tariff, self._step = config, config.tariff, step_of(config.tariff)
        self._store, self._per_hour = store, HOUR // self._step
        self._read = partial(store.read, run=config.run, site=config.site)
        self._since, self._last = min(first.replace(day=1), first - _RECENT) - 2 * DAY, last
        self._building = self._read(BUILDING_LOADS, None, local_time(last + 3 * DAY)).set_index("time_utc")
        self._month_so_far = lru_cache(maxsize=2)(self._settled)

    @cached_property
    def _days(self) -> dict[Any, pd.DataFrame]:
        rows = self._read(LOADS, self._since, self._last + DAY).set_index("time_utc")
        days = rows[_LOADS].groupby(rows["operating_day"].to_numpy())
        return {day: self._regridded(own) for day, own in days}

    @cached_property
    def _shadow_days(self) -> set[date]:
        """The live days whose cars came from the fleet file alone."""
        days = self._read(DAYS, self._since, columns=["operating_day"], cars_basis=["modelled", "logged"])
        metered = self._read(LOADS, self._since, columns=["operating_day"], energy_basis="meter")
        return (
            set(days["operating_day"]) - set(metered["operating_day"]) if self._config.run == LIVE else set()
        )

    @cached_property
    def _rates(self) -> dict[date, Tariff]:
        """Each planned day's own rate."""
        plans = self._read(PLANS, self._since, columns=["operating_day", "config_id"])
        configs = self._store.read(CONFIGS, config_id=list(plans["config_id"].unique())).dropna(
            subset="tariff"
        )
        rates = {row.config_id: Tariff.from_json(row.tariff) for row in configs.itertuples()}
        return {day: rates[name] for day, name in plans.itertuples(index=False) if name in rates}

    @cached_property
    def _bills(self) -> dict[str, dict[Any, Any]]:
        return {row["month"]: row for row in self._read(BILLS).to_dict("records")}

    def take_over(self, earlier: "Billing") -> None:
        """Carry on from the days that were billed on another rate, and are not yet stored."""
        self._days |= {day: self._regridded(load) for day, load in earlier._days.items()}
        self._bills, self._rates, self._shadow_days = earlier._bills, earlier._rates, earlier._shadow_days

    def retail(self, day: date, hour: int, moment: datetime, drawn_kwh: np.ndarray) -> Retail:
        """`drawn_kwh` has the cars' steps up to `hour`, from the eve's midnight or from some later hour."""
        prices, months, paid_kw = self._month_so_far(day)
        start = local_time(day) - _HOURS_BEFORE * HOUR
        building_kw, spread_kw = self._building_kw(start, _HOURS_BEFORE + _HOURS_AFTER, moment)
        now = _HOURS_BEFORE + hour
        cars_kw = self._mean_kw(drawn_kwh)
        past = slice(now - len(cars_kw) // self._per_hour, now)
        past_kw = self._highest(cars_kw + building_kw[past.start * self._per_hour : now * self._per_hour])
        past_kw *= months[past] == months[now]
        ahead = slice(now, now + HORIZON_HOURS)
        other_kw = self._highest(building_kw + spread_kw)[ahead]
        charges = [c for c in prices.demand if c.is_covered[ahead].any() and c.usd_kw > 0]
        headrooms_kw = [
            np.where(
                c.is_covered[ahead], max([paid_kw[c.name], *past_kw[c.is_covered[past]]]) - other_kw, np.inf
            )
            for c in charges
        ]
        demand_usd_kw = np.array([c.usd_kw for c in charges])
        return Retail(
            prices.energy_usd_kwh[ahead], demand_usd_kw, np.reshape(headrooms_kw, (-1, HORIZON_HOURS))
        )

    def inputs_id(self, day: date, now: datetime) -> str:
        if self._building.empty:
            return digest(b"")
        rows = self._building[local_time(day) : local_time(day + DAY) - self._step]
        return digest(rows["power_kw"][rows["known_at"] <= now].to_numpy().tobytes())

    def record(
        self, records: DayRecords, lot: Lot, outcomes: Sequence[Outcome], now: datetime, is_shadow: bool
    ) -> float:
        """Add a day's load so far, and its month's bill. Return what the day added to the saving."""
        day = records.day
        assert isinstance(lot, BudgetLot)
        if not (hours := len(outcomes)):
            return 0.0
        starts = self._starts(local_time(day), hours)
        plain_kwh, latest_kwh = (kwh[: hours * STEPS] for kwh in lot.yardsticks_kwh(outcomes))
        planned_kwh = np.concatenate([np.asarray(outcome.planned_kwh) for outcome in outcomes])
        columns = [*map(self._mean_kw, (steps_kwh(outcomes), plain_kwh, latest_kwh, planned_kwh))]
        self._rates[day] = self._tariff
        (self._shadow_days.add if is_shadow else self._shadow_days.discard)(day)
        columns.append(self._building_kw(local_time(day), hours, now)[0])
        self._days[day] = load = pd.DataFrame(dict(zip(_LOADS, columns, strict=True)), starts)
        is_assumed = ~starts.isin(self._building.index) & bool(len(self._building))
        is_metered = np.repeat(
            [each.is_metered and each.read_every_h < 1.1 * self._step / HOUR for each in outcomes],
            self._per_hour,
        )
        records.loads(load, is_assumed, is_metered)

        def saved_usd(bills: list[dict[str, Any]]) -> float:
            return sum(bill["plain_bill_usd"] - bill["bill_usd"] for bill in bills)

        months = list(dict.fromkeys(self._months(starts)))
        before, bills = (
            [b for month in months for b in self._bill(month, until)] for until in (day - DAY, day)
        )
        # When an earlier day is settled again, the month's bill still runs to the latest.
        latest = max(self._days)
        for bill in bills if latest == day else [b for month in months for b in self._bill(month, latest)]:
            self._bills[bill["month"]] = bill
            records.bill(bill)
        return saved_usd(bills) - saved_usd(before)

    def _bill(self, month: str, last: date) -> list[dict[str, Any]]:
        """Return the month's bill with evagg and without, as it stood when `last` ended; if it had begun.

        If the rate was changed, each run of days adds to the bill what its own rate makes of them.
        """
        if self._load(month, last).empty:
            return []
        days = [day for day in sorted(self._days) if day <= last and f"{day:%Y-%m}" >= month] or [last]
        bill = pd.Series()
        for rate, run in groupby(days, lambda day: self._rates.get(day, self._tariff)):
            own = list(run)
            before = self._priced(rate, month, own[0] - DAY) if len(bill) else 0
            bill = (self._priced(rate, month, own[-1]) - before).add(bill, fill_value=0)
        return [{"month": month} | {n: round(v, 2) if n.endswith("usd") else v for n, v in bill.items()}]

    def _priced(self, rate: Tariff, month: str, last: date) -> pd.Series:
        if (load := self._load(month, last)).empty:
            return pd.Series(0.0, [column.name for column in BILLS.columns[3:]])
        bills = []
        for column, peak in (("cars_kw", "peak_kw"), ("plain_kw", "plain_peak_kw")):
            earlier_kw = {name: bill[peak] for name, bill in self._bills.items() if name < month}
            total = Load(load[column] + load["building_kw"], self._step)
            bills.append(monthly_bills(rate, total, earlier_kw).set_index("month").iloc[0])
        return pd.concat([bills[0], bills[1][["peak_kw", "bill_usd", "demand_usd"]].add_prefix("plain_")])

    def _settled(self, day: date) -> tuple[Prices, np.ndarray, dict[str, float]]:
        """Return prices around a day, each hour's month, and the demand that each charge will bill anyway.

        This rests on the days up to the one before the eve, which are over for all of the day's decisions.
        """
        starts = pd.date_range(
            local_time(day) - _HOURS_BEFORE * HOUR, periods=_HOURS_BEFORE + _HOURS_AFTER, freq="h"
        )
        month, is_working = f"{day:%Y-%m}", self._config.settings.is_working_day
        recent = {
            past: load for past, load in self._real_days(day - 2 * DAY).items() if day - _RECENT <= past
        }
        totals_kw = [_believed_kw(load) for load in recent.values()]
        usual_kw = np.concatenate([[0], *totals_kw])
        prices = self._tariff.prices(starts, month_kwh=usual_kw.mean() * 730, peak_kw=usual_kw.max())
        # The eve's month may be the last one, whose bill was not complete when this day was planned.
        peaks_kw = {
            name: bill["peak_kw"] for name, bill in self._bills.items() if name < f"{day - 2 * DAY:%Y-%m}"
        }
        if len(last := self._load(earlier := f"{day - 2 * DAY:%Y-%m}", day - 2 * DAY)):
            peaks_kw[earlier] = _believed_kw(last).max()
        so_far = last if earlier == month else last[:0]
        so_far_kw = _believed_kw(so_far)
        covered = (
            {c.name: c.is_covered for c in self._tariff.prices(so_far.index).demand} if len(so_far) else {}
        )
        paid_kw = {
            charge.name: max(
                so_far_kw[covered.get(charge.name, slice(0))].max(initial=0),
                self._tariff.ratchet_kw(month, peaks_kw) * charge.is_ratcheted,
            )
            for charge in prices.demand
        }
        if left := [d for d in calendar_days(day, day + 31 * DAY) if d.month == day.month and is_working(d)]:
            windows = self._starts(local_time(left[0]), DAY_HOURS)
            working = self._tariff.prices(windows, month_kwh=usual_kw.mean() * 730, peak_kw=usual_kw.max())
            past = [
                PastDay(*load[list(PastDay._fields)].to_numpy().T)
                for each, load in recent.items()
                if is_working(each) and len(load) == len(windows)
            ]
            names, limit_s = [charge.name for charge in working.demand], self._config.settings.solver_limit_s
            least_kw = np.array([paid_kw.get(name, 0.0) for name in names])
            paid_kw |= zip(names, coming_peaks_kw(past, len(left), working, least_kw, limit_s), strict=True)
        return prices, self._months(starts), paid_kw

    def _building_kw(self, start: datetime, hours: int, moment: datetime) -> tuple[np.ndarray, np.ndarray]:
        if self._building.empty:
            return np.zeros(hours * self._per_hour), np.zeros(hours * self._per_hour)
        known_kw = self._building["power_kw"][self._building["known_at"] <= moment]
        return forecast_building(known_kw[: start + hours * HOUR], self._starts(start, hours))

    def _load(self, month: str, last: date) -> pd.DataFrame:
        near = [
            own
            for day, own in self._real_days(last).items()
            if month in (f"{day:%Y-%m}", f"{day - DAY:%Y-%m}")
        ]
        load = pd.concat(near) if near else pd.DataFrame(columns=_LOADS, index=pd.DatetimeIndex([], tz="UTC"))
        return load[self._months(load.index) == month]

    def _real_days(self, last: date) -> dict[date, pd.DataFrame]:
        """Return the days up to `last`. Once a site has reported real cars, modelled ones are left out."""
        days = {day: load for day, load in sorted(self._days.items()) if day <= last}
        if days.keys() <= self._shadow_days:
            return days
        no_cars = dict.fromkeys(_LOADS[:-1], 0.0)
        return days | {day: days[day].assign(**no_cars) for day in self._shadow_days & days.keys()}

    def _regridded(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A change of tariff may have changed the window."""
        if len(rows) < 2 or rows.index[1] - rows.index[0] == self._step:
            return rows
        return rows.resample(self._step).mean().ffill()

    def _starts(self, start: datetime, hours: int) -> pd.DatetimeIndex:
        return pd.date_range(start, periods=hours * self._per_hour, freq=self._step)

    def _months(self, starts: pd.DatetimeIndex) -> np.ndarray:
        walls = starts.tz_convert(self._tariff.zone).tz_localize(None)
        return walls.to_numpy().astype("datetime64[M]").astype(str)

    def _mean_kw(self, steps: np.ndarray) -> np.ndarray:
        return steps.reshape(-1, STEPS // self._per_hour).sum(axis=1) * self._per_hour

    def _highest(self, power_kw: np.ndarray) -> np.ndarray:
        return power_kw.reshape(-1, self._per_hour).max(axis=1)


def _believed_kw(load: pd.DataFrame) -> np.ndarray:
    """Return the meter's load as a budget counts it: no reading of the cars lifts it above the plan."""
    return np.minimum(load["cars_kw"], load["planned_kw"]).to_numpy() + load["building_kw"].to_numpy()
