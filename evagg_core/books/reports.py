"""What a site has reported of some days: stays, meters and awards. Nothing is seen before it came."""

from datetime import UTC, date, datetime, timedelta
from functools import cached_property, lru_cache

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


class _Reported:
    """A table's rows, with the day that each is about and when it came. Arrays keep this quick."""

    def __init__(self, rows: pd.DataFrame) -> None:
        codes, days = pd.factorize(rows["operating_day"])
        self.rows, self.days = rows, np.array(list(days), "datetime64[D]")[codes]
        self._known_at = rows["known_at"].to_numpy("datetime64[us]")

    def known(self, moment: datetime, day: date | None = None) -> np.ndarray:
        """Return the positions of the rows that had come by `moment`, about one day or any."""
        if not len(self.days):
            return np.zeros(0, int)
        is_known = self._known_at <= _utc(moment)
        return np.flatnonzero(is_known & (self.days == np.datetime64(day)) if day else is_known)


class Reports:
    """One site's stays, meters, awards and messages over some days, each as it was known at any moment."""

    def __init__(self, store: Store, site: str, first: date, last: date, is_live: bool) -> None:
        self._store, self._site = store, site
        self._first, self._last = first - DAY, last
        since, end = self._first - LONGEST_STAY, last + DAY
        stays = store.read(OBSERVED_CARS, since, end, site=site, with_superseded=True)
        self._stays = _Reported(stays)
        # A forecast of a car's leaving may be outstayed by a day.
        may_outstay = (stays["basis"].notna() & stays["left_utc"].isna()).to_numpy()
        due, left = (stays[name].to_numpy("datetime64[us]") for name in ("departure_utc", "left_utc"))
        self._departures = np.fmax(due, left) + np.timedelta64(DAY) * may_outstay
        self._live_site = site if is_live else []  # a backtest is given no meters, awards or messages
        self._deliveries = _Reported(store.read(METER_DELIVERIES, self._first, end, site=self._live_site))
        self._awards = _Reported(
            store.read(AWARDS, self._first, end, with_superseded=True, site=self._live_site)
        )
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
        rows = pd.concat([self._earlier[memory], self._stays.rows])
        rows = rows[rows["known_at"] <= moment]
        return merge_stays(rows)

    def stays_known(self, moment: datetime) -> int:
        return len(self._stays.known(moment))

    def inputs_known(self, moment: datetime) -> tuple[int, ...]:
        return tuple(len(each.known(moment)) for each in (self._stays, self._deliveries, self._awards))

    @property
    def has_forecast_stays(self) -> bool:
        return bool(self._stays.rows["basis"].isin(FORECAST_BASES).any())

    def has_overnight_stays(self, day: date | None = None) -> bool:
        """Say whether any car was due to stay into `day`, or into any day."""
        rows = self._stays.rows if day is None else self._stays.rows[self._is_own(day)]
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
        tables = (
            self._store.read(t, columns=["known_at"], site=self._live_site, with_superseded=True)
            for t in (OBSERVED_CARS, METER_DELIVERIES)
        )
        return [min(rows["known_at"], default=END_OF_TIME) for rows in tables]

    def readings(self, day: date, moment: datetime) -> pd.DataFrame | None:
        if not len(self._deliveries.known(moment, day)):
            return None
        rows = self._readings(day)
        return rows[(rows["known_at"] <= moment) & (rows["time_utc"] <= moment)]

    def awards(self, day: date, moment: datetime) -> dict[int, np.ndarray]:
        """Return the MW of each hour that has an award, by direction and half. One with none is NaN."""
        hours: dict[int, np.ndarray] = {}
        if len(known := self._awards.known(moment, day)):
            for start, mw in awards_by_start(self._awards.rows.iloc[known]).items():
                hour, half = divmod((start - local_time(day)) // (HOUR / 2), 2)
                hours.setdefault(hour, np.full((2, 2), np.nan))[:, half] = mw
        return hours

    def messages(self, day: date) -> pd.DataFrame:
        rows = self._store.read(MESSAGES, day, day + DAY, site=self._live_site)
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
        stays = int(self._is_own(day)[self._stays.known(now)].sum())
        counts = [len(each.known(now, day)) for each in (self._deliveries, self._awards)]
        return digest(actuals.inputs_id, stays, *(counts if any(counts) else ()))

    def _is_own(self, day: date) -> np.ndarray:
        """Mark all reports of the vehicles that may be there on `day`."""
        days, today = self._stays.days, np.datetime64(day)
        is_earlier = (days < today) & (days >= np.datetime64(day - LONGEST_STAY))
        if not (is_overnight := is_earlier & (self._departures > _utc(local_time(day)))).any():
            return days == today
        vehicles = self._stays.rows["vehicle_id"]
        is_carried = (days >= days[is_overnight].min()) & vehicles.isin(vehicles[is_overnight]).to_numpy()
        return (is_earlier & is_carried) | (days == today)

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
