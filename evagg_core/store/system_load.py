"""PJM's summer load and its forecasts, as they were known at any moment."""

from datetime import datetime
from functools import cache

import numpy as np

from evagg_core.clock import DAY, DAY_HOURS, HOUR, local_time
from evagg_core.market.history import LOAD_DELAY, SystemLoad, summer_days
from evagg_core.store.store import Store
from evagg_core.store.tables.market import OBSERVATIONS

_SERIES = ("system_load", "system_load_forecast")


class LoadVersions:
    """Every version of the summers' loads. A summer is read when it is first asked for."""

    def __init__(self, store: Store) -> None:
        self._store, self._versions = store, cache(self._read)

    def as_of(self, moment: datetime, year: int) -> SystemLoad:
        """Return what was known at `moment` of this year's summer, and of the one before."""
        return SystemLoad(*({y: self._known(name, y, moment) for y in (year - 1, year)} for name in _SERIES))

    def contents(self, first_year: int, last_year: int) -> list[bytes]:
        years = range(first_year - 1, last_year + 1)
        return [array.tobytes() for year in years for name in _SERIES for array in self._versions(name, year)]

    def _known(self, series: str, year: int, moment: datetime) -> np.ndarray:
        hours, values_mw, known_at_s = self._versions(series, year)
        known = np.flatnonzero(known_at_s <= moment.timestamp())
        best = known[np.diff(hours[known], append=-1) != 0]  # the last of each hour
        load_mw = np.full((len(summer_days(year)), DAY_HOURS), np.nan)
        load_mw.flat[hours[best]] = values_mw[best]
        return load_mw

    def _read(self, series: str, year: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each version's hour of the summer, value and time of first knowledge, with the best last."""
        start, end = local_time(summer_days(year)[0]), local_time(summer_days(year)[-1] + DAY)
        rows = self._store.read(
            OBSERVATIONS, start, end, with_superseded=True, series=series, is_withdrawn=False
        )
        rows = rows.sort_values(["hour_utc", "version", "source", "revision"])
        hours = ((rows["hour_utc"] - start) // HOUR).to_numpy(int)
        arrived_s = start.timestamp() + (rows["known_at"] - start).dt.total_seconds().to_numpy()
        if series == "system_load_forecast":
            return hours, rows["value"].to_numpy(), np.fmax(arrived_s, rows["version"].to_numpy())
        posted_s = start.timestamp() + hours // DAY_HOURS * DAY.total_seconds() + LOAD_DELAY.total_seconds()
        return hours, rows["value"].to_numpy(), np.where(np.isnan(arrived_s), posted_s, arrived_s)
