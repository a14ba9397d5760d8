"""How much of each series the store holds for a period, and how fresh it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR
from evagg_core.store import Store
from evagg_core.store.tables.market import OBSERVATIONS, SYSTEM_WIDE

_BY_NODE = ("rt_lmp", "da_lmp")
_TWO_WAY, _SPLIT = ("rmccp", "rmpcp"), ("rmccp_up", "rmccp_down")


@dataclass(frozen=True)
class Coverage:
    """The hours of a period that the store holds for one series and node."""

    series: str
    node: str
    hours: int
    missing_hours: int
    unverified_hours: int
    incomplete_hours: int
    latest_hour: datetime | None
    latest_verified_hour: datetime | None
    gaps: tuple[tuple[datetime, datetime], ...]  # each from its first hour up to, not including, its end


def coverage(store: Store, nodes: Sequence[str], start: datetime, end: datetime) -> list[Coverage]:
    """Describe the current values for hours from `start` up to `end`, reading no other months."""
    rows = store.skipping_damage([OBSERVATIONS]).read(
        OBSERVATIONS,
        start,
        end,
        columns=["series", "node", "hour_utc", "is_verified", "is_complete"],
        node=[*nodes, SYSTEM_WIDE],
    )
    hours = pd.date_range(pd.Timestamp(start.astimezone(UTC)).ceil("h"), end.astimezone(UTC), freq="h")
    # Once up and down are priced separately, the two-way hours before that count for each.
    is_split = rows["series"].isin(_SPLIT)
    if is_split.any():
        two_way = rows[(rows["series"] == "rmccp") & (rows["hour_utc"] < rows["hour_utc"][is_split].min())]
        rows = pd.concat([rows, *(two_way.assign(series=series) for series in _SPLIT)])
    system_wide = (*(_SPLIT if is_split.any() else _TWO_WAY), "mileage_ratio", "signal_up", "signal_down")
    subjects = [(series, node) for node in nodes for series in _BY_NODE]
    return [
        _describe(series, node, rows[(rows["series"] == series) & (rows["node"] == node)], hours[hours < end])
        for series, node in [*subjects, *((series, SYSTEM_WIDE) for series in system_wide)]
    ]


def _describe(series: str, node: str, rows: pd.DataFrame, hours: pd.DatetimeIndex) -> Coverage:
    edges = np.flatnonzero(np.diff(~hours.isin(rows["hour_utc"]), prepend=False, append=False))
    verified = rows["hour_utc"][rows["is_verified"]]
    return Coverage(
        series,
        node,
        hours=len(rows),
        missing_hours=len(hours) - len(rows),
        unverified_hours=len(rows) - len(verified),
        incomplete_hours=int((~rows["is_complete"]).sum()),
        latest_hour=rows["hour_utc"].max() if len(rows) else None,
        latest_verified_hour=verified.max() if len(verified) else None,
        gaps=tuple((hours[first], hours[end - 1] + HOUR) for first, end in edges.reshape(-1, 2)),
    )
