"""Give the frames that the gridstatus library saves their Data Miner names back."""

import logging
from collections.abc import Collection
from datetime import tzinfo

import numpy as np
import pandas as pd

from evagg_core.errors import InputError
from evagg_core.files import Sheet, column_name
from evagg_core.pjm import feeds
from evagg_core.pjm.feeds import EPT_COLUMN, UTC_COLUMN, Feed

_CAPABILITY = "regulation_capability_clearing_price"
_NAMES = {
    "location_type": "type",
    "lmp_rt": "total_lmp_rt",
    "lmp_da": "total_lmp_da",
    "service_type": "service",
    _CAPABILITY: "reg_ccp",
    "regulation_performance_clearing_price": "reg_pcp",
}
_VALUES = {"lmp", "lmp_rt", "lmp_da", _CAPABILITY, "capability_clearing_price", "regd_hourly"}
# gridstatus falls back on the unverified five-minute feed without saying so.
_MARKETS = {
    "day_ahead_hourly": feeds.DA_HOURLY,
    "real_time_hourly": feeds.RT_HOURLY,
    "real_time_5_min": feeds.UNVERIFIED_FIVE,
}
_log = logging.getLogger(__name__)


def is_gridstatus(columns: Collection[str]) -> bool:
    has_own_times = UTC_COLUMN not in columns and EPT_COLUMN not in columns and _start_column(columns)
    return bool(has_own_times and _VALUES.intersection(columns))


def as_feeds(sheet: Sheet, zone: tzinfo | None) -> list[tuple[Sheet, Feed]]:
    """Return each feed's rows. One frame may hold several markets."""
    sheet = _with_starts(sheet, zone).renamed(_NAMES | _node_names(sheet.columns))
    if "lmp" in sheet.columns:
        return _by_market(sheet)
    if "reg_ccp" in sheet.columns:
        return [(sheet, feeds.RESERVES)]
    return [(sheet, family) for family in feeds.families(sheet.columns)]


def _start_column(columns: Collection[str]) -> str | None:
    names = ["interval_start_utc", "interval_start"]
    if "market" in columns:
        names.append("time")
    return next((name for name in names if name in columns), None)


def _with_starts(sheet: Sheet, zone: tzinfo | None) -> Sheet:
    column = _start_column(sheet.columns) or ""
    if column.endswith("utc"):
        return sheet.renamed({column: UTC_COLUMN})
    # A workbook cannot hold offsets, so they are stripped before saving one.
    if sheet.written_times(column)["offset"].isna().all():
        if zone is not None:
            starts = sheet.times(column, zone, groups=_series_numbers(sheet))
            return sheet.rewritten(column, starts.astype("str")).renamed({column: UTC_COLUMN})
        _log.warning("%s gives no time zone, so it was read as Eastern. If not, pass --timezone.", sheet.name)
    return sheet.renamed({column: EPT_COLUMN})


def _series_numbers(sheet: Sheet) -> np.ndarray | None:
    names = {"market", "location", "location_id", "ancillary_service"}.intersection(sheet.columns)
    labels = pd.DataFrame({name: sheet.texts(name) for name in names})
    return labels.groupby(list(names)).ngroup().to_numpy() if names else None


def _node_names(columns: Collection[str]) -> dict[str, str]:
    """Rename the node's columns. PJM's feeds use the short name; beside a name, `Location` is the id."""
    name = next((n for n in ("location_short_name", "location_name") if n in columns), "location")
    number = "location_id" if "location_id" in columns or name == "location" else "location"
    return {name: "pnode_name", number: "pnode_id"}


def _by_market(sheet: Sheet) -> list[tuple[Sheet, Feed]]:
    if "market" not in sheet.columns:
        return [(sheet.renamed({"lmp": "total_lmp_rt"}), _unnamed_market(sheet))]
    texts = pd.Series(sheet.texts("market"))
    markets = texts.map({text: column_name(text).removeprefix("markets_") for text in texts.unique()})
    known = ", ".join(map(str.upper, _MARKETS))
    sheet.reject(~markets.isin(_MARKETS), lambda at: f"Market is {texts[at][:60]!r}. Keep only {known}.")
    return [
        (sheet.where((markets == market).to_numpy()).renamed({"lmp": feed.columns[feed.series[0]][0]}), feed)
        for market, feed in _MARKETS.items()
        if (markets == market).any()
    ]


def _unnamed_market(sheet: Sheet) -> Feed:
    """Tell which of two real-time frames has no Market. Any other lost it, or holds IT SCED's forecasts."""
    if {"voltage", "equipment"} <= {*sheet.columns}:
        return feeds.RT_FIVE
    if {"type", "energy", "loss"} <= {*sheet.columns} and not {"pnode_id", "time"} & {*sheet.columns}:
        return feeds.UNVERIFIED_HOURLY
    raise InputError(
        f"{sheet.name} has LMPs but no column Market, so they could be day-ahead, real-time or a forecast. "
        "Save gridstatus's day-ahead or real-time LMPs with every column."
    )
