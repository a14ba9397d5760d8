"""The release abbedb9 at work on Tuesday 2024-10-29: its folder at 19:20, and what its sites go on to report.

`store-format-2.zip` was written by that commit's own code, on made-up values. It holds:

- `evagg.toml`, with its fleets, rate and drivers. The sites `north` and `south` are the pool `east`, which
  operates from 18:00 to 23:00. `office` has a tariff ($0.10 a kWh, $10 a kW) and offers no regulation.
- `parquet_store`, in format 2. It has a backtest named `october`, the live Monday whole, and Tuesday up to
  its 19:15 run, with the rows of `stays` and `readings`, an hour of the signal, and the pool's awards.
  `south` was paused at 19:16, which withdrew its bid for 20:00, and it has not been resumed.
- `outbox`, with every message sent so far.
- `chargers`, the folder of a gateway at `office`: its state, its journal, and its list of CP1 to CP8, whose
  keys are `made-up-key-1` and so on. The journal has the cards' key, and five past stays for each of two
  cards. Two cars plugged in at 19:16, one on each version of OCPP. The gateway stopped at 19:20, with their
  transactions open and their 76 rows still waiting for the inbox.
"""

import zipfile

import pandas as pd

from tests.live.reports import reading, stay
from tests.live.world import at
from tests.support import FIXTURES

MONDAY, TUESDAY = "2024-10-28", "2024-10-29"
STOPPED_AT = at(f"{TUESDAY} 19:20")
# Each site's cars are there from 17:00 to 23:00, and draw the same power throughout.
CARS, LOT_KW = {"north": 6, "south": 6, "office": 3}, {"north": 22, "south": 24, "office": 9}
BUILDING_KW = 20
POOL = ("north", "south")


def unpack(folder="."):
    with zipfile.ZipFile(FIXTURES / "store-format-2.zip") as archive:
        archive.extractall(folder)


def stays(day, has_left):
    unknown = dict.fromkeys(["arrival_soc_pct", "departure_soc_pct", "capacity_kwh"])
    one_way = unknown | {"power_kw": 6.6, "discharge_kw": 0, "wanted_kwh": 18}
    times = f"{day} 17:00", f"{day} 23:00", f"{day} 23:00" if has_left else None
    return [
        stay(f"{site}-{number}", *times, site=site, **one_way if site == "office" else {})
        for site, count in CARS.items()
        for number in range(count)
    ]


def readings(after, until):
    """Return each quarter hour's readings: the office's cars and building, and the other lots' registers."""
    rows = []
    for time in pd.date_range(after, until, freq="15min", inclusive="right"):
        rows.append(reading(str(time), site="office", building_kw=BUILDING_KW))
        if not 0 <= (hours := time.hour + time.minute / 60 - 17) <= 6:
            continue
        car_kwh = hours * LOT_KW["office"] / CARS["office"]
        for number in range(CARS["office"]):
            rows.append(reading(str(time), f"office-{number}", site="office", energy_kwh=car_kwh))
        hours += 6 * (time - pd.Timestamp(MONDAY)).days
        rows += [reading(str(time), site=site, energy_kwh=5000 + hours * LOT_KW[site]) for site in POOL]
    return rows
