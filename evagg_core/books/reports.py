"""What a site has reported of some days: stays, meters and awards. Nothing is seen before it came."""

from datetime import UTC, date, datetime, timedelta
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, EASTERN, HOUR, local_day, local_time
from evagg_core.market.actuals import Actuals
from evagg_core.market.products import DIRECTIONS
from evagg_core.market.rules import rules_of
from evagg_core.settings import SiteSettings
from evagg_core.stays.reported import FORECAST_BASES, LONGEST_STAY, merge_stays
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME, Market
from evagg_core.store.tables.operations import MESSAGES
from evagg_core.store.tables.reports import AWARDS, METER_DELIVERIES, METERS
from evagg_core.store.tables.setup import OBSERVED_CARS
from evagg_core.text import digest

_METER_MARGIN = HOUR  # readings on either side of a day pin down its ends


class _Arrivals:
    """The day that each row of a table is about, and when it came."""

    def __init__(self, rows: pd.DataFrame) -> None:
        codes, days = pd.factorize(rows["operating_day"])
        self.days = np.array(list(days), "datetime64[D]")[codes]
        self._known_at = rows["known_at"].to_numpy("datetime64[us]")

    def count(self, is_chosen: np.ndarray, moment: datetime) -> int:
        return int((self._known_at[is_chosen] <= _utc(moment)).sum())


