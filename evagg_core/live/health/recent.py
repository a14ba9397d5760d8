"""The last year of one site's live rows, which its status and its problems both rest on."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import pandas as pd

from evagg_core.clock import DAY, HOUR, local_day
from evagg_core.day.standing import CORRECTION_DAYS
from evagg_core.market.rules import ROLLING_HOURS
from evagg_core.market.score import SCORES
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS, PLANS
from evagg_core.store.tables.results import DAYS, DEPARTURES, SETTLEMENTS
from evagg_core.store.tables.setup import LIVE

_SETTLED = ["hour_utc", "status", *SCORES, "metered_mwh", "model_mwh", "energy_basis", "is_signal_assumed"]


@dataclass(frozen=True)
class RecentRows:
    """One site's recent live rows."""

    site: Site
    plans: pd.DataFrame
    bids: pd.DataFrame
    settlements: pd.DataFrame
    days: pd.DataFrame
    departures: pd.DataFrame  # since yesterday
    unsettled: pd.DataFrame  # the bids for hours that have ended and have no settlement
    against_meter: dict[str, float] | None = None

    @classmethod
    def read(cls, store: Store, site: Site, now: datetime) -> "RecentRows":
        mine: dict[str, Any] = {"run": LIVE, "site": site.name}
        year_ago, first = local_day(now) - 365 * DAY, local_day(now) - CORRECTION_DAYS * DAY
        plans, bids, days = (store.read(table, first, **mine) for table in (PLANS, BIDS, DAYS))
        settled = store.read(SETTLEMENTS, year_ago, columns=_SETTLED, **mine)
        left = store.read(DEPARTURES, local_day(now) - DAY, **mine)
        is_unsettled = (
            (bids["hour_utc"] + HOUR <= now)
            & ((bids["regulation_up_mw"] + bids["regulation_down_mw"] > 0) | site.parts.settles_idle_hours)
            & ~bids["hour_utc"].isin(settled["hour_utc"])
        )
        return cls(site, plans, bids, settled, days, left, bids[is_unsettled], _against_meter(settled, now))

    @property
    def recent_scores(self) -> pd.Series:
        return self.settlements["score"].dropna().tail(ROLLING_HOURS)

    @property
    def rolling_score(self) -> float | None:
        return float(self.recent_scores.mean()) if len(self.recent_scores) else None


def _against_meter(settled: pd.DataFrame, now: datetime) -> dict[str, float] | None:
    """Compare the last day's metered hours. On a stand-in signal the model is not meant to agree."""
    hours = settled[(settled["energy_basis"] == "meter") & (settled["hour_utc"] > now - DAY - HOUR)]
    if hours.empty:
        return None
    kwh = 1000 * hours[["model_mwh", "metered_mwh"]]
    fair = kwh[~hours["is_signal_assumed"]]
    sums = {
        "model_kwh": kwh["model_mwh"].sum(),
        "meter_kwh": kwh["metered_mwh"].sum(),
        "gap_kwh": (fair["model_mwh"] - fair["metered_mwh"]).abs().sum(),
        "moved_kwh": fair.abs().max(axis=1).sum(),
    }
    return {"hours": len(hours)} | {name: round(float(value), 3) for name, value in sums.items()}
