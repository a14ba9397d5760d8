"""What the regulation signal's samples add up to in each hour."""

import numpy as np
import pandas as pd

from evagg_core.pjm.feeds import SIGNAL_SAMPLED
from evagg_core.pjm.hours import labelled
from evagg_core.store.tables.market import SYSTEM_WIDE

_STEP_S = 2
_MAX_HOLD_S = 10  # PJM scores on ten-second samples; a longer silence is a gap
_MIN_COVER = 0.99


def signal_hours(samples: pd.DataFrame) -> pd.DataFrame:
    """Return hourly observations from samples in time order, each held until the next.

    An hour rests on its own samples alone, so the order in which files arrive does not matter.
    """
    microseconds = samples["time_utc"].to_numpy("datetime64[us]").astype(np.int64)
    values = samples["value"].to_numpy()
    hour = microseconds // 3_600_000_000
    firsts = np.flatnonzero(np.diff(hour, prepend=hour[0] - 1))
    lasts = np.append(firsts[1:], len(hour)) - 1

    wait_s = np.diff(microseconds, append=0) / 1e6
    wait_s[lasts] = (hour[lasts] + 1) * 3600 - microseconds[lasts] / 1e6
    hold_s = np.where(wait_s <= _MAX_HOLD_S, wait_s, _STEP_S)
    travel = np.abs(np.diff(values, append=0))
    travel[lasts] = 0
    covered_s = np.add.reduceat(hold_s, firsts)
    hours = pd.DataFrame(
        {
            "hour_utc": pd.to_datetime(hour[firsts] * 3600, unit="s", utc=True).as_unit("us"),
            "is_complete": (covered_s >= _MIN_COVER * 3600) & (wait_s[lasts] <= _MAX_HOLD_S),
            "signal_up": np.add.reduceat(np.maximum(values, 0) * hold_s, firsts) / covered_s,
            "signal_down": np.add.reduceat(np.maximum(-values, 0) * hold_s, firsts) / covered_s,
            "signal_mileage": np.add.reduceat(travel, firsts),
        }
    ).melt(["hour_utc", "is_complete"], var_name="series")
    hours = hours.assign(node=SYSTEM_WIDE, version=1, is_floored=False)
    return labelled(hours, SIGNAL_SAMPLED, hours["is_complete"])
