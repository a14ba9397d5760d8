"""The last year of one site's live rows, which its status and its problems both rest on."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import pandas as pd

from evagg_core.clock import DAY, HOUR, local_day
from evagg_core.day.settle import CORRECTION_DAYS
from evagg_core.market.rules import ROLLING_HOURS
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS, PLANS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.setup import LIVE


@dataclass(frozen=True)
class RecentRows:
    site: Site
    plans: pd.DataFrame
    bids: pd.DataFrame
    settlements: pd.DataFrame
    days: pd.DataFrame
    unsettled: pd.DataFrame  # the bids for hours that have ended and have no settlement

    @classmethod
    def read(cls, store: Store, site: Site, now: datetime) -> "RecentRows":
        mine: dict[str, Any] = {"run": LIVE, "site": site.name}
        year_ago, first = local_day(now) - 365 * DAY, local_day(now) - CORRECTION_DAYS * DAY
        plans, bids, days = (store.read(table, first, **mine) for table in (PLANS, BIDS, DAYS))
        settled = store.read(SETTLEMENTS, year_ago, columns=["hour_utc", "status", "score"], **mine)
        is_unsettled = (bids["hour_utc"] + HOUR <= now) & ~bids["hour_utc"].isin(settled["hour_utc"])
        return cls(site, plans, bids, settled, days, bids[is_unsettled])

    @property
    def recent_scores(self) -> pd.Series:
        return self.settlements["score"].dropna().tail(ROLLING_HOURS)

    @property
    def rolling_score(self) -> float | None:
        return float(self.recent_scores.mean()) if len(self.recent_scores) else None
