"""What happened on one day: each site's plans, with their hours."""

import duckdb

from evagg_core.clock import calendar_days, is_working_day
from evagg_core.report.source import Row, Source, eastern_hour
from evagg_core.store.views import REGULATION_PAY
from evagg_core.value.columns import TOTALS

# A settled hour shows the prices that it was paid, which the market may have corrected since.
_HOURLY = {
    "lmp_plan": "round(f.lmp_plan, 2)",
    "lmp_bid": "round(f.lmp_bid, 2)",
    "lmp": "round(coalesce(s.rt_lmp_usd_mwh, m.rt_lmp_usd_mwh), 2)",
    "lmp_day_ahead": "round(m.da_lmp_usd_mwh, 2)",
    "pay_plan": "round(f.pay_plan, 2)",
    "pay_bid": "round(f.pay_bid, 2)",
    "pay": "round(coalesce(s.rmccp_usd_mw + s.mileage_ratio * s.rmpcp_usd_mw, "
    "m.rmccp_up_usd_mw + m.rmccp_down_usd_mw "
    "+ coalesce(m.mileage_ratio * (m.rmpcp_up_usd_mw + m.rmpcp_down_usd_mw), 0), "
    "m.rmccp_usd_mw + m.mileage_ratio * m.rmpcp_usd_mw), 2)",
    "charge_mw": "round(b.charge_mw, 4)",
    "discharge_mw": "round(b.discharge_mw, 4)",
    "up_mw": "round(b.regulation_up_mw, 4)",
    "down_mw": "round(b.regulation_down_mw, 4)",
    "missed_mw": "round(s.missed_regulation_mw, 4)",
    "awarded_up_mw": "if(awarded_up_mw < regulation_up_mw - 1e-9, round(awarded_up_mw, 4), NULL)",
    "awarded_down_mw": "if(awarded_down_mw < regulation_down_mw - 1e-9, round(awarded_down_mw, 4), NULL)",
    "stored_mwh": "round(s.stored_mwh, 4)",
    "least_mwh": "round(s.least_mwh, 4)",
    "capacity_mwh": "round(s.capacity_mwh, 4)",
}
_LISTS = ", ".join(f"list({value} ORDER BY hour_utc) AS {name}" for name, value in _HOURLY.items())
_COSTS = ", ".join(f"round(d.{total.name}, 2) AS {total.name}" for total in TOTALS if total.is_cost)

_DAYS = f"""
    WITH own_plans AS (
        FROM plans WHERE run = $run
    ), grid AS (
        SELECT site, operating_day, node, hour_utc FROM (
            SELECT *, unnest(range(operating_day::TIMESTAMP AT TIME ZONE 'America/New_York',
                (operating_day + 1)::TIMESTAMP AT TIME ZONE 'America/New_York', INTERVAL 1 HOUR)) AS hour_utc
            FROM own_plans JOIN configs USING (config_id)
        )
        WHERE (site, hour_utc) IN (SELECT (site, hour_utc) FROM bids_all WHERE run = $run)
            OR {eastern_hour("hour_utc")}
            BETWEEN (settings ->> 'first_hour')::INT AND (settings ->> 'last_hour')::INT
    ), made AS (
        SELECT site, hour_utc, stage, made_at, max(value) FILTER (series = 'rt_lmp') AS lmp,
            {REGULATION_PAY} AS pay
        FROM forecasts_all WHERE run = $run GROUP BY ALL
    ), foreseen AS (
        SELECT site, hour_utc,
            max(lmp) FILTER (stage = 'plan') AS lmp_plan,
            arg_max(lmp, made_at) FILTER (stage = 'bid') AS lmp_bid,
            max(pay) FILTER (stage = 'plan') AS pay_plan,
            arg_max(pay, made_at) FILTER (stage = 'bid') AS pay_bid
        FROM made GROUP BY ALL
    ), hours AS (
        SELECT g.site, g.operating_day, list({eastern_hour("hour_utc")} ORDER BY hour_utc) AS hours, {_LISTS},
            list_sort(list(DISTINCT b.reason) FILTER (b.reason <> '')) AS troubles
        FROM grid g
        LEFT JOIN market m USING (hour_utc, node)
        LEFT JOIN foreseen f USING (site, hour_utc)
        LEFT JOIN (FROM bids_all WHERE run = $run) b USING (site, hour_utc)
        LEFT JOIN (FROM settlements_all WHERE run = $run AND is_current) s USING (site, hour_utc)
        GROUP BY g.site, g.operating_day
    ), metered AS (
        SELECT site, operating_day, list({eastern_hour("hour_utc")} ORDER BY hour_utc) AS metered_hours,
            list(round(1000 * metered_mwh, 2) ORDER BY hour_utc) AS meter_kwh,
            list(round(1000 * model_mwh, 2) ORDER BY hour_utc) AS model_kwh
        FROM settlements WHERE run = $run AND energy_basis = 'meter' GROUP BY ALL
    ), curves AS (
        SELECT site, operating_day,
            list(round(incentive_usd, 2) ORDER BY incentive_usd) AS curve_incentive_usd,
            list(round(expected_profit_usd, 2) ORDER BY incentive_usd) AS curve_profit_usd
        FROM plan_curves WHERE run = $run GROUP BY ALL
    )
    SELECT site, operating_day::VARCHAR AS day, p.is_active, p.notes, d.status,
        round(p.incentive_usd, 2) AS incentive_usd, round(p.expected_profit_usd, 2) AS expected_usd,
        round(p.profit_low_usd) AS low_usd, round(p.profit_high_usd) AS high_usd,
        round(100 * p.loss_probability) AS loss_pct,
        round(d.credit_usd, 2) AS credit_usd, {_COSTS}, round(d.profit_usd, 2) AS profit_usd,
        round(d.what_if_profit_usd, 2) AS what_if_usd, round(d.hindsight_profit_usd, 2) AS hindsight_usd,
        round(d.mean_score, 4) AS score, d.is_signal_assumed, d.is_mileage_assumed,
        h.* EXCLUDE (site, operating_day), c.* EXCLUDE (site, operating_day),
        m.* EXCLUDE (site, operating_day)
    FROM own_plans p
    LEFT JOIN (FROM days WHERE run = $run) d USING (site, operating_day)
    LEFT JOIN hours h USING (site, operating_day)
    LEFT JOIN metered m USING (site, operating_day)
    LEFT JOIN curves c USING (site, operating_day)
    ORDER BY site, operating_day
"""

