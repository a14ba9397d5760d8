"""The names that SQL offers: each table, with and without its set-aside rows, and a few derived views."""

from dataclasses import dataclass

from evagg_core.store import tables
from evagg_core.store.schema import FLAG, INT, REAL, TEXT, TIME, Column, Table
from evagg_core.store.tables.decisions import FORECASTS, PLANS
from evagg_core.store.tables.market import OBSERVATIONS
from evagg_core.store.tables.setup import DAY, HOUR, RUN, SITE

_COUNTED = {"is_current": "is_current", "is_what_if": "NOT is_what_if"}
_SET_ASIDE = {"is_current": "superseded", "is_what_if": "what-if"}

# Over one hour's rows of `series` and `value`: its own row if there is one, or else made from its parts.
REGULATION_PAY = """coalesce(
    max(value) FILTER (series = 'regulation_pay'),
    max(value) FILTER (series = 'rmccp_up') + max(value) FILTER (series = 'rmccp_down') + coalesce(
        max(value) FILTER (series = 'mileage_ratio') * sum(value) FILTER (series LIKE 'rmpcp_%'), 0),
    max(value) FILTER (series = 'rmccp')
        + max(value) FILTER (series = 'mileage_ratio') * max(value) FILTER (series = 'rmpcp'))"""


@dataclass(frozen=True)
class View:
    """A name that SQL can select from, and the query behind it."""

    name: str
    meaning: str
    columns: tuple[Column, ...]
    tables: tuple[Table, ...]
    sql: str  # `{name}` stands for every stored row of that table


def _optional(name: str, meaning: str) -> Column:
    return Column(name, REAL, meaning, is_optional=True)


MARKET = View(
    "market",
    "The best current value of each series but the load, by hour and node.",
    (
        HOUR,
        Column("node", TEXT, "The pricing node; empty in an hour with no LMP at all.", is_optional=True),
        _optional("rt_lmp_usd_mwh", "The real-time energy price."),
        _optional("da_lmp_usd_mwh", "The day-ahead energy price."),
        _optional("rmccp_usd_mw", "Regulation's capability price, the same at every node."),
        _optional("rmpcp_usd_mw", "Its performance price."),
        _optional("mileage_ratio", "The factor on the performance price."),
        _optional("signal_up", "The mean of the signal's upward part, from 0 to 1."),
        _optional("signal_down", "And of its downward part."),
        Column("is_verified", FLAG, "False if any of these comes from an intraday feed."),
        Column("is_complete", FLAG, "False if any rests on part of the hour."),
        Column("is_mileage_floored", FLAG, "True if RegA mileage was raised to 0.1 to make the ratio."),
        Column("is_synthetic", FLAG, "True for the demo's made-up market."),
        _optional("rmccp_up_usd_mw", "The capability price of regulation up, where it is priced separately."),
        _optional("rmccp_down_usd_mw", "And of regulation down."),
        _optional("rmpcp_up_usd_mw", "The performance price of regulation up, if it has one."),
        _optional("rmpcp_down_usd_mw", "And of regulation down."),
    ),
    (OBSERVATIONS,),
    """
    WITH hours AS (
        SELECT hour_utc, node,
            max(value) FILTER (series = 'rt_lmp') AS rt_lmp,
            max(value) FILTER (series = 'da_lmp') AS da_lmp,
            max(value) FILTER (series = 'rmccp') AS rmccp,
            max(value) FILTER (series = 'rmpcp') AS rmpcp,
            max(value) FILTER (series = 'rmccp_up') AS rmccp_up,
            max(value) FILTER (series = 'rmccp_down') AS rmccp_down,
            max(value) FILTER (series = 'rmpcp_up') AS rmpcp_up,
            max(value) FILTER (series = 'rmpcp_down') AS rmpcp_down,
            max(value) FILTER (series = 'mileage_ratio') AS mileage_ratio,
            max(value) FILTER (series = 'signal_up') AS signal_up,
            max(value) FILTER (series = 'signal_down') AS signal_down,
            bool_and(is_verified) AS is_verified, bool_and(is_complete) AS is_complete,
            bool_or(is_floored) AS is_floored, bool_or(is_synthetic) AS is_synthetic
        FROM {observations} WHERE is_current AND series NOT LIKE 'system_load%' GROUP BY hour_utc, node
    )
    SELECT hour_utc, n.node, n.rt_lmp AS rt_lmp_usd_mwh, n.da_lmp AS da_lmp_usd_mwh,
        s.rmccp AS rmccp_usd_mw, s.rmpcp AS rmpcp_usd_mw, s.mileage_ratio, s.signal_up, s.signal_down,
        least(n.is_verified, s.is_verified) AS is_verified,
        least(n.is_complete, s.is_complete) AS is_complete,
        coalesce(s.is_floored, false) AS is_mileage_floored,
        greatest(n.is_synthetic, s.is_synthetic) AS is_synthetic,
        s.rmccp_up AS rmccp_up_usd_mw, s.rmccp_down AS rmccp_down_usd_mw,
        s.rmpcp_up AS rmpcp_up_usd_mw, s.rmpcp_down AS rmpcp_down_usd_mw
    FROM (FROM hours WHERE node <> '') n FULL JOIN (FROM hours WHERE node = '') s USING (hour_utc)
    ORDER BY hour_utc, n.node
    """,
)

