"""Tables of what lies behind a decision: settings, fleets, observed cars and backtest runs."""

from dataclasses import replace
from typing import Literal

from evagg_core.store.schema import DATE, FLAG, INT, REAL, TEXT, TIME, Column, OnRepeat, Table, added

LIVE = "live"  # the `run` of live operation

BY_SITE = ("run", "site")
RUN = Column("run", TEXT, "`live`, or a backtest's name.")
SITE = Column("site", TEXT, "The site's name.")
DAY = Column("operating_day", DATE, "The day, in Eastern time.")
HOUR = Column("hour_utc", TIME, "The start of the hour.")
VEHICLE = Column("vehicle_id", TEXT, "The car.")
STAMP = (
    Column("config_id", TEXT, "The settings and fleet behind this row; see `configs`."),
    Column("evagg_version", TEXT, "The version that wrote it.", is_stamp=True),
)

_CHARGE = (
    Column("arrival_soc_pct", REAL, "State of charge on arrival."),
    Column("departure_soc_pct", REAL, "The state of charge that the driver wants."),
    Column("capacity_kwh", REAL, "The battery's size."),
    Column("power_kw", REAL, "The most it can draw."),
    Column("discharge_kw", REAL, "The most it can feed back. Empty means `power_kw`.", is_optional=True),
    Column("floor_soc_pct", REAL, "It is never drained below this. Empty means 20.", is_optional=True),
)


def table_of_days(
    name: str,
    meaning: str,
    key: tuple[str, ...],
    file_span: Literal["year", "month"],
    *columns: Column,
    on_repeat: OnRepeat = OnRepeat.KEEP,
) -> Table:
    """Declare a table whose rows are each of one run, site and day. `key` tells one site's rows apart.

    If it is revised, a write restates all of a day's rows.
    """
    return Table(
        name,
        meaning,
        (*BY_SITE, *key),
        (RUN, SITE, DAY, *columns),
        on_repeat,
        folders=BY_SITE,
        period=(file_span, "operating_day"),
        scope=("operating_day",) if on_repeat is OnRepeat.REVISE else (),
    )


CONFIGS = Table(
    "configs",
    "Each set of settings that a plan has used.",
    key=("config_id",),
    columns=(
        Column("config_id", TEXT, "A digest of the other columns."),
        Column("fleet_id", TEXT, "See `fleets`."),
        Column("settings", TEXT, "The site's settings, as JSON. One that is left out was at its default."),
        added("tariff", TEXT, "Its retail rate as evagg read it, as JSON."),
    ),
)

FLEETS = Table(
    "fleets",
    "A copy of each fleet file that a plan has used, so that editing the file changes no past day.",
    key=("fleet_id", "row"),
    columns=(
        Column("fleet_id", TEXT, "A digest of the fleet."),
        Column("row", INT, "Counts from 0."),
        VEHICLE,
        Column("incentive_usd", REAL, "The row holds from this incentive up to the vehicle's next row."),
        Column("arrival_hour", REAL, "The Eastern hour in which it arrives."),
        Column("arrival_minute", REAL, "Minutes past that hour, if known.", is_optional=True),
        Column("departure_hour", REAL, "The Eastern hour in which it leaves."),
        Column("departure_minute", REAL, "Minutes past that hour, if known.", is_optional=True),
        *_CHARGE,
        Column("day", DATE, "For a fleet built from a log, the day of the session.", is_optional=True),
        added("driver_id", TEXT, "For a log, the driver's pseudonym.", since=3),
        added("declared_stay_hours", REAL, "For a log, how long the driver said they would stay.", since=3),
        added("declared_kwh", REAL, "And how much they asked for, at the plug.", since=3),
        added("charger_id", TEXT, "The charger that the stay used, if known.", since=4),
        added("assumed_power_kw", REAL, "The rating assumed, where a log gave no power.", since=4),
    ),
    folders=("fleet_id",),
)

OBSERVED_CARS = Table(
    "observed_cars",
    "Stays reported at a site, under the day of arrival. They take the place of the modelled fleet.",
    key=("site", "operating_day", "vehicle_id", "arrival_utc"),
    columns=(
        SITE,
        DAY,
        VEHICLE,
        Column("arrival_utc", TIME, "When it plugged in."),
        Column("departure_utc", TIME, "When its driver said it would leave."),
        Column("left_utc", TIME, "When it did leave, once reported.", is_optional=True),
        *(replace(column, is_optional=column.name != "power_kw") for column in _CHARGE),
        Column("known_at", TIME, "When the report arrived.", is_stamp=True),
        added("wanted_kwh", REAL, "The energy asked for, at the plug. It counts if a charge is not known."),
        added("reported_utc", TIME, "When the site made the report, if it said."),
        added("driver_id", TEXT, "The driver, where that is not the vehicle.", since=3),
        added("basis", TEXT, "Where its departure and energy come from; as in `departures`.", since=3),
        added("is_paid", FLAG, "False if the stay earns no reward. Empty means true.", since=4),
        added("charger_id", TEXT, "The charger that the stay used, if known.", since=4),
    ),
    on_repeat=OnRepeat.REVISE,
    folders=("site",),
    period=("month", "operating_day"),
)

RUNS = Table(
    "runs",
    "What each backtest was asked to do. It is finished when `days` has a row for each working day.",
    key=("run", "site"),
    columns=(
        RUN,
        SITE,
        Column("first_day", DATE, "The first day asked for."),
        Column("last_day", DATE, "The last."),
        Column("working_days", INT, "How many working days lie between."),
        Column("with_what_if", FLAG, "Whether days turned down were settled too."),
        Column("inputs_id", TEXT, "A digest of the market data and observed cars that it read."),
        *STAMP,
    ),
    folders=("run",),
)

TABLES = (CONFIGS, FLEETS, OBSERVED_CARS, RUNS)
