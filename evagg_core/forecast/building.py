"""Forecast the other load behind a site's meter from its own past."""

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, EASTERN, HOUR, is_working_day

_DAYS_ALIKE = 5
_LOOK_BACK = 21 * DAY
_MEMORY_H = 6.0  # how long today's difference from the usual lasts


def forecast_building(past_kw: pd.Series, starts: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Return the load at `starts`, and its spread. A value that `past_kw` has is certain."""
    known_kw = past_kw.reindex(starts).to_numpy()
    if past_kw.empty or not np.isnan(known_kw).any():
        return np.nan_to_num(known_kw), np.zeros(len(starts))
    recent_kw = past_kw[past_kw.index[-1] - _LOOK_BACK :]
    slots = _slots(recent_kw.index)
    alike = recent_kw.groupby(slots).tail(_DAYS_ALIKE).groupby(slots[~_is_older(slots)])
    means_kw, spreads_kw = alike.mean(), alike.std().fillna(0)
    wanted = _slots(starts)
    # With no day of this kind yet, the other kind stands in.
    usual_kw = means_kw.reindex(wanted).to_numpy()
    usual_kw = np.nan_to_num(
        np.where(np.isnan(usual_kw), means_kw.reindex(wanted ^ 1), usual_kw), nan=recent_kw.mean()
    )
    fading = np.exp(-((starts - recent_kw.index[-1]) / HOUR).to_numpy().clip(0) / _MEMORY_H)
    usual_kw += (recent_kw.iloc[-1] - means_kw[slots[-1]]) * fading
    spread_kw = np.nan_to_num(spreads_kw.reindex(wanted).to_numpy()) * np.sqrt(1 - fading**2)
    is_known = ~np.isnan(known_kw)
    return np.where(is_known, known_kw, usual_kw), spread_kw * ~is_known


def _slots(starts: pd.DatetimeIndex) -> np.ndarray:
    """Number each minute of the Eastern day: odd on working days, and even on others."""
    walls = starts.tz_convert(EASTERN).tz_localize(None).to_numpy()
    days, day_of = np.unique(walls.astype("datetime64[D]"), return_inverse=True)
    is_working = np.array([is_working_day(day) for day in days.tolist()])[day_of]
    return 2 * (walls - days[day_of]).astype("timedelta64[m]").astype(int) + is_working


def _is_older(slots: np.ndarray) -> np.ndarray:
    return pd.Series(slots).groupby(slots).cumcount(ascending=False).to_numpy() >= _DAYS_ALIKE
