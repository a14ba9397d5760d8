"""Tables of what a site measured, and what PJM awarded it."""

from evagg_core.store.schema import INT, REAL, TEXT, TIME, Column, OnRepeat, Table, added
from evagg_core.store.tables.setup import DAY, SITE

_KNOWN_AT = Column("known_at", TIME, "When it arrived.", is_stamp=True)

METERS = Table(
    "meters",
    "Readings of each car's meter, and of the lot's.",
    key=("site", "time_utc", "vehicle_id"),
    columns=(
        SITE,
        Column("time_utc", TIME, "When it was read."),
        Column("vehicle_id", TEXT, "The car; an empty string for the whole lot."),
        Column(
            "energy_kwh", REAL, "Drawn less fed back, since plug-in; for the lot, ever.", is_optional=True
        ),
        Column("power_kw", REAL, "Positive is drawn.", is_optional=True),
        Column("soc_pct", REAL, "The car's state of charge.", is_optional=True),
        Column("building_kw", REAL, "The other load behind the same retail meter.", is_optional=True),
        _KNOWN_AT,
        added("offered_kw", REAL, "The most that the car's charger lets it draw, from then on.", since=3),
    ),
    on_repeat=OnRepeat.REPLACE,
    folders=("site",),
    period=("day", "time_utc"),
)

METER_DELIVERIES = Table(
    "meter_deliveries",
    "Each arrival of new readings for a day. It tells which days to settle again, without reading `meters`.",
    key=("site", "operating_day", "number"),
    columns=(SITE, DAY, Column("number", INT, "Counts a day's from 1."), _KNOWN_AT),
    folders=("site",),
    period=("month", "operating_day"),
)

AWARDS = Table(
    "awards",
    "The regulation that cleared, by half hour. A pool's is under its name, and each site's part under that.",
    key=("site", "start_utc", "direction"),
    columns=(
        SITE,
        DAY,
        Column("start_utc", TIME, "The start of the half hour."),
        Column("end_utc", TIME, "Its end."),
        Column("awarded_mw", REAL, "As reported. No more than the offer is paid."),
        _KNOWN_AT,
        added("direction", TEXT, "`up` or `down`; or an empty string for both, which those outrank.", "", 4),
    ),
    on_repeat=OnRepeat.REVISE,
    folders=("site",),
    period=("year", "operating_day"),
)

TABLES = (METERS, METER_DELIVERIES, AWARDS)