# A planned day goes by its own plan's settings, and any other by all that the site has had.
_DAYS_OFF = """
    CREATE TEMP TABLE days_off AS SELECT DISTINCT run, site, operating_day FROM (
        SELECT run, site, config_id,
            unnest(?::DATE[] || coalesce((settings -> 'closed_days')::DATE[], [])) AS operating_day
        FROM (SELECT DISTINCT run, site, config_id FROM plans) JOIN configs USING (config_id)
    ) off LEFT JOIN plans p USING (run, site, operating_day)
    WHERE coalesce(p.config_id = off.config_id, true)
"""


def find_days_off(connection: duckdb.DuckDBPyConnection) -> None:
    """Make the table `days_off`: each site's weekends, holidays and `closed_days`."""
    ((first, last),) = connection.sql("SELECT min(operating_day), max(operating_day) FROM plans").fetchall()
    connection.execute(_DAYS_OFF, [[day for day in calendar_days(first, last) if not is_working_day(day)]])


def calendar(source: Source, period: Row, sites: list[str]) -> Row:
    """Return the days that can be picked, and each site's weekdays off."""
    planned = set(source.columns("SELECT DISTINCT operating_day AS day FROM plans WHERE run = $run")["day"])
    days = calendar_days(period["first_day"], period["last_day"])
    off = source.rows("""
        SELECT site, list(operating_day::VARCHAR ORDER BY operating_day) AS days FROM days_off
        WHERE run = $run AND isodow(operating_day) <= 5 GROUP BY site
    """)
    days_off = {row["site"]: row["days"] for row in off}
    return {
        "days": [str(day) for day in days if day.weekday() < 5 or day in planned],
        "days_off": [days_off.get(site, []) for site in sites],
    }


def days_by_site(source: Source) -> dict[str, dict[str, list[object]]]:
    """Return each site's days as columns, which keeps the page small."""
    columns = source.columns(_DAYS)
    sites = columns.pop("site")
    for up, down in (("up_mw", "down_mw"), ("awarded_up_mw", "awarded_down_mw")):
        # A two-way day sends its values once.
        columns[down] = [
            None if own == other else own for own, other in zip(columns[down], columns[up], strict=True)
        ]
    columns["awarded_up_mw"] = [mw if set(mw or ()) - {None} else None for mw in columns["awarded_up_mw"]]
    spans = {
        site: slice(sites.index(site), sites.index(site) + sites.count(site)) for site in dict.fromkeys(sites)
    }
    return {site: {name: values[span] for name, values in columns.items()} for site, span in spans.items()}
