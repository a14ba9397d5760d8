"""Gather what is stored of one day's plan or one hour's bid, with its outcome."""

import json
from datetime import date, datetime
from typing import Any

import pandas as pd

from evagg_core.books.wording import Row, bid_lines, plan_lines
from evagg_core.clock import DAY, floor_hour, local_day
from evagg_core.settings.parts import Parts, parts_of
from evagg_core.settings.stored import stored_settings
from evagg_core.store import Store
from evagg_core.store.schema import Table
from evagg_core.store.tables.decisions import BIDS, PLANS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.setup import CONFIGS
from evagg_core.tariff import Tariff


def explain(store: Store, run: str, site: str, when: date | datetime) -> Row | None:
    """Return why a day or an hour was decided as it was, or None if its day has no plan."""
    hour_utc = floor_hour(when) if isinstance(when, datetime) else None
    day = local_day(hour_utc) if hour_utc else when

    def row_of(table: Table, **equals: Any) -> Row:
        rows = store.read(table, day, day + DAY, run=run, site=site, **equals)
        # `to_dict` would make a Series of each of the many columns.
        cells = (cell for values in rows.to_numpy(object) for cell in zip(rows.columns, values, strict=True))
        row = {name: value for name, value in cells if pd.notna(value)}
        return row | {name: json.loads(row[name]) for name in ("explanation", "peak_hours") if name in row}

    if not (decision := (plan := row_of(PLANS))):
        return None
    unregulated = _unregulated_parts(store, plan.get("config_id", ""))
    if hour_utc:
        decision = row_of(BIDS, hour_utc=hour_utc)
        lines = bid_lines(hour_utc, decision, plan, row_of(SETTLEMENTS, hour_utc=hour_utc), unregulated)
    else:
        lines = plan_lines(plan, row_of(DAYS), unregulated)
    return {
        "site": site,
        "operating_day": day.isoformat(),
        "hour_utc": hour_utc and f"{hour_utc:%Y-%m-%dT%H:%M:%S}Z",
        "lines": list(filter(None, lines)),
        "explanation": decision.get("explanation"),
    }


def _unregulated_parts(store: Store, config_id: str) -> Parts | None:
    """Return the parts of a site that offers no regulation, which is told of in other words."""
    for row in store.skipping_damage([CONFIGS]).read(CONFIGS, config_id=config_id).itertuples():
        if not (settings := stored_settings(row.settings)).regulation:
            return parts_of(settings, Tariff.from_json(row.tariff))
    return None