class Reports:
    """One site's stays, meters, awards and messages over some days, each as it was known at any moment."""

    def __init__(self, store: Store, site: str, first: date, last: date, is_live: bool) -> None:
        self._store, self._site, self._is_live = store, site, is_live
        self._first, self._last = first - DAY, last
        since, end = self._first - LONGEST_STAY, last + DAY
        self._stays = store.read(OBSERVED_CARS, since, end, site=site, with_superseded=True)
        self._departures = np.fmax(
            *(self._stays[n].to_numpy("datetime64[us]") for n in ("departure_utc", "left_utc"))
        )
        # A forecast of a car's leaving may be outstayed by a day.
        self._departures += (
            np.timedelta64(DAY) * (self._stays["basis"].notna() & self._stays["left_utc"].isna()).to_numpy()
        )
        # A backtest is given no rows of these.
        mine: dict[str, Any] = {"site": site if is_live else []}
        self._deliveries = store.read(METER_DELIVERIES, self._first, end, **mine)
        self._awards = store.read(AWARDS, self._first, end, with_superseded=True, **mine)
        self._arrivals = [*map(_Arrivals, (self._stays, self._deliveries, self._awards))]
        self._own_stays = cache(self._own_stays_of)
        self._readings = lru_cache(maxsize=2)(self._read_meters)
        self._earlier: dict[timedelta, pd.DataFrame] = {}
        self._markets: dict[object, Market] = {}

    def stays(self, moment: datetime, memory: timedelta) -> pd.DataFrame:
        """Return the stays that were known at `moment`, from this long before the first day."""
        if memory not in self._earlier:
            span = self._first - memory, self._first - LONGEST_STAY
            self._earlier[memory] = self._store.read(
                OBSERVED_CARS, *span, site=self._site, with_superseded=True
            )
        rows = pd.concat([self._earlier[memory], self._stays])
        rows = rows[rows["known_at"] <= moment]
        return merge_stays(rows)

    def stays_known(self, moment: datetime) -> int:
        return _count(self._stays, moment)

    def inputs_known(self, moment: datetime) -> tuple[int, ...]:
        return tuple(_count(rows, moment) for rows in (self._stays, self._deliveries, self._awards))

    @property
    def has_forecast_stays(self) -> bool:
        return bool(self._stays["basis"].isin(FORECAST_BASES).any())

    def has_overnight_stays(self, day: date | None = None) -> bool:
        """Say whether any car was due to stay into `day`, or into any day."""
        rows = self._stays if day is None else self._own_stays(day)
        last_days = rows[["departure_utc", "left_utc"]].max(axis=1).dt.tz_convert(EASTERN).dt.date
        return bool((rows["operating_day"] < (day or last_days)).any())

    def has_begun(self, day: date, moment: datetime) -> bool:
        """Say whether a site has left shadow mode for good, so that a day with no stay has no cars.

        One that only ever sends its lot's meter still needs the model on the days that this covers.
        """
        stays_at, readings_at = self._first_reports
        return stays_at <= moment < END_OF_TIME or (
            readings_at <= moment < END_OF_TIME and self.readings(day, moment) is None
        )

    @cached_property
    def _first_reports(self) -> list[datetime]:
        mine = self._site if self._is_live else []
        tables = (
            self._store.read(t, columns=["known_at"], site=mine, with_superseded=True)
            for t in (OBSERVED_CARS, METER_DELIVERIES)
        )
        return [min(rows["known_at"], default=END_OF_TIME) for rows in tables]

    def readings(self, day: date, moment: datetime) -> pd.DataFrame | None:
        if not _count(_on(self._deliveries, day), moment):
            return None
        rows = self._readings(day)
        return rows[(rows["known_at"] <= moment) & (rows["time_utc"] <= moment)]

    def awards(self, day: date, moment: datetime) -> dict[int, np.ndarray]:
        """Return the MW of each hour that has an award, by direction and half. One with none is NaN."""
        hours: dict[int, np.ndarray] = {}
        if len(rows := _on(self._awards, day)):
            for start, mw in awards_by_start(rows[rows["known_at"] <= moment]).items():
                hour, half = divmod((start - local_time(day)) // (HOUR / 2), 2)
                hours.setdefault(hour, np.full((2, 2), np.nan))[:, half] = mw
        return hours

    def messages(self, day: date) -> pd.DataFrame:
        rows = self._store.read(MESSAGES, day, day + DAY, site=self._site if self._is_live else [])
        return rows[rows["kind"] != "notice"]

    def lost_hours(self, day: date, now: datetime) -> set[datetime]:
        """Return the hours whose bid never left."""
        sent = self.messages(day)
        is_lost = sent["written_at"].isna() & sent["posted_at"].isna() & (sent["send_by"] <= now)
        return set(sent["hour_utc"][is_lost & (sent["kind"] == "bid")])

    def void_hours(self, day: date, now: datetime) -> set[datetime]:
        """Return those, and the hours whose bid was withdrawn."""
        sent = self.messages(day)
        has_left = sent["written_at"].notna() | sent["posted_at"].notna()
        return self.lost_hours(day, now) | set(sent["hour_utc"][(sent["kind"] == "withdrawal") & has_left])

    def market(self, settings: SiteSettings) -> Market:
        """Return these days' own market data, with no history to forecast from."""
        if (key := (settings.node, rules_of(settings))) not in self._markets:
            self._markets[key] = Market(self._store, settings, self._first, self._last, with_history=False)
        return self._markets[key]

    def inputs_id(self, day: date, actuals: Actuals, now: datetime) -> str:
        """Every run asks this of every day that it watches, so it keeps to arrays."""
        stays, deliveries, awards = self._arrivals
        counts = [each.count(each.days == np.datetime64(day), now) for each in (deliveries, awards)]
        return digest(
            actuals.inputs_id, stays.count(self._is_own(day), now), *(counts if any(counts) else ())
        )

    def _is_own(self, day: date) -> np.ndarray:
        """Mark all reports of the vehicles that may be there on `day`."""
        days, today = self._arrivals[0].days, np.datetime64(day)
        is_earlier = (days < today) & (days >= np.datetime64(day - LONGEST_STAY))
        if not (is_overnight := is_earlier & (self._departures > _utc(local_time(day)))).any():
            return days == today
        vehicles = self._stays["vehicle_id"]
        is_carried = (days >= days[is_overnight].min()) & vehicles.isin(vehicles[is_overnight]).to_numpy()
        return (is_earlier & is_carried) | (days == today)

    def _own_stays_of(self, day: date) -> pd.DataFrame:
        """Return those reports in the order that they came."""
        rows = self._stays
        return rows[self._is_own(day)].sort_values("known_at", kind="stable") if len(rows) else rows

    def _read_meters(self, day: date) -> pd.DataFrame:
        start, end = local_time(day), local_time(day + DAY)
        rows = self._store.read(METERS, start - _METER_MARGIN, end + _METER_MARGIN, site=self._site)
        return rows.assign(time_h=(rows["time_utc"] - start) / HOUR)


def awards_by_start(rows: pd.DataFrame) -> dict[datetime, np.ndarray]:
    """Return the MW up and down in each half hour, or NaN, from rows of `awards` in order of revision."""
    awards_mw: dict[datetime, np.ndarray] = {}
    for row in sorted(rows.itertuples(), key=lambda row: bool(row.direction)):
        is_meant = [row.direction in ("", each) for each in DIRECTIONS]
        awards_mw.setdefault(row.start_utc, np.full(2, np.nan))[is_meant] = row.awarded_mw
    return awards_mw


def days_touched(times: pd.Series) -> list[date]:
    """Return the days whose results readings at these times bear on."""
    hours = pd.DatetimeIndex(times.dt.floor("h").unique())
    return sorted({local_day(hour + shift) for hour in hours for shift in (-_METER_MARGIN, _METER_MARGIN)})


def _utc(moment: datetime) -> np.datetime64:
    return np.datetime64(moment.astimezone(UTC).replace(tzinfo=None), "us")


def _on(rows: pd.DataFrame, day: date) -> pd.DataFrame:
    return rows[rows["operating_day"] == day] if len(rows) else rows


def _count(rows: pd.DataFrame, moment: datetime) -> int:
    return int((rows["known_at"] <= moment).sum()) if len(rows) else 0
