"""Gather what is stored of one day's plan or one hour's bid, with its outcome."""

import json
from datetime import date, datetime
from typing import Any

import pandas as pd

from evagg_core.books.wording import Row, bid_lines, plan_lines
from evagg_core.clock import DAY, floor_hour, local_day
from evagg_core.settings import SiteSettings
from evagg_core.settings.parts import Parts, parts_of
from evagg_core.settings.stored import stored_settings
from evagg_core.store import Store
from evagg_core.store.schema import Table
from evagg_core.store.tables.decisions import BIDS, PLANS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.setup import CONFIGS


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

    decision = plan = row_of(PLANS)
    if not plan:
        return None
    parts = _parts(store, plan.get("config_id", ""))
    if hour_utc:
        decision = row_of(BIDS, hour_utc=hour_utc)
        lines = bid_lines(hour_utc, decision, plan, row_of(SETTLEMENTS, hour_utc=hour_utc), parts)
    else:
        lines = plan_lines(plan, row_of(DAYS), parts)
    return {
        "site": site,
        "operating_day": day.isoformat(),
        "hour_utc": hour_utc and f"{hour_utc:%Y-%m-%dT%H:%M:%S}Z",
        "lines": list(filter(None, lines)),
        "explanation": decision.get("explanation"),
    }


def _parts(store: Store, config_id: str) -> Parts:
    """Return the parts that a day was planned with, or the default ones if its settings are lost."""
    for row in store.skipping_damage([CONFIGS]).read(CONFIGS, config_id=config_id).itertuples():
        return parts_of(stored_settings(row.settings), pd.notna(row.tariff))
    return parts_of(SiteSettings.model_validate({}), None)
