"""Tables of what was decided. A decision is made once and never changed."""

from functools import partial

import pyarrow as pa

from evagg_core.store.schema import DATE, FLAG, REAL, TEXT, TIME, Column, added, each_way
from evagg_core.store.tables.setup import HOUR, STAMP, VEHICLE, table_of_days

WHAT_IF = Column("is_what_if", FLAG, "True on a day that was turned down and settled only for comparison.")
_MADE_AT = Column("made_at", TIME, "The moment whose knowledge it used.")
_PRICE_AGE = Column("price_age_hours", REAL, "How old the newest prices were.", is_optional=True)
_PEAK_HOURS = added(
    "peak_hours", TEXT, "JSON: the day's hours that may set the capacity tag, if any; in UTC.", since=3
)
_EXPLANATION = added(
    "explanation",
    TEXT,
    "JSON: the cars, prices, values and bounds that `evagg explain` puts in words.",
    since=3,
)
_REGULATION = Column("regulation_mw", REAL, "Regulation offered both ways: the smaller of up and down.")
_POOL_REGULATION = added("pool_regulation_mw", REAL, "The pool's sum of `regulation_mw`, in whole steps.")
_SHARE = Column("regulation_kw", REAL, "Its share of what is offered both ways: the smaller of up and down.")

FITS = table_of_days(
    "fits",
    "The SARIMA model of each series that a day's forecasts used.",
    ("operating_day", "series"),
    "year",
    Column("series", TEXT, "As in `observations`."),
    Column("fitted_for", DATE, "The operating day at whose plan it was fitted."),
    Column("forecast_id", TEXT, "A digest of the settings that forecasts depend on."),
    Column("model", TEXT, "JSON: order, clipping, log offset and parameters, null if the fit failed."),
)

FORECASTS = table_of_days(
    "forecasts",
    "Forecasts of the operating hours, made at each plan and each bid.",
    ("made_at", "hour_utc", "series"),
    "month",
    _MADE_AT,
    HOUR,
    Column(
        "series",
        TEXT,
        "As in `observations`; or `regulation_pay`, RMCCP + ratio x RMPCP in $/MW, "
        "and its `_up` and `_down` parts.",
    ),
    Column("value", REAL, "In the series' unit."),
    Column("stage", TEXT, "`plan` or `bid`."),
    Column("method", TEXT, "`sarima`; `seasonal_mean` if that failed; or the policy's, as `combined`."),
    Column("basis", TEXT, "The history was `observed`, had gaps `bridged`, or was an `assumed` stand-in."),
    WHAT_IF,
)

# Formats 1 to 3 kept only the words.
_RELEASED_WORDS = {
    "paused": "paused",
    "no_day_ahead": "no day-ahead LMP",
    "little_history": "little history",
    "no_car": "no car is expected",
    "too_small": "the cars cannot reach",
    "no_stays_yet": "no car has been reported yet",
    "no_stays": "cars are due",
}


def _findings_in(column: str, rows: pa.Table) -> list[str]:
    texts = rows[column].to_pylist()
    return [" ".join(name for name, words in _RELEASED_WORDS.items() if words in text) for text in texts]


PLANS = table_of_days(
    "plans",
    "The decision for each working day, or with a tariff each day, made at 16:00 the day before.",
    ("operating_day",),
    "year",
    _MADE_AT,
    Column("is_active", FLAG, "Whether the day runs."),
    Column("incentive_usd", REAL, "The best incentive, for the whole fleet; paid only if the day runs."),
    Column("expected_rewards_usd", REAL, "That incentive, with the fixed and per-car rewards."),
    Column(
        "expected_profit_usd",
        REAL,
        "If the day runs at that incentive; with a tariff, what running adds.",
    ),
    Column("profit_low_usd", REAL, "The bottom of an 80% range; `adaptive` only.", is_optional=True),
    Column("profit_high_usd", REAL, "Its top.", is_optional=True),
    Column("loss_probability", REAL, "The chance of a losing day; `adaptive` only.", is_optional=True),
    Column("policy", TEXT, "`base`, `paper`, `adaptive`, `hindsight`, or one that a package adds."),
    Column("rules", TEXT, "`paper` or `pjm`."),
    Column("node", TEXT, "The pricing node."),
    _PRICE_AGE,
    Column("notes", TEXT, "Stand-ins, old data, fallbacks and limits that bear on it, joined by `; `."),
    *STAMP,
    _PEAK_HOURS,
    _EXPLANATION,
    added("reward_usd_per_hour", REAL, "The expected rewards, over the expected hours plugged in.", since=4),
    added(
        "findings",
        TEXT,
        "The names of `notes`: `no_day_ahead`, `little_history`, `no_car`, `too_small` and `paused`.",
        partial(_findings_in, "notes"),
        since=4,
    ),
)

PLAN_CURVES = table_of_days(
    "plan_curves",
    "Expected profit at a few incentives for each plan, the chosen one among them.",
    ("operating_day", "incentive_usd"),
    "year",
    Column("incentive_usd", REAL, "For the whole fleet."),
    Column("expected_profit_usd", REAL, "If the day ran at that incentive."),
)

BIDS = table_of_days(
    "bids",
    "The offer for each operating hour of an active day; with a tariff, the budget for every hour.",
    ("hour_utc",),
    "year",
    HOUR,
    _MADE_AT,
    Column("charge_mw", REAL, "Energy to buy."),
    Column("discharge_mw", REAL, "Energy to sell; never in the same hour."),
    _REGULATION,
    Column("status", TEXT, "`bid`; `charge_only` in a pause or trouble; `not_bid` after a missed gate."),
    Column("reason", TEXT, "Why the status is not `bid`, or what trouble left a `bid` with no offer."),
    Column(
        "yielded",
        TEXT,
        "What could not hold for the rest of the day: `nothing`, `margin` or `departure_energy`.",
    ),
    _PRICE_AGE,
    WHAT_IF,
    *STAMP,
    added("site_limit_kw", REAL, "The most that the lot may draw in the hour; empty with no limit."),
    _POOL_REGULATION,
    added(
        "fallback_limits_kw",
        TEXT,
        "With a tariff, JSON: the budget for this hour and each of the next 23, should it have no bid.",
        since=3,
    ),
    _PEAK_HOURS,
    _EXPLANATION,
    *each_way("regulation_{}_mw", "Regulation offered {}.", _REGULATION),
    *each_way("pool_regulation_{}_mw", "The whole pool's {} offer.", _POOL_REGULATION),
    added(
        "finding",
        TEXT,
        "For programs, of `reason`: `paused`, `no_stays_yet`, `no_stays`, or blank for any other.",
        partial(_findings_in, "reason"),
        since=4,
    ),
)

SET_POINTS = table_of_days(
    "set_points",
    "Each car's part of a `pjm` bid. It draws `base_kw` less the signal times that direction's share.",
    ("hour_utc", "vehicle_id"),
    "month",
    HOUR,
    VEHICLE,
    Column("base_kw", REAL, "Positive is charging."),
    _SHARE,
    WHAT_IF,
    *each_way("{}_kw", "Its share of the {} offer.", _SHARE),
)

TABLES = (FITS, FORECASTS, PLANS, PLAN_CURVES, BIDS, SET_POINTS)
