"""Made-up rates and one-way lots, small enough to work by hand."""

import json
from pathlib import Path

from evagg_core import run_backtest
from tests.support import TUESDAY, car, fleet_file, fleet_of, site

FLAT = [[0] * 24] * 12
DEAR_AFTERNOON = [[0] * 12 + [1] * 12] * 12


def rate_file(demand_usd_kw=10.0, energy_usd_kwh=(0.1,), schedule=FLAT):
    rate = {
        "energyratestructure": [[{"rate": usd}] for usd in energy_usd_kwh],
        "energyweekdayschedule": schedule,
        "energyweekendschedule": schedule,
        "flatdemandstructure": [[{"rate": demand_usd_kw}]],
        "flatdemandmonths": [0] * 12,
    }
    Path("rate.json").write_text(json.dumps(rate))
    return Path("rate.json").absolute()


def lot(count=10, arrive=8, leave=16, power=7, name="fleet.csv", **more):
    """Each car takes 16 kWh at the plug."""
    cars = (car(str(n), arrive, leave, 50, 88, 40, power, discharge_kw=0, **more) for n in range(count))
    return fleet_file(fleet_of(*cars), name)


def saving(first=TUESDAY, last=TUESDAY, **settings):
    own = {"tariff": settings.get("tariff") or rate_file(), "fleet": settings.get("fleet") or lot()}
    return run_backtest(first, last, **{"regulation": False} | settings | own)


def regulating(name="default", count=20, demand_usd_kw=0.0, **settings):
    cars = lot(count, name=f"{count} cars.csv")
    rate = rate_file(demand_usd_kw)
    return site(
        **{"name": name, "fleet": cars, "tariff": rate, "policy": "paper", "fixed_reward_usd": 0} | settings
    )
