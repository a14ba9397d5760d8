"""A fleet: how each vehicle behaves at each incentive, or on each day of a charging log."""

import hashlib
from collections.abc import Mapping
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from evagg_core.clock import DAY_HOURS
from evagg_core.stays.cars import Cars

REQUIRED_COLUMNS = (
    "vehicle_id",
    "incentive_usd",
    "arrival_hour",
    "departure_hour",
    "arrival_soc_pct",
    "departure_soc_pct",
    "capacity_kwh",
    "power_kw",
)
LOG_COLUMNS = ("driver_id", "declared_stay_hours", "declared_kwh", "assumed_power_kw")
OPTIONAL_COLUMNS = (
    "discharge_kw",
    "floor_soc_pct",
    "arrival_minute",
    "departure_minute",
    "day",
    *LOG_COLUMNS,
    "charger_id",
)
NAME_COLUMNS = ("vehicle_id", "driver_id", "charger_id")
DEFAULT_FLOOR_SOC_PCT = 20.0

_NUMBER_COLUMNS = {*REQUIRED_COLUMNS, *OPTIONAL_COLUMNS} - {"day", *NAME_COLUMNS}
_SAME_HOUR_STAY_H = 1 / 3  # the mean gap between two moments drawn in one hour
_ROWS_AT_ONCE = 5000  # as objects, a large log's rows would take 100 MB


