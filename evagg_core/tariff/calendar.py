"""Where moments fall in a rate's schedules and bills."""

from collections.abc import Iterable

import numpy as np

# A schedule has an entry for each slot: the 24 hours of each month's weekdays, then of its weekends.
SLOTS = 2 * 12 * 24


class Calendar:
    """Some moments on a site's clock. Its bills start on `start_day` of each month, but for those `moved`."""

    def __init__(self, walls: np.ndarray, start_day: int, moved: Iterable[tuple[str, int]]) -> None:
        hours = walls.astype("datetime64[h]").astype(np.int64)
        # Months are slow to work out, so that is done once for each day.
        numbers, day_of = np.unique(hours // 24, return_inverse=True)
        self.days = numbers.astype("datetime64[D]")
        start_days = np.full(len(self.days), start_day)
        for month, day in moved:
            start_days[self.days.astype("datetime64[M]") == np.datetime64(month)] = day
        months, month_of = np.unique(
            (self.days - (start_days - 1)).astype("datetime64[M]"), return_inverse=True
        )
        self.months: list[str] = months.astype(str).tolist()  # each `bill_month` that they touch
        self.month_of = month_of[day_of]  # each moment's place in `months`
        self.seasons = (self.days.astype("datetime64[M]").astype(np.int64) % 12)[day_of]  # 0 is January
        self.slots = ~np.is_busday(self.days)[day_of] * (SLOTS // 2) + self.seasons * 24 + hours % 24

    @property
    def month_names(self) -> np.ndarray:
        return np.array(self.months, str)[self.month_of]
