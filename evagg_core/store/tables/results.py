"""Tables of what happened and what it earned. Later data adds revisions; nothing is overwritten."""

from functools import partial

from evagg_core.store.schema import FLAG, INT, REAL, TEXT, TIME, Column, OnRepeat, added, each_way
from evagg_core.store.tables.decisions import WHAT_IF
from evagg_core.store.tables.setup import HOUR, STAMP, VEHICLE, table_of_days
from evagg_core.value.columns import TOTALS, Item, Total, hourly_items

_STATUS = Column(
    "status",
    TEXT,
    "`final`; `provisional` while it rests on unverified prices or an assumed signal or mileage; "
    "`estimated` once the wait for those is over, and in backtests.",
)
_SYNTHETIC = Column("is_synthetic", FLAG, "True on the demo's made-up market.")
_SETTLED_AT = Column("settled_at", TIME, "When; empty in backtests.", is_optional=True, is_stamp=True)
_THROUGHPUT = Column("throughput_mwh", REAL, "Energy fed back from the batteries, regulation's included.")
_SHORTFALLS = (
    Column(
        "shortfall_kwh", REAL, "Wanted energy that plain charging would have delivered and evagg did not."
    ),
    Column(
        "out_of_reach_kwh", REAL, "Wanted energy that the charger, the stay or the site's limit ruled out."
    ),
    Column("left_early_kwh", REAL, "Wanted energy lost by leaving before the declared time."),
)
_AWARDED = added(
    "awarded_mw", REAL, "The mean of its half hours' awards, both ways.", lambda rows: rows["regulation_mw"]
)


def _booked(declared: Item | Total) -> Column:
    return Column(declared.name, REAL, declared.meaning, since=declared.since, before=0.0)


_restated_daily = partial(table_of_days, on_repeat=OnRepeat.REVISE)

CAR_HOURS = _restated_daily(
    "car_hours",
    "Each car's energy in each hour that it was plugged in, under `pjm` rules.",
    ("hour_utc", "vehicle_id"),
    "month",
    HOUR,
    VEHICLE,
    Column(
        "metered_kwh", REAL, "Drawn less fed back. An hour's cars add up to the settlement's `metered_mwh`."
    ),
    Column("throughput_kwh", REAL, "Fed back."),
    Column("stored_kwh", REAL, "In the battery at the hour's end, or as it left."),
    WHAT_IF,
)

SETTLEMENTS = _restated_daily(
    "settlements",
    "Each hour's money, itemised. Credits are positive when PJM pays. An hour with no price has no row.",
    ("hour_utc",),
    "year",
    HOUR,
    *map(_booked, hourly_items()),
    Column("metered_mwh", REAL, "Energy settled; positive is drawn. Under `paper` rules, the energy bid."),
    _THROUGHPUT,
    Column("regulation_mw", REAL, "As offered both ways; `bids` has each."),
    Column("missed_regulation_mw", REAL, "What was not performed, as the mean of up and down."),
    Column("score", REAL, "From 0 to 1, and the pool's in a pool; empty with no offer.", is_optional=True),
    Column("score_method", TEXT, "`meter`, `two_second` replay or the `hourly` formula.", is_optional=True),
    Column(
        "is_forfeited",
        FLAG,
        "True if a score below 0.25 cost a product its credits, or five minutes of them.",
    ),
    Column("stored_mwh", REAL, "In the cars at the hour's end, before departures."),
    Column("least_mwh", REAL, "The least that they could hold then and keep the promise to drivers."),
    Column("capacity_mwh", REAL, "The most."),
    Column("rt_lmp_usd_mwh", REAL, "The energy price used. A tariff site needs none.", is_optional=True),
    Column("rmccp_usd_mw", REAL, "The capability price; once split, up plus down.", is_optional=True),
    Column("rmpcp_usd_mw", REAL, "The performance price, likewise.", is_optional=True),
    Column("mileage_ratio", REAL, "The ratio used."),
    Column("signal_up", REAL, "The mean of the signal's upward part."),
    Column("signal_down", REAL, "And of its downward part."),
    _STATUS,
    Column("is_price_verified", FLAG, "False on intraday prices, or on any input with gaps in the hour."),
    Column("is_signal_assumed", FLAG, "True if this or an earlier hour of the day followed the stand-in."),
    Column("is_mileage_assumed", FLAG, "True if the ratio is the stand-in."),
    Column("is_mileage_floored", FLAG, "True if RegA mileage was raised to 0.1 to make the ratio."),
    _SYNTHETIC,
    WHAT_IF,
    _SETTLED_AT,
    *STAMP,
    _AWARDED,
    added(
        "is_award_assumed",
        FLAG,
        "True if an offer with no award on file was taken as cleared.",
        lambda rows: rows["regulation_mw"].to_numpy() > 0,
    ),
    added("energy_basis", TEXT, "`meter`; or `model`, if that filled any gap in the readings.", "model"),
    added("model_mwh", REAL, "What the model alone made of the hour.", lambda rows: rows["metered_mwh"]),
    *each_way("awarded_{}_mw", "The mean of its {} awards.", _AWARDED),
    *each_way("{}_score", "The {} offer's own score; empty in a two-way hour, or with no award."),
    *each_way("rmccp_{}_usd_mw", "The capability price {}; empty in a two-way hour."),
    *each_way("rmpcp_{}_usd_mw", "The performance price {}, likewise."),
)

