"""Tell market values that cannot be true, and those that are only far out of line."""

import logging

import numpy as np
import pandas as pd

from evagg_core.errors import InputError
from evagg_core.files import Sheet
from evagg_core.settings.ingest import SPLIT_PRICES

# For each series: the least and most that can be true, and the size of the largest ordinary spike.
_LMP, _REGULATION, _LOAD = (-25_000, 25_000, 5_000), (0, 100_000, 10_000), (1, 500_000, 250_000)
_LIMITS = pd.DataFrame.from_dict(
    {
        "rt_lmp": _LMP,
        "da_lmp": _LMP,
        **dict.fromkeys(("rmccp", "rmpcp", *SPLIT_PRICES), _REGULATION),
        "mileage_ratio": (0, 10_000, 1_000),
        **dict.fromkeys(("signal_up", "signal_down"), (0, 1, np.inf)),
        "system_load": _LOAD,
        "system_load_forecast": _LOAD,
    },
    "index",
    columns=["least", "most", "spike"],
)
_MEDIAN_LMP_USD_MWH = (1, 2_000)  # over a day or more; beyond these, the unit is probably wrong
_FACTOR, _LEAST_GAP = 10, 10  # a correction this large is rare
_log = logging.getLogger(__name__)


def without_impossible(rows: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    """Refuse a file with an interval that cannot be true. A reply loses only those, unless they are all."""
    limits = _limits(rows)
    is_impossible = (rows["value"] < limits["least"]) | (rows["value"] > limits["most"])
    if not is_impossible.any():
        return rows
    first = rows.join(limits)[is_impossible].sort_values("row").iloc[0]
    problem = (
        f"{sheet.name}, row {first['row']}: {first['series']} is {first['value']:,g}, "
        f"but can only be from {first['least']:,.0f} to {first['most']:,.0f}."
    )
    if not sheet.is_lenient or is_impossible.all():
        raise InputError(f"{problem} Check its unit and sign, or download it again.")
    _log.warning("%s Left out all %d such values.", problem, is_impossible.sum())
    return rows[~is_impossible]


def doubt(hours: pd.DataFrame, verified: np.ndarray) -> str:
    """Say what is far out of line in new hours, if anything. `verified` is each one's value until now."""
    values = hours["value"].to_numpy()
    smaller, larger = np.sort(np.abs([values, verified]), axis=0)
    is_changed = (larger > _FACTOR * smaller) & (larger - smaller > _LEAST_GAP)
    is_odd = is_changed | (np.abs(values) > _limits(hours)["spike"].to_numpy())
    if is_odd.any():
        at = int(is_odd.argmax())
        first, was = hours.iloc[at], f", which was {verified[at]:,g}" if is_changed[at] else ""
        return (
            f"{is_odd.sum()} value(s) are far out of line, such as {first['series']} of {values[at]:,g} at "
            f"{first['hour_utc']:%Y-%m-%d %H:%M} UTC{was}"
        )
    lmps = hours[hours["series"].str.endswith("_lmp")]
    least, most = _MEDIAN_LMP_USD_MWH
    if lmps["hour_utc"].nunique() >= 24 and not least <= (median := lmps["value"].abs().median()) <= most:
        return f"its median LMP of {median:,g} is far out of line for $/MWh"
    return ""


def _limits(rows: pd.DataFrame) -> pd.DataFrame:
    codes, series = rows["series"].factorize()
    return _LIMITS.reindex(series).reset_index(drop=True).take(codes).set_axis(rows.index)
