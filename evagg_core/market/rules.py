"""The market's rules by date, as PJM runs them and as the paper simplifies them."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import ClassVar

import numpy as np
import pandas as pd

from evagg_core.clock import EASTERN, HOUR, floor_hour
from evagg_core.settings import SiteSettings

SIGNAL_RETUNE = date(2017, 1, 9)  # RegD began to travel more than twice as far
REDESIGN = date(2025, 10, 1)  # one signal replaced RegA and RegD
OFFER_STEP_MW = 0.1
FORFEIT_SCORE = 0.25
DISQUALIFYING_SCORE = 0.40
WARNING_SCORE = 0.50
ROLLING_HOURS = 100

_PRICE_DELAY = timedelta(minutes=15)
_DAY_AHEAD_POSTED = timedelta(hours=13, minutes=30)
_MILEAGE_POSTED = timedelta(days=6, hours=12)  # noon on the 7th, the late end of what has been seen


def era_start(day: date) -> date:
    """Return the first day whose mileage ratio is comparable with this day's."""
    return max(start for start in (date.min, SIGNAL_RETUNE, REDESIGN) if start <= day)


@dataclass(frozen=True)
class Rules:
    """PJM's rules."""

    gate: timedelta
    refit_days: float

    has_single_cars: ClassVar = True  # with their own floors and set-points; or else one battery
    can_split: ClassVar = True  # whether up and down are offered apart, once they are priced apart
    foresight_hours: ClassVar = 0  # how far beyond the clock a decision sees

    def decision_time(self, hour: datetime) -> datetime:
        """Return the last moment whose knowledge a bid for `hour` may use."""
        return hour - self.gate

    def open_hours(self, now: datetime) -> list[datetime]:
        """Return the hours to bid at `now`: those whose gate is the next to close."""
        hour = floor_hour(now + self.gate)
        return [hour + HOUR if hour < now + self.gate else hour]

    def is_fit_due(self, fitted_for: date, day: date) -> bool:
        return era_start(fitted_for) != era_start(day) or (day - fitted_for).days >= self.refit_days

    def is_forfeited(self, score: float) -> bool:
        return score < FORFEIT_SCORE

    def regulation_mwh_mw(self, up: np.ndarray, down: np.ndarray) -> np.ndarray:
        """Return the energy that a MW of regulation adds to the settled meter."""
        return down - up

    def drift_mwh_mw(self, up: np.ndarray, down: np.ndarray, eta: float, two_way_share: float) -> np.ndarray:
        """And to the batteries. A one-way charger answers "up" by charging less, with no round trip."""
        return two_way_share * (eta * down - up / eta) + (1 - two_way_share) * eta * (down - up)

    def known_at(self, series: str, hours: pd.Series, arrived_at: pd.Series) -> pd.Series:
        """Return when each hour's value became known: as it arrived live, or else after the usual delay."""
        known_at = arrived_at.array.copy()
        if (is_history := known_at.isna()).any():
            known_at[is_history] = _posting_times(series, pd.DatetimeIndex(hours.array[is_history]))
        if series != "da_lmp":  # part of an hour in progress is not that hour's value
            is_early = known_at < (ends := hours.array + HOUR)
            known_at[is_early] = ends[is_early]
        return pd.Series(known_at, hours.index)


class PaperRules(Rules):
    """The paper's simplifications. It sees the hour in progress as if it were over, so it cannot run live."""

    has_single_cars = False
    can_split = False  # regulation's energy is not settled, so a down offer alone would be free energy
    foresight_hours = 1

    def decision_time(self, hour: datetime) -> datetime:
        return hour - HOUR

    def open_hours(self, now: datetime) -> list[datetime]:
        # Its knowledge does not depend on the clock, so on the hour the next one is ready too.
        hour = floor_hour(now)
        return [hour, hour + HOUR] if hour == now else [hour + HOUR]

    def is_forfeited(self, score: float) -> bool:
        return False

    def regulation_mwh_mw(self, up: np.ndarray, down: np.ndarray) -> np.ndarray:
        return np.zeros_like(up)

    def drift_mwh_mw(self, up: np.ndarray, down: np.ndarray, eta: float, two_way_share: float) -> np.ndarray:
        return eta * down - up / eta

    def known_at(self, series: str, hours: pd.Series, arrived_at: pd.Series) -> pd.Series:
        if series != "da_lmp":
            return hours
        return pd.Series(_posting_times(series, pd.DatetimeIndex(hours)), hours.index)


def rules_of(settings: SiteSettings) -> Rules:
    if settings.rules == "paper":
        return PaperRules(timedelta(0), refit_days=np.inf)
    return Rules(timedelta(minutes=settings.gate_minutes), settings.refit_days)


def _posting_times(series: str, hours: pd.DatetimeIndex) -> pd.DatetimeIndex:
    if series == "da_lmp":
        day_before = hours.tz_convert(EASTERN).tz_localize(None).normalize() - timedelta(days=1)
        return (day_before + _DAY_AHEAD_POSTED).tz_localize(EASTERN).tz_convert("UTC")
    if series.startswith("signal"):
        return hours + HOUR
    if series != "mileage_ratio":
        return hours + HOUR + _PRICE_DELAY
    local = hours.tz_convert(EASTERN).tz_localize(None).to_numpy()
    next_month = (local.astype("datetime64[M]") + 1).astype(local.dtype)
    # Since the redesign the ratio comes with the verified prices. Four days covers a long weekend.
    daily = (local.astype("datetime64[D]") + 4).astype(local.dtype) + np.timedelta64(12, "h")
    posted = np.where(local < np.datetime64(REDESIGN), next_month + np.timedelta64(_MILEAGE_POSTED), daily)
    return pd.DatetimeIndex(posted).tz_localize(EASTERN).tz_convert("UTC")


def whole_steps_mw(regulation_mw: np.ndarray | float, step_mw: float | None = None) -> np.ndarray:
    """Round a regulation offer down to PJM's step."""
    step_mw = step_mw or OFFER_STEP_MW
    return np.round(np.floor(np.asarray(regulation_mw) / step_mw + 1e-6) * step_mw, 6)


def offer_mw(regulation_mw: np.ndarray | float, settings: SiteSettings, products: int = 1) -> np.ndarray:
    """Round down to what a site can offer, or to the most that the mean of several products' offers can be.

    A pool's sum is rounded instead, so its sites offer whole kW.
    """
    step_mw = 0.001 if settings.pool else OFFER_STEP_MW
    return whole_steps_mw(regulation_mw, step_mw / products) * settings.regulation
