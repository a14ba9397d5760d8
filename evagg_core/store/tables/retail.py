"""Tables of a tariff site's retail meter."""

from datetime import date
from functools import partial

import pyarrow as pa

from evagg_core.clock import bill_days
from evagg_core.store.schema import DATE, FLAG, REAL, TEXT, TIME, Column, OnRepeat, Table, added
from evagg_core.store.tables.setup import BY_SITE, RUN, SITE, table_of_days

_WINDOW = Column("time_utc", TIME, "The start of the tariff's demand window.")


def _day_of_month(place: int, rows: pa.Table) -> list[date]:
    return [bill_days(month, 1)[place] for month in rows["month"].to_pylist()]


BUILDING_LOADS = Table(
    "building_loads",
    "The other load behind a site's meter, from `building_load` or from `meters`.",
    key=("run", "site", "time_utc"),
    columns=(
        RUN,
        SITE,
        _WINDOW,
        Column("power_kw", REAL, "The window's mean."),
        Column("known_at", TIME, "When its reading ended."),
        added("source", TEXT, "`meters`, or `file` and a digest of that file.", "file", since=3),
    ),
    on_repeat=OnRepeat.REPLACE,
    folders=BY_SITE,
    period=("year", "time_utc"),
)

LOADS = table_of_days(
    "loads",
    "A tariff site's mean power in each demand window, which its bills rest on.",
    ("time_utc",),
    "month",
    _WINDOW,
    Column("cars_kw", REAL, "What the cars drew."),
    Column("plain_kw", REAL, "What they would have, under plain charging."),
    Column("latest_kw", REAL, "And if each had charged at the last moment."),
    Column("building_kw", REAL, "The rest of the meter."),
    Column("energy_basis", TEXT, "Of `cars_kw`: `meter`; or `model`, if no meter was read that often."),
    Column("is_building_assumed", FLAG, "True if `building_kw` is a forecast, for want of a reading."),
    added(
        "planned_kw",
        REAL,
        "The most that the cars were meant to draw. A reading above it is billed, but raises no budget.",
        lambda rows: rows["cars_kw"],
        since=3,
    ),
    on_repeat=OnRepeat.REPLACE,
)

BILLS = Table(
    "bills",
    "A tariff site's bill for each month so far. A part month pays its monthly charges in full.",
    key=("run", "site", "month"),
    columns=(
        RUN,
        SITE,
        Column("month", TEXT, "In which it starts, such as `2018-06`, on the tariff's clock."),
        Column("energy_kwh", REAL, "Through the meter, the building's included."),
        Column("peak_kw", REAL, "The highest window's mean."),
        Column("energy_usd", REAL, "Energy charges."),
        Column("demand_usd", REAL, "Demand charges."),
        Column("fixed_usd", REAL, "Fixed charges, and whatever a minimum charge adds."),
        Column("bill_usd", REAL, "Their sum, with `supply_usd`."),
        Column("plain_peak_kw", REAL, "The peak under plain charging of the same stays."),
        Column("plain_demand_usd", REAL, "Its demand charges."),
        Column("plain_bill_usd", REAL, "Its bill."),
        added(
            "supply_usd", REAL, "With `hourly_supply`, each kWh bought times its hour's LMP.", 0.0, since=3
        ),
        added(
            "unpriced_kwh", REAL, "What `supply_usd` leaves out until its hours have a price.", 0.0, since=3
        ),
        added("starts_on", DATE, "The first day of the whole bill.", partial(_day_of_month, 0), since=4),
        added("ends_on", DATE, "Its last.", partial(_day_of_month, -1), since=4),
    ),
    on_repeat=OnRepeat.REPLACE,
    folders=BY_SITE,
)

TABLES = (BUILDING_LOADS, LOADS, BILLS)
