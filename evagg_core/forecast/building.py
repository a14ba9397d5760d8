"""Forecast the other load behind a site's meter from its own past."""

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, EASTERN, HOUR, is_working_day

_DAYS_ALIKE = 5
_LOOK_BACK = 21 * DAY
_MEMORY_H = 6.0  # how long today's difference from the usual lasts


def forecast_building(past_kw: pd.Series, starts: pd.DatetimeIndex) -> np.ndarray:
    """Return the load at `starts`. A value that `past_kw` has is certain."""
    known_kw = past_kw.reindex(starts).to_numpy()
    if past_kw.empty or not np.isnan(known_kw).any():
        return np.nan_to_num(known_kw)
    recent_kw = past_kw[past_kw.index[-1] - _LOOK_BACK :]
    slots = _slots(recent_kw.index)
    is_latest = recent_kw.groupby(slots).cumcount(ascending=False).to_numpy() < _DAYS_ALIKE
    means_kw = recent_kw[is_latest].groupby(slots[is_latest]).mean()
    wanted = _slots(starts)
    # With no day of this kind yet, the other kind stands in.
    usual_kw = means_kw.reindex(wanted).to_numpy()
    usual_kw = np.nan_to_num(
        np.where(np.isnan(usual_kw), means_kw.reindex(wanted ^ 1), usual_kw), nan=recent_kw.mean()
    )
    fading = np.exp(-((starts - recent_kw.index[-1]) / HOUR).to_numpy().clip(0) / _MEMORY_H)
    usual_kw += (recent_kw.iloc[-1] - means_kw[slots[-1]]) * fading
    return np.where(np.isnan(known_kw), usual_kw, known_kw)


def forecast_errors_kw(days_kw: np.ndarray, known: int, per_hour: int) -> np.ndarray:
    """Return how wrong such a forecast would have been on each of these days, with `known` windows in."""
    usual_kw = (days_kw.sum(axis=0) - days_kw) / max(len(days_kw) - 1, 1) if len(days_kw) > 1 else days_kw
    gaps_kw, ahead_h = days_kw - usual_kw, (np.arange(days_kw.shape[1]) - known + 1) / per_hour
    latest_kw = gaps_kw[:, known - 1 : known] if known > 0 else 0.0
    return (gaps_kw - latest_kw * np.exp(-ahead_h.clip(0) / _MEMORY_H)) * (ahead_h > 0)


def _slots(starts: pd.DatetimeIndex) -> np.ndarray:
    """Number each minute of the Eastern day: odd on working days, and even on others."""
    walls = starts.tz_convert(EASTERN).tz_localize(None).to_numpy()
    days, day_of = np.unique(walls.astype("datetime64[D]"), return_inverse=True)
    is_working = np.array([is_working_day(day) for day in days.tolist()])[day_of]
    return 2 * (walls - days[day_of]).astype("timedelta64[m]").astype(int) + is_working
