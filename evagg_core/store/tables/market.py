"""Tables of what PJM published."""

from dataclasses import replace

from evagg_core.store.schema import DATE, FLAG, INT, REAL, TEXT, TIME, Column, OnRepeat, Table, added

SYSTEM_WIDE = ""  # the `node` of series that are the same everywhere

_KNOWN_AT = Column(
    "known_at",
    TIME,
    "When it arrived, if it arrived live. Empty for history, where the rules give the delay.",
    is_optional=True,
    is_stamp=True,
)

OBSERVATIONS = Table(
    "observations",
    "Every hourly market value, from every source and in every version.",
    key=("series", "node", "hour_utc", "source", "version"),
    columns=(
        Column(
            "series",
            TEXT,
            "`rt_lmp`, `da_lmp` ($/MWh); `rmccp`, `rmpcp` and, where up and down are priced separately, "
            "`rmccp_up`, `rmccp_down`, `rmpcp_up`, `rmpcp_down` ($/MW); `mileage_ratio`; `signal_up`, "
            "`signal_down` (means of the signal's two parts, 0 to 1); `signal_mileage` (its travel per MW); "
            "`system_load`, `system_load_forecast` (all of PJM's, in MW).",
        ),
        Column("node", TEXT, "The pricing node's name for LMPs; an empty string for the other series."),
        Column("hour_utc", TIME, "The start of the hour."),
        Column(
            "source", TEXT, "The Data Miner feed, `regulation_split`, `signal_hourly` or `signal_samples`."
        ),
        Column(
            "version", INT, "PJM's version number, or 1. For a forecast, its time of issue in Unix seconds."
        ),
        Column("value", REAL, "In the series' unit."),
        Column(
            "rank", INT, "The highest rank wins an hour, then the highest version. Whole hours rank first."
        ),
        Column("is_verified", FLAG, "False for the intraday feeds, which PJM later replaces."),
        Column("is_complete", FLAG, "False if some of the hour's intervals or samples were missing."),
        Column("is_floored", FLAG, "True for a mileage ratio whose RegA divisor was raised to 0.1."),
        Column("is_synthetic", FLAG, "True for the demo's made-up market."),
        _KNOWN_AT,
        replace(
            added("import_id", TEXT, "Its row of `imports`; empty if stored before format 3.", since=3),
            is_stamp=True,
        ),
        added("is_withdrawn", FLAG, "True once its import is undone. It is then never used.", False, since=3),
    ),
    on_repeat=OnRepeat.REVISE,
    period=("month", "hour_utc"),
    rivals=("series", "node", "hour_utc"),
    precedence=("rank", "version"),
)

IMPORTS = Table(
    "imports",
    "Each file or fetch that added or changed a market value.",
    key=("import_id",),
    columns=(
        Column("import_id", TEXT, "Its name, for `evagg import --undo`."),
        Column("source", TEXT, "The file's path as it was given, the Data Miner feed, or `inbox`."),
        Column("sha256", TEXT, "Of the file, or of a fetch's rows; empty for a pipe or the inbox.", True),
        Column("loaded_at", TIME, "When it was stored."),
        Column("rows_added", INT, "Values for hours that their feed had not given before."),
        Column("rows_changed", INT, "New versions and revisions of values that it had."),
        Column("withdrawn_at", TIME, "When it was undone.", is_optional=True),
        added("first_hour_utc", TIME, "The first hour that it held; empty before format 4.", since=4),
        added(
            "last_hour_utc",
            TIME,
            "And the last. Its rows in `observations` are those that were news.",
            since=4,
        ),
        added("flow_run_id", TEXT, "The Prefect flow run that made it, if one did.", since=4),
    ),
    on_repeat=OnRepeat.REPLACE,
    period=("month", "loaded_at"),
)

SIGNAL_SAMPLES = Table(
    "signal_samples",
    "The regulation signal, sample by sample.",
    key=("time_utc",),
    columns=(
        Column("time_utc", TIME, "When the sample applies."),
        Column("value", REAL, "From -1 to 1. Positive asks the site to inject."),
        _KNOWN_AT,
    ),
    on_repeat=OnRepeat.REPLACE,
    period=("day", "time_utc"),
)

NODES = Table(
    "nodes",
    "The pricing nodes that have been imported or fetched.",
    key=("pnode_id",),
    columns=(
        Column("pnode_id", INT, "PJM's number for the node."),
        Column("node", TEXT, "Its name in this store: PJM's, or `NAME#id` where several nodes share that."),
        Column("pnode_name", TEXT, "PJM's name for it, in capitals."),
        Column("pnode_type", TEXT, "Such as `ZONE`, `HUB` or `LOAD`; empty if the file did not say."),
    ),
    on_repeat=OnRepeat.REPLACE,
)

FETCHES = Table(
    "fetches",
    "The days that have been fetched from Data Miner, so that an ingest asks only for what it lacks.",
    key=("feed", "node", "day"),
    columns=(
        Column("feed", TEXT, "The Data Miner feed."),
        Column("node", TEXT, "As in `observations`."),
        Column("day", DATE, "The Eastern day."),
        Column("fetched_at", TIME, "When PJM last answered for it, with or without rows."),
        Column("live_since", TIME, "When this feed and node were first refreshed live.", is_optional=True),
    ),
    on_repeat=OnRepeat.REPLACE,
    period=("year", "day"),
)

UNREAD_FEEDS = Table(
    "unread_feeds",
    "Regulation feeds in which a live refresh found names that it does not know. They stop live offers.",
    key=("feed",),
    columns=(
        Column("feed", TEXT, "The Data Miner feed."),
        Column("since_utc", TIME, "The first interval with such a name."),
        Column("seen_at", TIME, "When they were last found; empty once the feed has been read.", True),
    ),
    on_repeat=OnRepeat.REPLACE,
)

TABLES = (OBSERVATIONS, IMPORTS, SIGNAL_SAMPLES, NODES, FETCHES, UNREAD_FEEDS)
