"""The real lot that benchmarks run on: JPL's logs, as 7 kW one-way chargers."""

from datetime import date, timedelta
from pathlib import Path

from benchmarks.harness import shared_data
from evagg_core.files.log_columns import LogLayout
from evagg_core.settings import SiteSettings
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.fleet_file import fleet_csv
from evagg_core.stays.logs import Assumptions, fleet_from_log

POWER_KW = Assumptions().power_kw
FIRST_DAY = date(2019, 5, 1)


def log_file(name: str = "drivers") -> Path:
    """The log named `drivers` has cards and declarations, to August 2019. That named `2018` has neither."""
    return shared_data() / "fleet" / f"sessions-jpl-{name}.csv.gz"


def rate_file(name: str) -> Path:
    return shared_data() / "tariffs" / f"{name}.json"


def write_fleet(folder: Path, name: str = "drivers", weeks_later: int = 0) -> Path:
    if not (path := folder / f"jpl-{name}-{weeks_later}.csv").exists():
        rows = fleet_from_log(log_file(name), LogLayout(), Assumptions(), SiteSettings())[0].rows
        path.write_text(fleet_csv(Fleet(rows.assign(day=rows["day"] + timedelta(weeks=weeks_later)))))
    return path
