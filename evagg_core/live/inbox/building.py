"""Keep a live site's building load in the store: from its meters as they come, and from its file."""

from contextlib import suppress
from datetime import datetime

import pandas as pd

from evagg_core.books.building import building_rows, window_rows
from evagg_core.clock import DAY, HOUR, local_day
from evagg_core.day.site import site_tariff
from evagg_core.errors import InputError
from evagg_core.live.inbox.report_rows import stored_readings
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.retail import BUILDING_LOADS
from evagg_core.store.tables.setup import LIVE
from evagg_core.tariff import Load
from evagg_core.text import digest
from evagg_core.value.account import step_of

_METERS = "meters"
_LONGEST_HOLD = HOUR


def copy_metered_building(store: Store, site: Site, readings: pd.DataFrame) -> None:
    """Work out again each demand window that these readings fall in, however late they are."""
    if (readings := readings.dropna(subset="building_kw")).empty:
        return
    step = HOUR / 4
    with suppress(InputError):  # the next plan says what is wrong with the rate
        step = step_of(site_tariff(site))
    rows = stored_readings(store, site.name, readings, _LONGEST_HOLD + step).dropna(subset="building_kw")
    power_kw = rows.set_index("time_utc")["building_kw"].resample(step, origin="epoch").mean()
    # A meter that is read less often than the windows holds its reading until the next.
    read_at = power_kw.index.to_series().where(power_kw.notna())
    before, after, new = read_at.ffill(), read_at.bfill(), readings["time_utc"].dt.floor(step)
    power_kw = power_kw.ffill()[(after - before <= _LONGEST_HOLD) & (before.isin(new) | after.isin(new))]
    with store.lock(f"building {site.name}"):
        store.write(
            {BUILDING_LOADS: window_rows(site, Load(power_kw, step), step).assign(run=LIVE, source=_METERS)}
        )


def copy_building_file(store: Store, site: Site, now: datetime) -> None:
    """Store the file's load wherever no meter has been read."""
    if site.building_load is None:
        return
    with store.lock(f"building {site.name}"):
        if (rows := unstored_building_rows(store, site, now)) is not None:
            store.skipping_damage([BUILDING_LOADS]).write({BUILDING_LOADS: rows})


def unstored_building_rows(store: Store, site: Site, now: datetime) -> pd.DataFrame | None:
    """Return the rows that the file would add. It is parsed only when it has changed."""
    if site.building_load is None:
        return None
    source, tariff = "", site_tariff(site)
    with suppress(OSError):  # reading it says what is wrong
        read_as = site.building_load_layout, tariff.zone, step_of(tariff)
        source = f"file {digest(site.building_load.read_bytes(), *read_as)}"
    stored = store.skipping_damage([BUILDING_LOADS]).read(
        BUILDING_LOADS, now - 400 * DAY, columns=["time_utc", "source"], run=LIVE, site=site.name
    )
    if (stored["source"] == source).any():
        return None
    rows = building_rows(site, local_day(now))
    is_metered = rows["time_utc"].isin(stored["time_utc"][stored["source"] == _METERS])
    return rows[~is_metered].assign(run=LIVE, source=source)