DEPARTURES = _restated_daily(
    "departures",
    "What each stay ended with on an active day, and its driver's reward. A stay has a row for each day.",
    ("operating_day", "vehicle_id", "arrival_utc"),
    "month",
    VEHICLE,
    Column("arrival_utc", TIME, "When it came."),
    Column("left_utc", TIME, "When it left; if it stays past midnight, when it is due to."),
    Column("arrival_kwh", REAL, "In the battery on arrival."),
    Column("wanted_kwh", REAL, "What the driver asked to leave with."),
    Column(
        "final_kwh",
        REAL,
        "What it left with, or held at midnight. Under `paper` rules, its share of the battery.",
    ),
    *_SHORTFALLS,
    Column("reward_usd", REAL, "Whole cents; a day's add up to its `rewards_usd`."),
    WHAT_IF,
    added(
        "driver_id",
        TEXT,
        "The card's keyed hash, a log's pseudonym, or else the vehicle.",
        lambda rows: rows["vehicle_id"],
        since=3,
    ),
    added(
        "basis",
        TEXT,
        "Of the departure and energy that were planned on: `declared`, `listed`, `history` or `default`.",
        "declared",
        since=3,
    ),
    added(
        "under_plain_kwh",
        REAL,
        "How far under plain charging it left, at the plug. Over 1, the stay is short.",
        since=3,
    ),
    added(
        "under_unlimited_kwh",
        REAL,
        "What the site's limits took from it besides, at the plug. Over 1, the stay is limited.",
        since=4,
    ),
    added(
        "held_back_kwh",
        REAL,
        "What the site's limits had kept from plain charging's battery by then.",
        0.0,
        since=4,
    ),
)

DAYS = _restated_daily(
    "days",
    "Each planned day's totals, once it is over. A day turned down has zeros.",
    ("operating_day",),
    "year",
    Column("is_active", FLAG, "Whether the day ran."),
    *(_booked(total) for total in TOTALS if not total.is_cost),
    Column("credit_usd", REAL, "Energy and regulation."),
    *(_booked(total) for total in TOTALS if total.is_cost),
    Column("profit_usd", REAL, "Credit less rewards and wear."),
    Column(
        "hindsight_profit_usd", REAL, "The most that the day could have earned, at least 0.", is_optional=True
    ),
    Column("what_if_credit_usd", REAL, "Had a day turned down been run, if asked.", is_optional=True),
    Column("what_if_profit_usd", REAL, "Likewise.", is_optional=True),
    _THROUGHPUT,
    Column("mean_score", REAL, "Over the hours with an offer.", is_optional=True),
    Column("offered_hours", INT, "Settled hours with a regulation offer."),
    Column("replayed_hours", INT, "Those scored from the meter, or by two-second replay."),
    Column("forfeited_hours", INT, "Those with a score below 0.25."),
    Column("unsettled_hours", INT, "Hours with no price yet, which are in no total."),
    Column("cars", INT, "How many vehicles came."),
    Column("cars_basis", TEXT, "`modelled` (live, this is shadow mode), `drawn`, `logged` or `observed`."),
    *_SHORTFALLS,
    _STATUS,
    Column("is_signal_assumed", FLAG, "True if any hour's is."),
    Column("is_mileage_assumed", FLAG, "True if any hour's is."),
    _SYNTHETIC,
    Column("inputs_id", TEXT, "A digest of the inputs; when they change, the day is settled again."),
    _SETTLED_AT,
    *STAMP,
    added("value_usd", REAL, "The gain over plain charging of the same stays, after rewards and wear."),
    added("stays", INT, "How many stays began.", since=3),
    added("short_stays", INT, "How many ended over 1 kWh under plain charging, for any reason.", since=3),
    added("short_kwh", REAL, "By how much, in all.", since=3),
    added("worst_short_kwh", REAL, "And the worst of them.", since=3),
    added(
        "limited_stays",
        INT,
        "How many the site's limits left over 1 kWh under an unlimited charger.",
        since=4,
    ),
    added("limited_kwh", REAL, "By how much, in all.", since=4),
)

CIRCUIT_LOADS = table_of_days(
    "circuit_loads",
    "The cars' mean power on each of `circuits`: every five minutes at a tariff site, or else hourly.",
    ("circuit", "time_utc"),
    "month",
    Column("circuit", TEXT, "Its name."),
    Column("time_utc", TIME, "The start of the interval."),
    Column("cars_kw", REAL, "Negative is feeding back. Where meters are read, it is the hour's mean."),
    Column("limit_kw", REAL, "Its limit at that time."),
    on_repeat=OnRepeat.REPLACE,
)

TABLES = (CAR_HOURS, CIRCUIT_LOADS, SETTLEMENTS, DEPARTURES, DAYS)
