"""What a saving cost drivers, and how much was taken to be known of them."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from evagg_core.day.site import SiteConfig
from evagg_core.text import percent

_KNOWN_AT_PLUG_IN = {
    "logged": "evagg knew only the card, and what the log says that the driver declared.",
    "none": "evagg knew only each driver's card.",
    "exact": "evagg knew each stay's true departure and energy. No charger does, so this is an upper bound.",
}


def short_totals(days: pd.DataFrame) -> dict[str, Any]:
    """Total the days whose stays were counted. An older release counted none, so its totals are None."""
    counted = days.dropna(subset="stays")
    totals = {
        "stays": int(counted["stays"].sum()),
        "short_stays": int(counted["short_stays"].sum()),
        "short_kwh": round(float(counted["short_kwh"].sum()), 6),
        "worst_short_kwh": round(float(max(counted["worst_short_kwh"], default=0)), 6),
    }
    return dict.fromkeys(totals) if len(days) and counted.empty else totals


def driver_input(days: pd.DataFrame, configs: Mapping[str, SiteConfig]) -> str | None:
    """Return what these days knew of a log's drivers, or None if their cars did not come from a log."""
    days = days[days["cars_basis"] != "observed"]
    # A release that counted no stays knew the truth, though its configs now read as the default.
    used = {
        configs[config_id].settings.driver_input if is_counted else "exact"
        for config_id, is_counted in zip(days["config_id"], days["stays"].notna(), strict=True)
        if configs[config_id].fleet.is_recorded
    }
    return ", ".join(sorted(used)) or None


def short_warnings(days: pd.DataFrame, service_level: float) -> Iterator[str]:
    if uncounted := days["stays"].isna().sum():
        yield f"Days stored by an older release, which did not count short stays: {uncounted}."
    stays, short = days["stays"].sum(), days["short_stays"].sum()
    if stays and short > round((1 - service_level) * stays, 9):
        yield (
            f"{percent(short / stays)} of stays ended short, and service_level = {service_level:g} "
            f"allows {100 * (1 - service_level):.3g}%."
        )


def short_text(totals: Mapping[str, Any]) -> str:
    if totals["stays"] is None:
        return "Short stays: not counted."
    text = f"Short stays: {totals['short_stays']:,} of {totals['stays']:,}"
    if totals["short_stays"]:
        text += f", by {totals['short_kwh']:,.1f} kWh in all and {totals['worst_short_kwh']:,.1f} at worst"
    return f"{text}."


def driver_input_texts(totals: Mapping[str, Any]) -> list[str]:
    return [
        f'Rests on driver_input = "{name}": {known}'
        for name, known in _KNOWN_AT_PLUG_IN.items()
        if name in (totals["driver_input"] or "").split(", ")
    ]
