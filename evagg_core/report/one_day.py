"""What happened on one day: each site's plans, with their hours."""

from evagg_core.report.source import Source, eastern_hour
from evagg_core.store.views import REGULATION_PAY

# A settled hour shows the prices that it was paid, which the market may have corrected since.
_HOURLY = {
    "lmp_plan": "round(f.lmp_plan, 2)",
    "lmp_bid": "round(f.lmp_bid, 2)",
    "lmp": "round(coalesce(s.rt_lmp_usd_mwh, m.rt_lmp_usd_mwh), 2)",
    "lmp_day_ahead": "round(m.da_lmp_usd_mwh, 2)",
    "pay_plan": "round(f.pay_plan, 2)",
    "pay_bid": "round(f.pay_bid, 2)",
    "pay": "round(coalesce(s.rmccp_usd_mw + s.mileage_ratio * s.rmpcp_usd_mw, "
    "m.rmccp_usd_mw + m.mileage_ratio * m.rmpcp_usd_mw), 2)",
    "charge_mw": "round(b.charge_mw, 4)",
    "discharge_mw": "round(b.discharge_mw, 4)",
    "regulation_mw": "round(b.regulation_mw, 4)",
    "missed_mw": "round(s.missed_regulation_mw, 4)",
    "awarded_mw": "CASE WHEN s.awarded_mw < s.regulation_mw - 1e-9 THEN round(s.awarded_mw, 4) END",
    "stored_mwh": "round(s.stored_mwh, 4)",
    "least_mwh": "round(s.least_mwh, 4)",
    "capacity_mwh": "round(s.capacity_mwh, 4)",
}
_LISTS = ", ".join(f"list({value} ORDER BY hour_utc) AS {name}" for name, value in _HOURLY.items())

_DAYS = f"""
    WITH own_plans AS (
        FROM plans WHERE run = $run
    ), grid AS (
        SELECT site, operating_day, node,
            (operating_day + to_hours(hour)) AT TIME ZONE 'America/New_York' AS hour_utc
        FROM (
            SELECT *, unnest(generate_series(
                (settings ->> 'first_hour')::INT, (settings ->> 'last_hour')::INT)) AS hour
            FROM own_plans JOIN configs USING (config_id)
        )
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
        round(d.credit_usd, 2) AS credit_usd, d.rewards_usd, round(d.profit_usd, 2) AS profit_usd,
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


def days_by_site(source: Source) -> dict[str, dict[str, list[object]]]:
    """Return each site's days as columns, which keeps the page small."""
    columns = source.columns(_DAYS)
    sites = columns.pop("site")
    columns["awarded_mw"] = [mw if set(mw or ()) - {None} else None for mw in columns["awarded_mw"]]
    spans = {
        site: slice(sites.index(site), sites.index(site) + sites.count(site)) for site in dict.fromkeys(sites)
    }
    return {site: {name: values[span] for name, values in columns.items()} for site, span in spans.items()}
