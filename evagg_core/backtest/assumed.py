"""What a saving on a charging log rests on."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from evagg_core.day.site import SiteConfig

_KNOWN_AT_PLUG_IN = {
    "logged": "evagg knew only the card, and what the log says that the driver declared.",
    "none": "evagg knew only each driver's card.",
    "exact": "evagg knew each stay's true departure and energy. No charger does, so this is an upper bound.",
}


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


def driver_input_texts(totals: Mapping[str, Any]) -> list[str]:
    return [
        f'Rests on driver_input = "{name}": {known}'
        for name, known in _KNOWN_AT_PLUG_IN.items()
        if name in (totals["driver_input"] or "").split(", ")
    ]
