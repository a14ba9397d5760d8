"""A calendar of days, shaded by profit on one scale for all runs."""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import date
from itertools import groupby

import numpy as np

from evagg_core.clock import DAY
from evagg_core.report.source import Row, Source


def calendar_days(source: Source) -> list[Row]:
    return source.rows("""
        SELECT operating_day AS day, bool_or(p.is_active) AS is_active, sum(profit_usd) AS profit_usd
        FROM plans p LEFT JOIN days USING (run, site, operating_day)
        WHERE run = $run AND isodow(operating_day) <= 5 GROUP BY 1 ORDER BY 1
    """)


def lay_out(days_by_run: Sequence[list[Row]]) -> Row:
    """Return the shades' edges, and a block of weeks for each year of each run."""
    edges_usd = _edges_usd([day["profit_usd"] for days in days_by_run for day in days if day["profit_usd"]])
    blocks = [
        _block(run, list(days), edges_usd)
        for run, own in enumerate(days_by_run)
        for _, days in groupby(own, lambda day: day["day"].year)
    ]
    return {"edges_usd": edges_usd, "blocks": sorted(blocks, key=lambda block: block["year"])}


def _edges_usd(profits_usd: list[float]) -> list[float]:
    """Prices spike, so even steps would leave nearly every day in the palest shade."""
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
