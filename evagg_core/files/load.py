"""What a meter recorded."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

_EPOCH = pd.Timestamp(0, tz="UTC")
_WINDOW_COLUMNS = ["import_kwh", "export_kwh", "unnetted_kwh"]


@dataclass(frozen=True, eq=False)
class Load:
    """The power through one meter, in intervals of one length."""

    power_kw: pd.Series  # each interval's mean, by its start in UTC, in order; negative is export
    step: timedelta  # an interval that is absent or NaN is a gap
    export_kw: pd.Series | None = None  # if metered apart from imports; `power_kw` is net of it

    def windows(self, window: timedelta) -> pd.DataFrame:
        """Return `import_kwh` and `export_kwh` in each clock-aligned window that a reading touches.

        Power is taken as even within a reading, so the two steps need not divide each other.
        `unnetted_kwh` is the part of the exports that was metered apart, and so lowers no demand.
        """
        power_kw = self.power_kw.dropna()
        if power_kw.empty:
            return pd.DataFrame(0.0, pd.DatetimeIndex([], tz="UTC"), _WINDOW_COLUMNS)
        starts_s = (power_kw.index - _EPOCH).total_seconds().to_numpy()
        step_s, window_s = self.step.total_seconds(), window.total_seconds()
        first, after = starts_s // window_s, -(-(starts_s + step_s) // window_s)
        # Cut each reading into its pieces, one for each window that it touches.
        counts = (after - first).astype(int)
        reading = np.repeat(np.arange(len(counts)), counts)
        numbers = first[reading] + np.arange(len(reading)) - (counts.cumsum() - counts)[reading]
        begin_s = np.maximum(numbers * window_s, starts_s[reading])
        end_s = np.minimum((numbers + 1) * window_s, starts_s[reading] + step_s)
        apart_kw = np.zeros(len(power_kw)) if self.export_kw is None else self.export_kw[power_kw.index]
        apart_kwh = np.asarray(apart_kw)[reading] * (end_s - begin_s) / 3600
        energy_kwh = power_kw.to_numpy(float)[reading] * (end_s - begin_s) / 3600 + apart_kwh
        pieces_kwh = energy_kwh.clip(min=0), (-energy_kwh).clip(min=0) + apart_kwh, apart_kwh
        touched, place = np.unique(numbers, return_inverse=True)
        return pd.DataFrame(
            {name: np.bincount(place, kwh) for name, kwh in zip(_WINDOW_COLUMNS, pieces_kwh, strict=True)},
            pd.to_datetime((touched * window_s).astype("int64"), unit="s", utc=True),
        )
