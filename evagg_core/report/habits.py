"""The paper's figures: when cars come and go, and what is offered and delivered hour by hour."""

from collections import Counter
from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np

from evagg_core.books.configs import stored_config
from evagg_core.clock import DAY_HOURS
from evagg_core.report.source import Row, Source, eastern_hour
from evagg_core.stays.fleet import Fleet
from evagg_core.store import Store


def by_hour(source: Source) -> dict[str, list[Any]]:
    """Return the means for each hour of active days, rounded so that no axis scales to the solver's noise."""
    return source.columns(f"""
        SELECT {eastern_hour("hour_utc")} AS hour, round(avg(regulation_up_mw), 4) AS up_mw,
            round(avg(regulation_down_mw), 4) AS down_mw,
            round(avg(charge_mw), 4) AS charge_mw, round(avg(discharge_mw), 4) AS discharge_mw,
            round(avg(missed_regulation_mw), 4) AS missed_regulation_mw,
            round(100 * avg(score), 4) AS score_pct
        FROM bids b LEFT JOIN (FROM settlements WHERE run = $run) USING (run, site, hour_utc)
        WHERE run = $run AND (site, b.operating_day) IN (
            SELECT (site, operating_day) FROM plans WHERE run = $run AND is_active)
        GROUP BY 1 ORDER BY 1
    """)


def fleets(store: Store, sources: Sequence[Source]) -> list[Row]:
    """Return each distinct fleet's arrivals and departures, named after the first site that has it."""
    found: dict[tuple[object, ...], Row] = {}
    for source in sources:
        used = source.rows("""
            SELECT site, fleet_id, settings ->> 'max_incentive_usd' AS largest, min(config_id) AS config_id,
                list(operating_day ORDER BY operating_day) AS days
            FROM plans JOIN configs USING (config_id) WHERE run = $run GROUP BY ALL ORDER BY site, days
        """)
        for row in used:
            fleet_key, days = (row["fleet_id"], row["largest"]), row["days"]
            if fleet_key in found or (*fleet_key, *days) in found:
                continue
            config = stored_config(store, source.run, row["site"], row["config_id"])
            # A log's cars differ from day to day, so other days make another fleet of it.
            found[(*fleet_key, *days) if config.fleet.is_log else fleet_key] = {
                "name": f"{row['site']} in {source.run}, {days[0]} to {days[-1]}",
                "levels": _levels(config.fleet, config.settings.max_incentive_usd, days),
            }
    return list(found.values())


def _levels(fleet: Fleet, largest_usd: float, days: Sequence[date]) -> list[Row]:
    """Return the cars that come and go in each hour of the mean of these days."""
    responds = len(fleet.levels_usd(largest_usd)) > 1
    levels = []
    for incentive_usd in (0.0, largest_usd / 2, largest_usd) if responds else (0.0,):
        cars = fleet.at(incentive_usd)
        shares = np.ones(len(cars))
        if fleet.is_log:
            shares = fleet.rows["day"].map(Counter(map(fleet.log_day, days))).to_numpy() / len(days)
        # A stay is split at midnight, where the car neither leaves nor comes.
        arrivals, departures = (
            np.bincount(hours[is_so].astype(int), shares[is_so], DAY_HOURS).round(2).tolist()
            for hours, is_so in (
                (cars.arrival_h, cars.has_begun_today(0)),
                (cars.departure_h, cars.departure_h < DAY_HOURS),
            )
        )
        levels.append({"incentive_usd": incentive_usd, "arrivals": arrivals, "departures": departures})
    return levels
