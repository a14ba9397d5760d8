"""A live tariff site with no PJM: ten cars of 7 kW that each take 16 kWh between 08:00 and 16:00.

The rate is $10 a kW and $0.10 a kWh, so a sound day is flat at 20 kW, and its bill is $216.
"""

import numpy as np
import pandas as pd

from evagg_core.live.run import LiveRun
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.retail import BILLS
from tests.live.reports import stay, when
from tests.live.world import write_config
from tests.retail import lot, rate_file

TUESDAY, WEDNESDAY, THURSDAY = "2024-10-29", "2024-10-30", "2024-10-31"
NO_CHARGE = dict.fromkeys(["arrival_soc_pct", "departure_soc_pct", "capacity_kwh"])


def configure(**settings):
    own = {"regulation": False, "incentive_usd": None, "import_limit_kw": 70}
    files = {"tariff": settings.get("tariff") or rate_file().name, "fleet": lot(name="ten.csv").name}
    write_config(**own | files | settings)


def ten_stays(day=TUESDAY, count=10, **more):
    own = {"power_kw": 7, "wanted_kwh": 16} | NO_CHARGE | more
    return [stay(str(n), f"{day} 08:00", f"{day} 16:00", **own) for n in range(count)]


def lot_readings(day=TUESDAY, every="15min"):
    """The sound day, on a register that starts at 5,000 kWh."""
    times = pd.date_range(when(f"{day} 07:00"), when(f"{day} 17:00"), freq=every)
    hours = np.array((times - when(f"{day} 08:00")) / pd.Timedelta(hours=1))
    columns = {"energy_kwh": 5000 + 20 * hours.clip(0, 8), "power_kw": 20.0 * ((hours >= 0) & (hours < 8))}
    return pd.DataFrame({"time_utc": times, "vehicle_id": "", **columns})


def bid_hours(world, day, hours):
    """Make and send these hours' bids, and settle nothing."""
    for hour in hours:
        world.clock.set(when(f"{day} {hour - 1:02}:15"))
        run = LiveRun(world.settings, world.clock)
        run.bid("default")
        run.send("default")


def run(world, time):
    outcome = world.hour(when(time))
    assert not outcome.failures
    return outcome


def bill(world):
    return world.read(BILLS).iloc[-1]


def budget_kw(world, hour):
    return world.read(BIDS, hour_utc=when(hour))["site_limit_kw"].item()


def alerts(world, problem):
    return [body["text"] for body in world.alarm.accepted("alert") if body["problem"] == problem]