class Fleet:
    """The rows of a fleet file, and the cars that they stand for at each incentive or on each day."""

    def __init__(self, rows: pd.DataFrame) -> None:
        """`rows` has the columns of a fleet file; optional ones may be absent or blank."""
        rows = rows.reindex(columns=[*REQUIRED_COLUMNS, *OPTIONAL_COLUMNS])
        numbers = {name: rows[name].astype(float) for name in _NUMBER_COLUMNS if rows[name].dtype != float}
        rows = rows.assign(**numbers).sort_values(["day", "vehicle_id", "incentive_usd"], ignore_index=True)
        self.rows, self._days = rows, dict[date, Fleet]()
        self._moved: dict[tuple[tuple[Fleet, float], ...], Fleet] = {((self, 0.0),): self}
        self.is_log = bool(rows["day"].notna().any())
        self.steps = to_cars(rows)
        self.step_usd = rows["incentive_usd"].to_numpy()
        # Each step holds until the same vehicle's next one.
        is_followed = (rows["vehicle_id"] == rows["vehicle_id"].shift(-1)).to_numpy() & (not self.is_log)
        is_followed &= np.roll(self.step_usd, -1) > self.step_usd  # or else it is the car's next stay
        self.next_step_usd = np.where(is_followed, np.roll(self.step_usd, -1), np.inf)

    @cached_property
    def fleet_id(self) -> str:
        # Stores hold this id, so the text must stay the same. As objects, numbers are spelt faster.
        unused = [name for name in (*LOG_COLUMNS, "charger_id") if self.rows[name].isna().all()]
        rows, hashed = self.rows.drop(columns=unused), hashlib.sha256()
        for first in range(0, max(1, len(rows)), _ROWS_AT_ONCE):
            some = rows[first : first + _ROWS_AT_ONCE].astype(object)
            hashed.update(some.to_csv(index=False, header=first == 0, lineterminator="\n").encode())
        return hashed.hexdigest()[:12]

    @cached_property
    def is_recorded(self) -> bool:
        """Whether its rows are a log's record of what happened, and not wishes that someone wrote down."""
        if not self.is_log:
            return False
        has_log_columns = self.rows[list(LOG_COLUMNS)].notna().any(axis=None)
        return bool(has_log_columns or self.rows["vehicle_id"].str.fullmatch(r"session\d{6,}").all())

    def at(self, incentive_usd: float) -> Cars:
        return self.steps[(self.step_usd <= incentive_usd) & (incentive_usd < self.next_step_usd)]

    def levels_usd(self, largest_usd: float) -> np.ndarray:
        """Return the only incentives that can be best: 0 and the thresholds."""
        return np.union1d([0.0], self.step_usd[self.step_usd <= largest_usd])

    def total_by_level(self, levels_usd: np.ndarray, per_step: np.ndarray) -> np.ndarray:
        """Sum rows of values, one for each step, over the steps in force at each incentive."""
        begins, ends = np.searchsorted(levels_usd, [self.step_usd, self.next_step_usd])
        changes = np.zeros((len(levels_usd) + 1, per_step.shape[1]))
        np.add.at(changes, begins, per_step)
        np.subtract.at(changes, ends, per_step)
        return changes.cumsum(axis=0)[:-1].round(10).clip(0)

    def on(self, day: date) -> "Fleet":
        """Return the fleet that comes on `day`. For a log, that is the day's own sessions."""
        if not self.is_log:
            return self
        day = self.log_day(day)
        if day not in self._days:
            self._days[day] = Fleet(self.rows.iloc[self._rows_by_day.get(day, [])].assign(day=None))
        return self._days[day]

    def on_market_day(self, midnights_h: Mapping[date, float], efficiency: float) -> "Fleet":
        """Return the whole stays that touch an Eastern day, given its hour at each of the site's midnights.

        One that began earlier came with no incentive, and has been charged plainly since.
        """
        parts = [(self.on(day), later_h) for day, later_h in midnights_h.items()]
        key = tuple((own, later_h) for own, later_h in parts if own._touches(later_h).any())
        if key not in self._moved:
            rows = [own._later_by(later_h, efficiency) for own, later_h in key]
            self._moved[key] = Fleet(pd.concat(rows or [self.rows[:0].assign(day=None)]))
        return self._moved[key]

    def _touches(self, later_h: float) -> np.ndarray:
        arrival_h, left_h = self.steps.arrival_h + later_h, self.steps.left_h + later_h
        return (arrival_h < DAY_HOURS) & (left_h > 0) & ((arrival_h >= 0) | (self.step_usd == 0))

    def _later_by(self, hours: float, efficiency: float) -> pd.DataFrame:
        cars = self.steps.later_by(hours)
        gained_pct = 100 * efficiency * cars.charge_kw * (-cars.arrival_h).clip(0) / cars.capacity_kwh
        first_pct, last_pct = self.rows["arrival_soc_pct"], self.rows["departure_soc_pct"]
        times = {"arrival_hour": cars.arrival_h, "departure_hour": cars.left_h}
        held_pct = first_pct + np.minimum(gained_pct, (last_pct - first_pct).clip(0))
        rows = self.rows.assign(**times, arrival_minute=0.0, departure_minute=0.0, arrival_soc_pct=held_pct)
        return rows[self._touches(hours)]

    def log_day(self, day: date) -> date:
        """Outside its own dates, a log repeats in whole weeks, so weekdays match."""
        first, last = self.span
        if first <= day <= last:
            return day
        weeks = max(1, ((last - first).days + 1) // 7)
        return first + timedelta(days=(day - first).days % (7 * weeks))

    @cached_property
    def _rows_by_day(self) -> dict[date, np.ndarray]:
        return self.rows.groupby("day").indices

    @cached_property
    def span(self) -> tuple[date, date]:
        return self.rows["day"].min(), self.rows["day"].max()


def shared_texts(column: pd.Series) -> np.ndarray:
    """Return its texts with "" for a blank, and one copy of each: a card comes back hundreds of times."""
    codes, texts = column.factorize()
    return np.array([*texts, ""], dtype=object)[codes]


def to_cars(rows: pd.DataFrame) -> Cars:
    def column(name: str, default: float | np.ndarray = np.nan) -> np.ndarray:
        values = rows[name].to_numpy(dtype=float)
        return np.where(np.isnan(values), default, values)

    arrival_h = column("arrival_hour") + column("arrival_minute", 0) / 60
    departure_h = column("departure_hour") + column("departure_minute", 0) / 60
    is_unspecified = np.isnan(column("departure_minute")) & (departure_h <= arrival_h)
    brief_h = np.minimum(arrival_h + _SAME_HOUR_STAY_H, np.floor(arrival_h) + 1)
    departure_h = np.where(is_unspecified, brief_h, departure_h)
    kwh_per_pct = column("capacity_kwh") / 100
    return Cars(
        vehicle_id=rows["vehicle_id"].to_numpy(dtype=object),
        arrival_h=arrival_h,
        departure_h=departure_h,
        left_h=departure_h,
        arrival_kwh=column("arrival_soc_pct") * kwh_per_pct,
        wanted_kwh=column("departure_soc_pct") * kwh_per_pct,
        capacity_kwh=column("capacity_kwh"),
        floor_kwh=column("floor_soc_pct", DEFAULT_FLOOR_SOC_PCT) * kwh_per_pct,
        charge_kw=column("power_kw"),
        discharge_kw=column("discharge_kw", column("power_kw")),
        is_seen=np.ones(len(rows), dtype=bool),
        came_kwh=column("arrival_soc_pct") * kwh_per_pct,
        held_back_kwh=np.zeros(len(rows)),
        has_soc=np.ones(len(rows), dtype=bool),
        planned_kwh=column("departure_soc_pct") * kwh_per_pct,
        driver_id=shared_texts(rows["driver_id"]),
        charger_id=shared_texts(rows["charger_id"]),
        is_paid=np.ones(len(rows), dtype=bool),
        basis=np.full(len(rows), "", dtype=object),
        declared_h=arrival_h + column("declared_stay_hours"),
        declared_kwh=column("declared_kwh"),
        forecast=np.full(len(rows), None),
    )
