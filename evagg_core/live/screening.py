"""Gather what is known of a site, and hold its new stays and meter readings against it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import pandas as pd

from evagg_core.clock import DAY, HOUR, local_day
from evagg_core.errors import InputError
from evagg_core.live.report_rows import stored_readings
from evagg_core.metering.checks import ANY_CHARGER_KW, Ratings, meter_faults, stay_faults
from evagg_core.settings import Site
from evagg_core.stays.fleet_file import site_fleet
from evagg_core.stays.reported import LONGEST_STAY
from evagg_core.store import Store
from evagg_core.store.tables.retail import BUILDING_LOADS
from evagg_core.store.tables.setup import LIVE, OBSERVED_CARS

_NEIGHBOURS = 3 * HOUR  # a counter that has been refused for this long starts afresh, as a new meter
_BUILDING_HISTORY = 35 * DAY
_KEY = ["time_utc", "vehicle_id"]


def screen_stays(site: Site, ports_kw: Sequence[float], rows: pd.DataFrame) -> pd.Series:
    """Return why each row cannot be true, or "". `ports_kw` are the ratings that the gateway lists."""
    return stay_faults(rows, _ratings(site, ports_kw, rows[:0]))


def screen_readings(
    store: Store, site: Site, ports_kw: Sequence[float], rows: pd.DataFrame, now: datetime
) -> pd.Series:
    """Likewise for readings. Those already stored around them help to judge, and are not judged again."""
    first = max(rows["time_utc"].min(), now - LONGEST_STAY)
    stays = store.read(OBSERVED_CARS, local_day(first) - LONGEST_STAY, site=site.name)
    building = store.read(BUILDING_LOADS, first - _BUILDING_HISTORY, first, run=LIVE, site=site.name)
    stored = stored_readings(store, site.name, rows, _NEIGHBOURS)
    readings = pd.concat([stored, rows]).groupby(_KEY, as_index=False).last()
    ratings, past_kw = _ratings(site, ports_kw, stays), building.set_index("time_utc")["power_kw"]
    faults = readings[_KEY].assign(fault=meter_faults(readings, ratings, past_kw))
    return rows[_KEY].merge(faults, how="left")["fault"].set_axis(rows.index)


def _ratings(site: Site, ports_kw: Sequence[float], stays: pd.DataFrame) -> Ratings:
    ratings = Ratings(ANY_CHARGER_KW, float("inf"), float("inf"))
    with suppress(InputError):  # the next plan says what is wrong with the fleet file
        ratings = Ratings.of(site_fleet(site), site, ports_kw)
    can_feed = stays["arrival_soc_pct"].notna() & (stays["discharge_kw"] != 0)
    by_day = stays.assign(feed_kw=stays["power_kw"] * can_feed).groupby("operating_day")
    return replace(
        ratings,
        charger_kw=max([ratings.charger_kw, *stays["power_kw"]]),
        lot_kw=max([ratings.lot_kw, *by_day["power_kw"].sum()]),
        feed_kw=0.0 if site.parts.is_billed else max([ratings.feed_kw, *by_day["feed_kw"].sum()]),
    )
