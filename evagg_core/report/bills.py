"""The owner's answer: what evagg took off a retail bill, and from which charges."""

from evagg_core.report.source import Row, Source

# A pool's or a portfolio's sites each have a meter, and so a bill, of their own.
_SITES = """
    WITH months AS (
        SELECT site, list(bills ORDER BY month) AS months, sum(bill_usd) AS bill_usd,
            sum(plain_bill_usd) AS plain_bill_usd, sum(plain_demand_usd - demand_usd) AS demand_usd
        FROM bills WHERE run = $run GROUP BY site
    ), earned AS (
        SELECT site, min(operating_day) AS first_day, max(operating_day) AS last_day,
            sum(regulation_credit_usd) AS regulation_usd, sum(rewards_usd + wear_usd) AS costs_usd,
            sum(shortfall_kwh) AS shortfall_kwh, sum(out_of_reach_kwh) AS out_of_reach_kwh
        FROM days WHERE run = $run GROUP BY site
    ), peaks AS (
        SELECT site, first(operating_day ORDER BY plain_kw + building_kw DESC, time_utc) AS operating_day
        FROM loads WHERE run = $run GROUP BY site
    ), peak_days AS (
        SELECT site, {
            day: operating_day::VARCHAR,
            time: list((time_utc AT TIME ZONE 'America/New_York')::VARCHAR ORDER BY time_utc),
            plain_kw: list(round(plain_kw + building_kw, 2) ORDER BY time_utc),
            managed_kw: list(round(cars_kw + building_kw, 2) ORDER BY time_utc),
            building_kw: list(round(building_kw, 2) ORDER BY time_utc)
        } AS peak_day
        FROM loads JOIN peaks USING (site, operating_day) WHERE run = $run GROUP BY site, operating_day
    )
    SELECT $run AS run, site, months, bill_usd, plain_bill_usd, demand_usd, first_day, last_day, peak_day,
        plain_bill_usd - bill_usd - demand_usd AS energy_usd, coalesce(regulation_usd, 0) AS regulation_usd,
        coalesce(costs_usd, 0) AS costs_usd, coalesce(shortfall_kwh, 0) AS shortfall_kwh,
        coalesce(out_of_reach_kwh, 0) AS out_of_reach_kwh
    FROM months JOIN peak_days USING (site) LEFT JOIN earned USING (site) ORDER BY site
"""


def billed_sites(source: Source) -> list[Row]:
    return [
        site
        | {
            "value_usd": site["plain_bill_usd"]
            - site["bill_usd"]
            + site["regulation_usd"]
            - site["costs_usd"]
        }
        for site in source.rows(_SITES)
    ]


def is_in_market(source: Source) -> bool:
    """A run whose sites only lower their bills has no offers or forecasts to show."""
    return (
        source.row("""
        SELECT bool_or(tariff IS NULL OR coalesce((settings ->> 'regulation')::BOOL, true)) AS is_so
        FROM plans JOIN configs USING (config_id) WHERE run = $run
    """)["is_so"]
        is not False
    )