FORECAST_ERRORS = View(
    "forecast_errors",
    "Each forecast whose hour now has a value, beside that value and a seasonal naive forecast.",
    (
        RUN,
        SITE,
        DAY,
        Column("made_at", TIME, "When the forecast was made."),
        HOUR,
        Column("stage", TEXT, "`plan` or `bid`."),
        Column(
            "series",
            TEXT,
            "As in `forecasts`. Where a policy does not forecast `regulation_pay` itself, "
            "it is made from the three forecasts of its parts.",
        ),
        Column("lead_hours", INT, "From `made_at` to `hour_utc`, rounded up."),
        Column("forecast", REAL, "In the series' unit, as are the rest."),
        Column("actual", REAL, "The best current value."),
        _optional(
            "naive",
            "The actual value a whole number of days earlier, the fewest that put it before the decision.",
        ),
        Column("error", REAL, "`forecast - actual`: positive is too high."),
        _optional("naive_error", "`naive - actual`."),
    ),
    (FORECASTS, PLANS, OBSERVATIONS),
    f"""
    WITH made AS NOT MATERIALIZED (
        SELECT run, site, operating_day, made_at, hour_utc, stage, series, value
        FROM {{forecasts}} WHERE NOT is_what_if
    ), with_pay AS (
        FROM made WHERE series <> 'regulation_pay'
        UNION ALL
        SELECT run, site, operating_day, made_at, hour_utc, stage, 'regulation_pay', {REGULATION_PAY}
        FROM made GROUP BY run, site, operating_day, made_at, hour_utc, stage
    ), observed AS (
        SELECT series, node, hour_utc, value FROM {{observations}} WHERE is_current
    ), actuals AS (
        FROM observed
        UNION ALL
        SELECT 'regulation_pay', '', hour_utc, {REGULATION_PAY} AS pay
        FROM observed WHERE node = '' GROUP BY hour_utc HAVING pay IS NOT NULL
    ), placed AS (
        SELECT f.*, CASE series WHEN 'rt_lmp' THEN p.node ELSE '' END AS node,
            (epoch(hour_utc) - epoch(f.made_at)) / 3600 AS ahead_h,
            -- The paper's rules know an hour as it begins; PJM's, 15 minutes after it ends.
            greatest(1, ceil((ahead_h + CASE p.rules WHEN 'paper' THEN 0 ELSE 1.25 END) / 24)) AS back_days
        FROM with_pay f JOIN {{plans}} p USING (run, site, operating_day)
    )
    SELECT f.run, f.site, f.operating_day, f.made_at, f.hour_utc, f.stage, f.series,
        ceil(f.ahead_h)::BIGINT AS lead_hours, f.value AS forecast, a.value AS actual, n.value AS naive,
        f.value - a.value AS error, n.value - a.value AS naive_error
    FROM placed f
    JOIN actuals a ON a.series = f.series AND a.node = f.node AND a.hour_utc = f.hour_utc
    -- Given the same two keys as above, DuckDB may first pair every actual hour with every other.
    LEFT JOIN actuals n ON n.series || ' at ' || n.node = f.series || ' at ' || f.node
        AND epoch(n.hour_utc) = epoch(f.hour_utc) - 86400 * f.back_days
    """,
)

DERIVED = (MARKET, FORECAST_ERRORS)


def counted_rows(table: Table) -> str:
    """Return the condition that leaves out superseded and what-if rows; empty if the table has neither."""
    return " AND ".join(test for name, test in _COUNTED.items() if name in table.names)


def _views_of(table: Table) -> list[View]:
    everything, shape = f"FROM {{{table.name}}}", (table.stored_columns, (table,))
    if not (condition := counted_rows(table)):
        return [View(table.name, table.meaning, *shape, everything)]
    kinds = " and ".join(kind for name, kind in _SET_ASIDE.items() if name in table.names)
    return [
        View(table.name, table.meaning, *shape, f"{everything} WHERE {condition}"),
        View(f"{table.name}_all", f"`{table.name}` with its {kinds} rows.", *shape, everything),
    ]


VIEWS = {view.name: view for view in (*DERIVED, *(v for table in tables.ALL for v in _views_of(table)))}
