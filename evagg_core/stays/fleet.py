"""A fleet: how each vehicle behaves at each incentive, or on each day of a charging log."""

import hashlib
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, DAY_HOURS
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

_SAME_HOUR_STAY_H = 1 / 3  # the mean gap between two moments drawn in one hour


class Fleet:
    """The rows of a fleet file, and the cars that they stand for at each incentive or on each day."""

    def __init__(self, rows: pd.DataFrame) -> None:
        """`rows` has the columns of a fleet file; optional ones may be absent or blank."""
        rows = rows.reindex(columns=[*REQUIRED_COLUMNS, *OPTIONAL_COLUMNS])
        numbers = {name: float for name in rows.columns if name not in ("day", *NAME_COLUMNS)}
        rows = rows.astype(numbers).sort_values(["day", "vehicle_id", "incentive_usd"], ignore_index=True)
        self.rows, self._days, self._shifts = rows, dict[date | None, Fleet](), {0.0: self}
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
        text = self.rows.drop(columns=unused).astype(object).to_csv(index=False, lineterminator="\n")
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    @cached_property
    def is_recorded(self) -> bool:
        """Whether its rows are a log's record of what happened, and not wishes that someone wrote down."""
        is_named_so = self.is_log and self.rows["vehicle_id"].str.fullmatch(r"session\d{6,}").all()
        return bool(is_named_so or (self.is_log and self.rows[list(LOG_COLUMNS)].notna().any(axis=None)))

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
        return self._logged(self.log_day(day)) if self.is_log else self

    def shifted(self, hours: float) -> "Fleet":
        """Return the fleet on a clock that is `hours` ahead. In a log, a stay is split where days now end."""
        if hours not in self._shifts:
            parts = []
            for days in (-1, 0, 1) if self.is_log else (0,):
                rows = _cut_to_day(self.rows, self.steps, hours - DAY_HOURS * days)
                parts.append(rows.assign(day=rows["day"] + days * DAY) if self.is_log else rows)
            self._shifts[hours] = Fleet(pd.concat(parts))
        return self._shifts[hours]

    def log_day(self, day: date) -> date:
        """Outside its own dates, a log repeats in whole weeks, so weekdays match."""
        first, last = self.span
        if first <= day <= last:
            return day
        weeks = max(1, ((last - first).days + 1) // 7)
        return first + timedelta(days=(day - first).days % (7 * weeks))

    def _logged(self, day: date | None) -> "Fleet":
        if day not in self._days:
            self._days[day] = Fleet(self.rows.iloc[self._rows_by_day.get(day, [])].assign(day=None))
        return self._days[day]

    @cached_property
    def _rows_by_day(self) -> dict[date | None, np.ndarray]:
        return self.rows.groupby("day").indices

    @cached_property
    def span(self) -> tuple[date, date]:
        return self.rows["day"].min(), self.rows["day"].max()


def _cut_to_day(rows: pd.DataFrame, cars: Cars, later_h: float) -> pd.DataFrame:
    """Move stays later, and keep the part of each within the day. Its energy is shared by time."""
    stay_h = np.array([cars.arrival_h, cars.departure_h]) + later_h
    kept_h = stay_h.clip(0, DAY_HOURS)
    shares = (kept_h - stay_h[0]) / (stay_h[1] - stay_h[0]).clip(1e-9)
    first_pct, last_pct = rows["arrival_soc_pct"], rows["departure_soc_pct"]
    for side, moment_h, share in zip(("arrival", "departure"), kept_h, shares, strict=True):
        hour, minute = divmod((60 * moment_h).round(6), 60)
        soc_pct = first_pct + share * (last_pct - first_pct)
        rows = rows.assign(**{f"{side}_hour": hour, f"{side}_minute": minute, f"{side}_soc_pct": soc_pct})
    return rows[kept_h[1] > kept_h[0]]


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
        has_soc=np.ones(len(rows), dtype=bool),
        planned_kwh=column("departure_soc_pct") * kwh_per_pct,
        driver_id=rows["driver_id"].to_numpy(dtype=object, na_value=""),
        is_paid=np.ones(len(rows), dtype=bool),
        basis=np.full(len(rows), "", dtype=object),
        declared_h=arrival_h + column("declared_stay_hours"),
        declared_kwh=column("declared_kwh"),
        forecast=np.full(len(rows), None),
    )
