"""The figures beside the headline totals: profit over time, by case, and against the meter."""

from typing import Any

from evagg_core.report.source import Row, Source
from evagg_core.value.columns import TOTALS


def period(source: Source) -> Row:
    return source.row(
        "SELECT min(operating_day) AS first_day, max(operating_day) AS last_day FROM plans WHERE run = $run"
    )


def cumulative(source: Source) -> dict[str, list[Any]]:
    return source.columns("""
        SELECT operating_day::VARCHAR AS day,
            round(sum(sum(profit_usd)) OVER so_far, 2) AS profit_usd,
            round(sum(sum(hindsight_profit_usd)) OVER so_far, 2) AS hindsight_profit_usd
        FROM days WHERE run = $run GROUP BY operating_day
        WINDOW so_far AS (ORDER BY operating_day) ORDER BY operating_day
    """)


def against_meter(source: Source) -> list[Row]:
    """Return each site that has a metered hour or an award. Energy is summed over the metered hours alone."""
    return source.rows("""
        SELECT site, count(*) AS hours, count(*) FILTER (is_metered) AS metered_hours,
            coalesce(1000 * sum(model_mwh) FILTER (is_metered), 0) AS model_kwh,
            coalesce(1000 * sum(metered_mwh) FILTER (is_metered), 0) AS meter_kwh,
            coalesce(1000 * sum(abs(metered_mwh - model_mwh)) FILTER (is_metered), 0) AS gap_kwh,
            coalesce(sum(offer_mw), 0) AS offered_mwh, sum(award_mw) AS awarded_mwh,
            coalesce(sum(award_mw) FILTER (is_award_assumed), 0) AS assumed_mwh
        FROM (
            SELECT s.*, energy_basis = 'meter' AS is_metered,
                (awarded_up_mw + awarded_down_mw) / 2 AS award_mw,
                (regulation_up_mw + regulation_down_mw) / 2 AS offer_mw
            FROM (FROM settlements WHERE run = $run) s
            LEFT JOIN (FROM bids WHERE run = $run) USING (site, hour_utc))
        GROUP BY site HAVING bool_or(is_metered OR (offer_mw > 0 AND NOT is_award_assumed)) ORDER BY site
    """)


def cases(source: Source) -> list[Row]:
    """Return the paper's table: means per active day, by policy and node."""
    costs = ", ".join(f"avg(d.{total.name}) AS {total.name}" for total in TOTALS if total.is_cost)
    return source.rows(f"""
        SELECT p.policy, p.rules, p.node, count(*) AS active_days,
            avg(credit_usd) AS credit_usd, {costs}, avg(profit_usd) AS profit_usd,
            sum(mean_score * offered_hours) / nullif(sum(offered_hours), 0) AS mean_score
        FROM days d JOIN plans p USING (run, site, operating_day)
        WHERE run = $run AND d.is_active GROUP BY ALL ORDER BY ALL
    """)
