"""A made-up log of an office lot's 7 kW one-way chargers, and its made-up tariff."""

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
    """Each driver has habits, and strays from them every day. evagg is told only the card."""
    rng, days = np.random.default_rng(0), working_days(first, last)
    day, driver = np.nonzero(rng.random((len(days), CHARGERS)) < 0.85)

    def habit(mean: float, between_drivers: float, between_days: float) -> np.ndarray:
        return rng.normal(rng.normal(mean, between_drivers, CHARGERS)[driver], between_days)

    stays = pd.DataFrame(
        {
            "day": np.array(days)[day],
            "vehicle_id": [f"car-{number}" for number in driver],
            "driver_id": [f"driver-{number}" for number in driver],
            "arrival_soc_pct": habit(62, 8, 4).clip(30, 80).round(),
        }
    ).assign(departure_soc_pct=85, incentive_usd=0, capacity_kwh=60, power_kw=7, discharge_kw=0)
    for name, usual_hour in (("arrival", 8.3), ("departure", 16.8)):
        minutes = (60 * habit(usual_hour, 0.8, 0.6)).astype(int)
        stays[f"{name}_hour"], stays[f"{name}_minute"] = divmod(minutes, 60)
    stays.to_csv(fleet := folder / "office-lot.csv", index=False)
    (rate := folder / "office-rate.json").write_text(json.dumps(_RATE))
    return Site.model_validate(
        {
            "name": "synthetic office",
            "fleet": fleet,
            "tariff": rate,
            "regulation": False,
            "driver_input": "none",
        }
    )
