"""A run's capacity tag: its mean load in those of PJM's five peak hours that it covers."""

from typing import Any

import pandas as pd

from evagg_core.day.site import SiteConfig
from evagg_core.forecast.peak_hours import five_peaks, is_eligible
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME
from evagg_core.store.system_load import LoadVersions
from evagg_core.value.capacity import loads_in_kw


def tag_totals(store: Store, config: SiteConfig, loads: pd.DataFrame) -> dict[str, Any]:
    """Return a site's tag with evagg and without, from its rows of `loads`; nothing if it pays for none."""
    if not config.parts.needs_system_load:
        return {}
    years = {day.year for day in loads["operating_day"].unique() if is_eligible(day)}
    summers = [five_peaks(LoadVersions(store).as_of(END_OF_TIME, year), year) for year in years]
    loads_kw = loads_in_kw(loads.set_index("time_utc"), (hour for each in summers for hour in each.hours_utc))
    tag_kw, plain_tag_kw = loads_kw.mean(axis=0).round(3).tolist() if len(loads_kw) else (None, None)
    return {
        "tag_kw": tag_kw,
        "plain_tag_kw": plain_tag_kw,
        "tag_hours": len(loads_kw),
        "is_tag_provisional": not all(each.is_final for each in summers),
    }


def tags_together(sites: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the sum of the sites' tags."""
    if not (own := [site for site in sites if "tag_kw" in site]):
        return {}
    known = [site for site in own if site["tag_hours"]]
    totals = {
        name: round(sum(site[name] for site in known), 3) if known else None
        for name in ("tag_kw", "plain_tag_kw")
    }
    return totals | {name: max(site[name] for site in own) for name in ("tag_hours", "is_tag_provisional")}


def tag_text(totals: dict[str, Any]) -> str:
    if "tag_kw" not in totals:
        return ""
    text = "The run covers none of PJM's five peak hours, so it has no capacity tag."
    if totals["tag_hours"]:
        text = (
            f"Capacity tag: {totals['tag_kw']:,.1f} kW, against {totals['plain_tag_kw']:,.1f} kW with plain "
            f"charging, over {totals['tag_hours']} of PJM's peak hours. It is in the value, not the bill."
        )
    if totals["is_tag_provisional"]:
        text += " That is provisional until the store has PJM's load for the whole summer."
    return text
