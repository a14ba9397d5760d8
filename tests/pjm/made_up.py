"""Made-up market values that a test can work out from the hour alone."""

from datetime import date, timedelta

import pandas as pd

from evagg_core.store.tables.market import OBSERVATIONS

EASTERN = "America/New_York"
ZONES = {"PJM-RTO": 1, "EASTVALE": 7001}


def at(text):
    """An Eastern time, in UTC."""
    return pd.Timestamp(text, tz=EASTERN).tz_convert("UTC")


def hours_of(first, last):
    return pd.date_range(at(first), at(date.fromisoformat(last) + timedelta(days=1)), freq="h")[:-1]


def lmp(hours):
    return hours.day * 100.0 + hours.hour


def fill(pjm, first, last, zones=ZONES):
    hours = hours_of(first, last)
    values = {"rt_lmp": lmp(hours), "da_lmp": -lmp(hours), "rmccp": 20.0, "rmpcp": 2.0, "mileage_ratio": 3.0}
    pjm.load_market(hours, zones, **values, unverified_error=0.5)
    return hours


def held(store, series, node="", **options):
    return store.read(OBSERVATIONS, series=series, node=node, **options).set_index("hour_utc")


def export(path, starts, **columns):
    """Write a CSV as Data Miner does, and return its path."""

    def spelled(moments):
        return [f"{t.month}/{t.day}/{t.year} {t.hour % 12 or 12}:{t:%M:%S %p}" for t in moments]

    starts = pd.DatetimeIndex(starts)
    times = {
        "datetime_beginning_utc": spelled(starts),
        "datetime_beginning_ept": spelled(starts.tz_convert(EASTERN)),
    }
    pd.DataFrame(times | columns).to_csv(path, index=False, lineterminator="\r\n")
    return path
