"""A made-up office lot of 7 kW one-way chargers, and its made-up tariff."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from evagg_core.clock import working_days
from evagg_core.settings import Site

CHARGERS = 40
_RATE = {
    "energyratestructure": [[{"rate": 0.08}], [{"rate": 0.13}]],
    "energyweekdayschedule": [0] * 14 + [1] * 6 + [0] * 4,
    "energyweekendschedule": 0,
    "flatdemandstructure": [[{"rate": 14}]],
    "demandwindow": 30,
    "fixedchargefirstmeter": 50,
}


def write_lot(folder: Path, first: date, last: date) -> Site:
    """Other cars come each day, so that evagg has to expect them as it would a real lot's."""
    rng = np.random.default_rng(0)
    days = [day for day in working_days(first, last) for _ in range(rng.binomial(CHARGERS, 0.85))]
    stays = pd.DataFrame(
        {"day": days, "incentive_usd": 0, "capacity_kwh": 60, "power_kw": 7, "discharge_kw": 0}
    )
    stays["vehicle_id"] = "car-" + stays.groupby("day").cumcount().astype(str)
    for name, usual_hour in (("arrival", 8.3), ("departure", 16.8)):
        minutes = (60 * rng.normal(usual_hour, 1, len(stays))).astype(int)
        stays[f"{name}_hour"], stays[f"{name}_minute"] = divmod(minutes, 60)
    stays["arrival_soc_pct"], stays["departure_soc_pct"] = rng.integers(45, 78, len(stays)), 85
    stays.to_csv(fleet := folder / "office-lot.csv", index=False)
    (rate := folder / "office-rate.json").write_text(json.dumps(_RATE))
    return Site.model_validate(
        {"name": "synthetic office", "fleet": fleet, "tariff": rate, "regulation": False}
    )
