"""Gather what is known of a site, and hold its new stays and meter readings against it."""

from dataclasses import dataclass, replace
from datetime import datetime
from math import inf

import pandas as pd

from evagg_core.clock import DAY, HOUR, local_day
from evagg_core.live.inbox.report_rows import stored_readings
from evagg_core.live.outbox.messages import utc_text
from evagg_core.metering.checks import Ratings, meter_doubts
from evagg_core.settings import Site
from evagg_core.stays.fleet_file import readable_fleet
from evagg_core.stays.reported import LONGEST_STAY
from evagg_core.store import Store
from evagg_core.store.tables.retail import BUILDING_LOADS
from evagg_core.store.tables.setup import LIVE, OBSERVED_CARS

_NEIGHBOURS = 3 * HOUR
_BUILDING_HISTORY = 35 * DAY
_KEY = ["time_utc", "vehicle_id"]


@dataclass(frozen=True)
class Background:
    """What was known of a site before some new readings."""

    ratings: Ratings
    building_kw: pd.Series

    @classmethod
    def read(cls, store: Store, site: Site, rows: pd.DataFrame, now: datetime) -> "Background":
        first = max(rows["time_utc"].min(), now - LONGEST_STAY)
        building = store.read(BUILDING_LOADS, first - _BUILDING_HISTORY, first, run=LIVE, site=site.name)
        stays = store.read(OBSERVED_CARS, local_day(first) - LONGEST_STAY, site=site.name)
        ratings = site_ratings(site)
        if len(stays):
            feed_kw = stays["discharge_kw"].fillna(stays["power_kw"]) * stays["arrival_soc_pct"].notna()
            by_day = stays.assign(feed_kw=feed_kw).groupby("operating_day")
            ratings = replace(
                ratings,
                charger_kw=max(ratings.charger_kw, stays["power_kw"].max()),
                lot_kw=max(ratings.lot_kw, by_day["power_kw"].sum().max()),
                feed_kw=by_day["feed_kw"].sum().max(),
            )
        return cls(ratings, building["power_kw"])


def site_ratings(site: Site) -> Ratings:
    fleet = readable_fleet(site)
    return Ratings.of(fleet, site) if fleet else Ratings(inf, inf, inf)


def unusual_readings(store: Store, site: str, known: Background, rows: pd.DataFrame) -> list[str]:
    """Say what is unusual in rows that are about to be stored. One that is stored already was noted then."""
    stored = stored_readings(store, site, rows, _NEIGHBOURS)
    new = rows.merge(stored, how="left", indicator=True).query("_merge == 'left_only'")
    readings = pd.concat([stored, rows]).groupby(_KEY, as_index=False).last()
    readings["doubt"] = meter_doubts(readings, known.ratings, known.building_kw)
    doubted = readings[readings["doubt"] != ""].merge(new[_KEY].drop_duplicates())
    return [
        f"{utc_text(row.time_utc)}, {row.vehicle_id or 'the lot'}: {row.doubt}"
        for row in doubted.itertuples()
    ]
