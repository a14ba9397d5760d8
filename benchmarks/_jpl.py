"""The real lot that benchmarks run on: JPL's log, as 7 kW one-way chargers."""

from datetime import date, timedelta
from pathlib import Path

from benchmarks.harness import shared_data
from evagg_core.files.log_columns import LogLayout
from evagg_core.settings import SiteSettings
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.fleet_file import fleet_csv
from evagg_core.stays.logs import Assumptions, fleet_from_log

FIRST_DAY, LAST_DAY = date(2018, 5, 2), date(2018, 7, 31)
MONTHS = ["2018-06", "2018-07"]  # May is the history that they are planned from
POWER_KW = Assumptions.power_kw


def log_file() -> Path:
    return shared_data() / "fleet" / "sessions-jpl-2018.csv.gz"


def rate_file(name: str) -> Path:
    return shared_data() / "tariffs" / f"{name}.json"


def write_fleet(folder: Path, weeks_later: int = 0) -> Path:
    rows = fleet_from_log(log_file(), LogLayout(), Assumptions(), SiteSettings())[0].rows
    shifted = Fleet(rows.assign(day=rows["day"] + timedelta(weeks=weeks_later)))
    (path := folder / f"jpl-{weeks_later}.csv").write_text(fleet_csv(shifted))
    return path
