"""The market's rules by date, as PJM runs them and as the paper simplifies them."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from evagg_core.clock import EASTERN, HOUR, floor_hour
from evagg_core.settings import Terms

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
    is_paper: bool
    gate: timedelta

    @classmethod
    def of(cls, terms: Terms) -> "Rules":
        is_paper = terms.rules == "paper"
        return cls(is_paper, timedelta(minutes=0 if is_paper else terms.gate_minutes))

    def decision_time(self, hour: datetime) -> datetime:
        """Return the last moment whose knowledge a bid for `hour` may use."""
        return hour - (HOUR if self.is_paper else self.gate)

    def open_hours(self, now: datetime) -> list[datetime]:
        """Return the hours to bid at `now`: those whose gate is the next to close."""
        hour = floor_hour(now + self.gate)
        if hour < now + self.gate:
            return [hour + HOUR]
        # The paper's knowledge does not depend on the clock, so on the hour the next one is ready too.
        return [hour, hour + HOUR] if self.is_paper else [hour]

    def posting_times(self, series: str, hours: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Return when each hour's value counts as known, for history that was not fetched live."""
        if series == "da_lmp":
            eve = hours.tz_convert(EASTERN).tz_localize(None).normalize() - timedelta(days=1)
            return (eve + _DAY_AHEAD_POSTED).tz_localize(EASTERN).tz_convert("UTC")
        if self.is_paper:
            return hours
        if series.startswith("signal"):
            return hours + HOUR
        if series != "mileage_ratio":
            return hours + HOUR + _PRICE_DELAY
        local = hours.tz_convert(EASTERN).tz_localize(None).to_numpy()
        next_month = (local.astype("datetime64[M]") + 1).astype(local.dtype)
        # Since the redesign the ratio comes with the verified prices. Four days covers a long weekend.
        daily = (local.astype("datetime64[D]") + 4).astype(local.dtype) + np.timedelta64(12, "h")
        posted = np.where(
            local < np.datetime64(REDESIGN), next_month + np.timedelta64(_MILEAGE_POSTED), daily
        )
        return pd.DatetimeIndex(posted).tz_localize(EASTERN).tz_convert("UTC")


def whole_steps_mw(offer_mw: np.ndarray | float) -> np.ndarray:
    """Round a regulation offer down to PJM's step."""
    return np.round(np.floor(np.asarray(offer_mw) / OFFER_STEP_MW + 1e-6) * OFFER_STEP_MW, 6)
