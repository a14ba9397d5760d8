"""The other load behind a site's meter, as rows that decisions read as of their own time."""

import logging
from datetime import date, timedelta
from functools import cache

import pandas as pd

from evagg_core.clock import DAY, HOUR, local_time
from evagg_core.day.site import site_tariff
from evagg_core.errors import InputError
from evagg_core.settings import Site
from evagg_core.tariff import Load, read_load
from evagg_core.value.account import step_of


def building_rows(site: Site, first: date, last: date | None = None) -> pd.DataFrame:
    """Return rows of `building_loads`, less `run`, for these days and the weeks of the file before them."""
    if not site.building_load:
        return pd.DataFrame()
    tariff = site_tariff(site)
    load, notes = read_load(site.building_load, tariff.zone, site.building_load_layout)
    for note in notes:
        _warn_once(note)
    power_kw = load.power_kw.dropna()[: last and local_time(last + DAY)]
    if power_kw.empty:
        raise InputError(f"{site.building_load} has no reading by {last or first}. Export an earlier period.")
    power_kw = power_kw[min(power_kw.index[-1], local_time(first)) - 35 * DAY :]
    rows = window_rows(site, Load(power_kw, load.step), step_of(tariff))
    # A window within a longer reading is not known until that reading ends.
    ends = power_kw.index[power_kw.index.searchsorted(rows["known_at"]) - 1] + load.step
    return rows.assign(known_at=ends.where(ends > rows["known_at"], rows["known_at"]), source="file")


@cache
def _warn_once(note: str) -> None:
    logging.getLogger(__name__).warning("building_load: %s", note)


def window_rows(site: Site, load: Load, step: timedelta) -> pd.DataFrame:
    windows = load.windows(step)
    power_kw = (windows["import_kwh"] - windows["export_kwh"]).to_numpy() * (HOUR / step)
    return pd.DataFrame(
        {"site": site.name, "time_utc": windows.index, "power_kw": power_kw, "known_at": windows.index + step}
    )
