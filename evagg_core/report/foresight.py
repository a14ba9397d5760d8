"""How well a run foresaw prices and profit, and what the days that it turned down were worth."""

from typing import Any

from evagg_core.report.source import Row, Source

SERIES = {
    "regulation_pay": ("Regulation pay", "$/MW"),
    "rt_lmp": ("Energy price", "$/MWh"),
    "rmccp": ("Capability price", "$/MW"),
    "rmpcp": ("Performance price", "$/MW"),
    "rmccp_up": ("Capability price up", "$/MW"),
    "rmccp_down": ("Capability price down", "$/MW"),
    "mileage_ratio": ("Mileage ratio", "ratio"),
    "signal_up": ("Signal up", "share of offer"),
    "signal_down": ("Signal down", "share of offer"),
}

_OUTCOMES = """
    SELECT operating_day, site, p.is_active, expected_profit_usd, profit_low_usd, profit_high_usd,
        loss_probability, hindsight_profit_usd, what_if_credit_usd, policy,
        CASE WHEN p.is_active THEN profit_usd ELSE what_if_profit_usd END AS outcome_usd
    FROM plans p JOIN days USING (run, site, operating_day)
    ANTI JOIN days_off USING (run, site, operating_day) WHERE run = $run
"""


def forecast_quality(source: Source) -> list[Row]:
    """Return errors by series, stage and lead. A row with no lead covers its whole stage."""
    # Threads add in no fixed order, so the last digits would differ from one report to the next.
    return source.rows("""
        SELECT series, stage, lead_hours, round(avg(error), 9) AS bias,
            round(avg(abs(error)), 9) AS mae, round(avg(abs(naive_error)), 9) AS naive_mae,
            round(sqrt(avg(error ** 2)), 9) AS rmse, round(sqrt(avg(naive_error ** 2)), 9) AS naive_rmse
        FROM forecast_errors WHERE run = $run AND naive IS NOT NULL
        GROUP BY series, stage, ROLLUP (lead_hours) ORDER BY series, stage, lead_hours
    """)


def headline_errors(quality: list[Row], series: str) -> list[Row | None]:
    """Pick the plans' errors, and those of the forecasts that each hour's bid was made on."""
    own = [row for row in quality if row["series"] == series]
    plans = (row for row in own if row["stage"] == "plan" and row["lead_hours"] is None)
    bids = (row for row in own if row["stage"] == "bid" and row["lead_hours"] is not None)
    return [next(plans, None), next(bids, None)]


def plan_quality(source: Source) -> Row:
    return source.row(f"""
        SELECT count(*) AS days, count(*) FILTER (NOT is_active) AS what_if_days,
            avg(expected_profit_usd) AS expected_usd, avg(outcome_usd) AS outcome_usd,
            avg((outcome_usd < profit_low_usd)::INT) AS below,
            avg((outcome_usd BETWEEN profit_low_usd AND profit_high_usd)::INT)
                FILTER (profit_low_usd IS NOT NULL) AS within,
            avg((outcome_usd > profit_high_usd)::INT) AS above,
            avg(loss_probability) AS expected_losses, avg((outcome_usd < 0)::INT) AS losses
        FROM ({_OUTCOMES}) WHERE outcome_usd IS NOT NULL AND policy <> 'hindsight'
    """)


def outcomes(source: Source) -> dict[str, list[Any]]:
    """Return each day's expected profit and outcome, with the sites that decided alike added up."""
    return source.columns(f"""
        SELECT operating_day::VARCHAR AS day, is_active,
            round(sum(expected_profit_usd)) AS expected_usd, round(sum(outcome_usd)) AS outcome_usd
        FROM ({_OUTCOMES}) WHERE outcome_usd IS NOT NULL AND policy <> 'hindsight'
        GROUP BY operating_day, is_active ORDER BY ALL
    """)


def turned_down(source: Source) -> Row:
    return source.row(f"""
        SELECT count(*) AS days, avg(expected_profit_usd) AS expected_usd, count(outcome_usd) AS what_if_days,
            avg(what_if_credit_usd) AS credit_usd, avg(outcome_usd) AS outcome_usd,
            count(*) FILTER (outcome_usd > 0) AS gainful_days, sum(outcome_usd) AS forgone_usd,
            sum(hindsight_profit_usd) AS hindsight_usd
        FROM ({_OUTCOMES}) WHERE NOT is_active
    """)
