"""The one account of what drivers lost: stays that evagg left short, and those that the site's limits did."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from evagg_core.text import percent

LOSS_MEANINGS = (
    "A short stay is one that evagg left over 1 kWh under plain charging. A limited stay is one that "
    "the site's limits left over 1 kWh under an unlimited charger."
)
_COUNTS = ("stays", "short_stays", "limited_stays")


def loss_totals(days: pd.DataFrame) -> dict[str, Any]:
    """Total some rows of `days`. What an older release did not count is None."""
    totals: dict[str, Any] = {}
    for name in ("stays", "short_stays", "short_kwh", "worst_short_kwh", "limited_stays", "limited_kwh"):
        counted = days[name].dropna()
        total = max(counted, default=0) if name == "worst_short_kwh" else counted.sum()
        totals[name] = int(total) if name in _COUNTS else round(float(total), 6)
        if len(days) and counted.empty:
            totals[name] = None
    return totals


def allowed_stays(stays: int, service_level: float) -> float:
    """Return how many of these stays may end short or limited."""
    return round((1 - service_level) * stays, 9)


def loss_warnings(days: pd.DataFrame, service_level: float) -> Iterator[str]:
    if uncounted := days["stays"].isna().sum():
        yield f"Days stored by an older release, which did not count short stays: {uncounted}."
    stays, short, limited = (days[name].sum() for name in _COUNTS)
    if stays and short + limited > allowed_stays(stays, service_level):
        yield (
            f"{percent((short + limited) / stays)} of stays ended short{' or limited' if limited else ''}, "
            f"and service_level = {service_level:g} allows {100 * (1 - service_level):.3g}%."
        )


def loss_text(totals: Mapping[str, Any]) -> str:
    if totals.get("stays") is None:
        return "Short and limited stays: not counted."
    text = f"Short stays: {totals['short_stays']:,.0f} of {totals['stays']:,.0f}"
    if totals["short_stays"]:
        text += f", by {totals['short_kwh']:,.1f} kWh in all and {totals['worst_short_kwh']:,.1f} at worst"
    if totals.get("limited_stays") is None:
        return f"{text}. Limited stays: not counted."
    text += f". Limited stays: {totals['limited_stays']:,.0f}"
    return f"{text}, by {totals['limited_kwh']:,.1f} kWh." if totals["limited_stays"] else f"{text}."
