"""Store a site's reports, so that a repeat changes nothing and a late or partial one loses nothing."""

from datetime import datetime, timedelta
from functools import reduce

import pandas as pd

from evagg_core.books.reports import days_touched
from evagg_core.clock import DAY
from evagg_core.stays.reported import Stay, later_of
from evagg_core.store import Store
from evagg_core.store.schema import Table
from evagg_core.store.tables.reports import AWARDS, METER_DELIVERIES, METERS
from evagg_core.store.tables.setup import OBSERVED_CARS


def record_report(store: Store, table: Table, rows: pd.DataFrame, now: datetime) -> None:
    """Store stays, awards or readings, whose `rows` are in the order that they came."""
    for site, own in rows.groupby("site"):
        if table is OBSERVED_CARS:
            store.write({table: _with_stored_stays(store, site, own, now).assign(known_at=now)})
        elif table is AWARDS:
            store.write({table: own.drop_duplicates(list(AWARDS.key), keep="last").assign(known_at=now)})
        elif len(new := _new_readings(store, site, own)):
            days = pd.DataFrame(
                {"site": site, "operating_day": days_touched(new["time_utc"]), "known_at": now}
            )
            earlier = store.read(METER_DELIVERIES, days["operating_day"].min(), site=site)
            counts = days["operating_day"].map(earlier["operating_day"].value_counts()).fillna(0)
            store.write({METERS: new.assign(known_at=now), METER_DELIVERIES: days.assign(number=counts + 1)})


def stored_readings(
    store: Store, site: str, rows: pd.DataFrame, margin: timedelta = timedelta(0)
) -> pd.DataFrame:
    """Return the stored rows of `meters` around these, a day at a time, so that a stray date costs little."""
    times = rows["time_utc"]
    spans = times.groupby(times.dt.floor("D")).agg(["min", "max"]).itertuples(index=False)
    columns, instant = list(rows.columns), timedelta(microseconds=1)
    parts = [
        store.read(METERS, first - margin, last + margin + instant, columns=columns, site=site)
        for first, last in spans
    ]
    return pd.concat(parts).drop_duplicates(["time_utc", "vehicle_id"])


def _with_stored_stays(store: Store, site: str, rows: pd.DataFrame, now: datetime) -> pd.DataFrame:
    days = rows["operating_day"]
    stored = store.read(OBSERVED_CARS, days.min(), days.max() + DAY, columns=list(rows.columns), site=site)
    for name in ("left_utc", "reported_utc"):  # an earlier release let these lie in the future
        stored[name] = stored[name].mask(stored[name] > max(now + DAY, rows[name].max()))
    reports: dict[tuple[object, ...], list[Stay]] = {}
    for row in rows.to_dict("records"):
        reports.setdefault((row["vehicle_id"], row["arrival_utc"]), []).append(row)
    for row in stored.to_dict("records"):
        reports.get((row["vehicle_id"], row["arrival_utc"]), []).insert(0, row)
    return pd.DataFrame([reduce(later_of, own) for own in reports.values()])


def _new_readings(store: Store, site: str, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the readings that differ from those stored. A blank erases nothing."""
    key = list(METERS.key)
    new = rows.groupby(key).last().dropna(how="all")
    old = stored_readings(store, site, rows).set_index(key).reindex(new.index)[new.columns]
    new = new.fillna(old)
    return new[(new.ne(old) & new.notna()).any(axis=1)].reset_index()
