"""Read a file of observed cars."""

from collections.abc import Sequence
from datetime import UTC
from difflib import get_close_matches

import numpy as np
import pandas as pd

from evagg_core.clock import EASTERN
from evagg_core.errors import InputError
from evagg_core.files import Sheet
from evagg_core.fleet.files import read_numbers, refuse
from evagg_core.store.tables.setup import OBSERVED_CARS

REQUIRED_COLUMNS = (
    "vehicle_id",
    "arrival_utc",
    "departure_utc",
    "arrival_soc_pct",
    "departure_soc_pct",
    "capacity_kwh",
    "power_kw",
)
_COLUMNS = [column.name for column in OBSERVED_CARS.columns if column.name != "known_at"]


def read_reports(sheet: Sheet, sites: Sequence[str]) -> pd.DataFrame:
    """Return rows for `observed_cars`, less `known_at`. A car's last row on a day is the one that counts."""
    absent = [name for name in _COLUMNS if name not in sheet.columns]
    for name in sorted(set(sheet.columns) - set(_COLUMNS)):
        # Ignoring a misspelt discharge_kw would drain cars on one-way chargers.
        if close := get_close_matches(name, absent, n=1, cutoff=0.75):
            raise InputError(
                f"{sheet.name} has an unknown column {name}. Rename it to {close[0]}, or remove it."
            )
    if "site" not in sheet.columns and len(sites) > 1:
        raise InputError(f"{sheet.name} has no column site, and there are several sites. Add it.")
    rows = pd.DataFrame({"vehicle_id": sheet.texts("vehicle_id"), **read_numbers(sheet)})
    rows["site"] = sheet.texts("site") if "site" in sheet.columns else sites[0]
    for name in ("arrival_utc", "departure_utc", "left_utc"):
        times = sheet.times(name, UTC, allow_blank=name == "left_utc") if name in sheet.columns else None
        rows[name] = pd.Series(times, rows.index, dtype="datetime64[us, UTC]")

    refuse(sheet, ~rows["site"].isin(sites), f"there is no such site. Choose from: {', '.join(sites)}.")
    refuse(sheet, rows["vehicle_id"] == "", "vehicle_id is blank. Name the vehicle.")
    for name in ("departure_utc", "left_utc"):
        refuse(sheet, rows[name] < rows["arrival_utc"], f"{name} is before arrival_utc. Correct it.")
    rows["operating_day"] = np.array(rows["arrival_utc"].dt.tz_convert(EASTERN).dt.date)
    return rows.reindex(columns=_COLUMNS)
