"""The figures beside the headline totals: profit over time, by case, and as a calendar of days."""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import date
from itertools import groupby
from typing import Any

import numpy as np

from evagg_core.clock import DAY
from evagg_core.report.source import Row, Source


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
            sum(regulation_mw) AS offered_mwh, sum(awarded_mw) AS awarded_mwh,
            coalesce(sum(awarded_mw) FILTER (is_award_assumed), 0) AS assumed_mwh
        FROM (SELECT *, energy_basis = 'meter' AS is_metered FROM settlements WHERE run = $run)
        GROUP BY site HAVING bool_or(is_metered OR (regulation_mw > 0 AND NOT is_award_assumed)) ORDER BY site
    """)


def cases(source: Source) -> list[Row]:
    """Return the paper's table: means per active day, by policy and node."""
    return source.rows("""
        SELECT p.policy, p.rules, p.node, count(*) AS active_days,
            avg(credit_usd) AS credit_usd, avg(rewards_usd) AS rewards_usd, avg(profit_usd) AS profit_usd,
            sum(mean_score * offered_hours) / nullif(sum(offered_hours), 0) AS mean_score
        FROM days d JOIN plans p USING (run, site, operating_day)
        WHERE run = $run AND d.is_active GROUP BY ALL ORDER BY ALL
    """)


def calendar_days(source: Source) -> list[Row]:
    return source.rows("""
        SELECT operating_day AS day, bool_or(p.is_active) AS is_active, sum(profit_usd) AS profit_usd
        FROM plans p LEFT JOIN days USING (run, site, operating_day)
        WHERE run = $run AND isodow(operating_day) <= 5 GROUP BY 1 ORDER BY 1
    """)


def calendar(days_by_run: Sequence[list[Row]]) -> Row:
    """Return a block of weeks for each year of each run, and the one scale of profit that shades them."""
    edges_usd = _edges_usd([day["profit_usd"] for days in days_by_run for day in days if day["profit_usd"]])
    blocks = [
        _block(run, list(days), edges_usd)
        for run, own in enumerate(days_by_run)
        for _, days in groupby(own, lambda day: day["day"].year)
    ]
    return {"edges_usd": edges_usd, "blocks": sorted(blocks, key=lambda block: block["year"])}


def _edges_usd(profits_usd: list[float]) -> list[float]:
    """Return the shades' edges, at quantiles. Even steps would leave nearly every day the palest."""
    gains_usd = [usd for usd in profits_usd if usd >= 1]
    quantiles: list[float] = np.quantile(gains_usd, [0.3, 0.6, 0.9]).tolist() if gains_usd else []
    return sorted({0.0, *(float(f"{usd:.1g}") for usd in quantiles)})


def _block(run: int, days: list[Row], edges_usd: list[float]) -> Row:
    first: date = days[0]["day"]
    monday = first - first.weekday() * DAY
    cells: list[Row] = []
    months: dict[str, int] = {}
    for day in days:
        week = (day["day"] - monday).days // 7
        cells.append(day | {"week": week, "weekday": day["day"].weekday(), "kind": _kind(day, edges_usd)})
        months.setdefault(day["day"].strftime("%b"), week)
    # A month's name is two weeks wide, so a month with less room than that goes unnamed.
    weeks = list(months.values())
    named = [(name, week) for name, week in months.items() if not any(0 < w - week < 2 for w in weeks)]
    return {"run": run, "year": first.year, "cells": cells, "months": {week: name for name, week in named}}


def _kind(day: Row, edges_usd: list[float]) -> str:
    if not day["is_active"]:
        return "off"
    if day["profit_usd"] is None:
        return "open"
    return "loss" if day["profit_usd"] < 0 else f"gain{bisect_right(edges_usd, day['profit_usd'])}"
