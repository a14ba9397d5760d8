"""The paper's figures: when cars come and go, and what is offered and delivered hour by hour."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evagg_core.books.configs import stored_config
from evagg_core.report.source import Row, Source, eastern_hour
from evagg_core.stays.fleet import Fleet
from evagg_core.store import Store


def by_hour(source: Source) -> dict[str, list[Any]]:
    """Return the means for each hour of the day, rounded so that no axis scales to the solver's noise."""
    return source.columns(f"""
        SELECT {eastern_hour("hour_utc")} AS hour, round(avg(b.regulation_mw), 4) AS regulation_mw,
            round(avg(charge_mw), 4) AS charge_mw, round(avg(discharge_mw), 4) AS discharge_mw,
            round(avg(missed_regulation_mw), 4) AS missed_regulation_mw,
            round(100 * avg(score), 4) AS score_pct
        FROM bids b LEFT JOIN (FROM settlements WHERE run = $run) USING (run, site, hour_utc)
        WHERE run = $run GROUP BY 1 ORDER BY 1
    """)


def fleets(store: Store, sources: Sequence[Source]) -> list[Row]:
    """Return each distinct fleet's arrivals and departures, named after the first site that has it."""
    found: dict[tuple[str, str], Row] = {}
    for source in sources:
        used = source.rows("""
            SELECT site, fleet_id, settings ->> 'max_incentive_usd' AS largest, min(config_id) AS config_id,
                min(operating_day) AS since
            FROM plans JOIN configs USING (config_id) WHERE run = $run GROUP BY ALL ORDER BY site, since
        """)
        for row in used:
            if (key := (row["fleet_id"], row["largest"])) not in found:
                config = stored_config(store, source.run, row["site"], row["config_id"])
                found[key] = {
                    "name": f"{row['site']} in {source.run}, from {row['since']}",
                    "levels": _levels(config.fleet, config.settings.max_incentive_usd),
                }
    return list(found.values())


def _levels(fleet: Fleet, largest_usd: float) -> list[Row]:
    days = fleet.rows["day"].nunique() if fleet.is_log else 1
    responds = len(fleet.levels_usd(largest_usd)) > 1
    levels = []
    for incentive_usd in (0.0, largest_usd / 2, largest_usd) if responds else (0.0,):
        cars = fleet.at(incentive_usd)
        arrivals, departures = (
            (np.bincount(hours.astype(int), minlength=25) / days).round(2).tolist()
            for hours in (cars.arrival_h, cars.departure_h)
        )
        levels.append({"incentive_usd": incentive_usd, "arrivals": arrivals, "departures": departures})
    return levels
