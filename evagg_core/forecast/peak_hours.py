"""PJM's five peak hours of a summer, and each hour's chance of being one of them.

The chance is the share of simulated summers in which the hour is its day's highest, and the day is among the
five highest. In them, a metered day is as it was, a forecast day errs as PJM's forecasts do, and any other
day is drawn around the season's usual peak.
"""

from dataclasses import dataclass
from datetime import date, datetime
from functools import cache

import numpy as np
import scipy

from evagg_core.clock import DAY_HOURS, is_working_day, local_time
from evagg_core.market.history import SystemLoad, summer_days

PEAKS = 5
_AFTERNOON = slice(12, 20)  # a day counts as known once these hours are
_DRAWS = 1000
_BIAS_DAYS = 5  # the forecasts' bias is shrunk to zero as if by this many days with no error

# Measured on PJM's load and forecasts for the summers of 2014 to 2019. The peak_hours study prints them.
_FORECAST_ERROR = 0.02  # the standard deviation of a hot day's peak, as a share of its forecast
_HOURLY_ERROR = 0.006  # and of that error's change from one hour to the next
_HOTTEST_DAY, _SEASON_DAYS = 57, 129  # the usual peak is a parabola: its top from 1 June, and its half-width
_WEATHER = 0.09  # the standard deviation of a day's peak, as a share of the parabola's top
_MEMORY = 0.67  # its correlation from one working day to the next


@dataclass(frozen=True)
class FivePeaks:
    """A summer's peak hours so far, highest first. They are final once every eligible day is metered."""

    hours_utc: tuple[datetime, ...]
    loads_mw: tuple[float, ...]
    is_final: bool


def is_eligible(day: date) -> bool:
    """Say whether a day can hold a peak hour."""
    return day in summer_days(day.year) and is_working_day(day)


def five_peaks(known: SystemLoad, year: int) -> FivePeaks:
    """Return the highest hour of each of the five highest eligible days that are metered."""
    days, (loads_mw, peaks_mw) = _eligible(year), _daily(known.metered_mw.get(year), year)
    top = [at for at in np.argsort(-peaks_mw, kind="stable")[:PEAKS] if not np.isnan(peaks_mw[at])]
    hours = (local_time(summer_days(year)[days[at]], int(loads_mw[at].argmax())) for at in top)
    return FivePeaks(tuple(hours), tuple(peaks_mw[top].tolist()), not np.isnan(peaks_mw).any())


def peak_chances(known: SystemLoad, day: date) -> np.ndarray | None:
    """Return the chance of each of the Eastern day's hours, or None if it needs a forecast and has none."""
    if not is_eligible(day):
        return np.zeros(DAY_HOURS)
    year, (hourly_errors, daily_errors, weather, levels) = day.year, _noise()
    count, today = len(_eligible(year)), _eligible(year).searchsorted((day - summer_days(year)[0]).days)
    profiles_mw, forecast_mw = _daily(known.forecast_mw.get(year), year)
    if np.isnan(forecast_mw[today]):
        return None

    # Daily peaks of this summer, then of the last.
    forecast_mw = np.append(forecast_mw, _daily(known.forecast_mw.get(year - 1), year - 1)[1])
    metered_mw = np.concatenate([_daily(known.metered_mw.get(y), y)[1] for y in (year, year - 1)])
    season = 1 - ((np.append(_eligible(year), _eligible(year - 1)) - _HOTTEST_DAY) / _SEASON_DAYS) ** 2
    # PJM's forecasts have run high on hot days, so their bias is learned from the hottest quarter.
    is_hot = forecast_mw >= np.nanquantile(forecast_mw, 0.75)
    errors = (metered_mw / forecast_mw - 1)[is_hot & ~np.isnan(metered_mw)]
    unbiased = 1 + errors.sum() / (len(errors) + _BIAS_DAYS)
    peaks_mw = np.where(np.isnan(metered_mw), forecast_mw * unbiased, metered_mw)

    # The top of the parabola is a mean over the known days, and is as uncertain as such a mean.
    known_days = np.count_nonzero(~np.isnan(peaks_mw))
    spread = _WEATHER * min(1, np.sqrt((1 + _MEMORY) / (1 - _MEMORY) / known_days))
    top_mw = np.nanmean(peaks_mw / season) * (1 + spread * levels)

    others = np.r_[today + 1 : count, today - 1 : -1 : -1]  # outward from today, as the weather is drawn
    metered = others[~np.isnan(metered_mw[others])]
    forecast = others[np.isnan(metered_mw[others]) & ~np.isnan(peaks_mw[others])]
    drawn = others[np.isnan(peaks_mw[others])]
    heat = (peaks_mw[today] / top_mw - season[today]) * _MEMORY ** np.abs(drawn - today)
    rivals_mw = np.hstack(
        [
            np.tile(np.sort(peaks_mw[metered])[-PEAKS:], (_DRAWS, 1)),
            peaks_mw[forecast] * daily_errors[:, : len(forecast)],
            top_mw * (season[drawn] + heat + weather[:, : len(drawn)]),
        ]
    )
    fifth_mw = np.partition(rivals_mw, -PEAKS)[:, -PEAKS]
    loads_mw = profiles_mw[today] * unbiased * hourly_errors
    return np.bincount(loads_mw.argmax(axis=1), loads_mw.max(axis=1) > fifth_mw, DAY_HOURS) / _DRAWS


@cache
def _eligible(year: int) -> np.ndarray:
    """Return the eligible days, counted from 1 June."""
    return np.flatnonzero([is_working_day(day) for day in summer_days(year)])


def _daily(summer_mw: np.ndarray | None, year: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each eligible day's hours, with zero for a missing one, and its peak, or NaN if unknown."""
    days = _eligible(year)
    loads_mw = np.full((len(days), DAY_HOURS), np.nan) if summer_mw is None else summer_mw[days]
    filled_mw = np.fmax(loads_mw, 0)
    return filled_mw, np.where(np.isnan(loads_mw[:, _AFTERNOON]).any(axis=1), np.nan, filled_mw.max(axis=1))


@cache
def _noise() -> tuple[np.ndarray, ...]:
    """The same draws serve every call, so that a chance changes only with what is known."""
    rng = np.random.default_rng(0)
    normal, shape = rng.standard_normal, (_DRAWS, len(summer_days(2000)))
    daily = 1 + _FORECAST_ERROR * normal(shape)
    # Laplace's tails allow for a storm that ends a peak early.
    walk = rng.laplace(0, _HOURLY_ERROR / np.sqrt(2), (_DRAWS, DAY_HOURS)).cumsum(axis=1)
    walk -= walk[:, [16]]  # so that the day's error is that of the usual peak hour
    weather = scipy.signal.lfilter([_WEATHER * np.sqrt(1 - _MEMORY**2)], [1, -_MEMORY], normal(shape))
    return daily[:, -1:] + walk, daily, weather, normal((_DRAWS, 1))
