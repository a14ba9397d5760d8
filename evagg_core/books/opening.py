"""The load that a site's meter had already carried, in the bill during which the site went live."""

from datetime import date

import numpy as np
import pandas as pd

from evagg_core.books.reports import Reports
from evagg_core.clock import DAY, HOUR, calendar_days, hours_in, local_time
from evagg_core.control.simulate import STEPS
from evagg_core.day.site import SiteConfig
from evagg_core.metering.meters import Meters
from evagg_core.stays.history import end_of_log
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME
from evagg_core.value.account import Account


def opening_load_kw(store: Store, config: SiteConfig, account: Account, first: date, last: date) -> pd.Series:
    """Return each window's load on these days: the building's readings, and the cars' or else their log."""
    starts = account.starts(local_time(first), (local_time(last + DAY) - local_time(first)) // HOUR)
    cars_kw = pd.Series(_logged_kw(config, starts, account.step / HOUR), starts)
    reports = Reports(store, config.site, first, last, is_live=True)
    for day in calendar_days(first, last):
        if (readings := reports.readings(day, END_OF_TIME)) is not None:
            hours = hours_in(day)
            meters = Meters(readings, config.fleet.steps[:0], hours, True, config.ratings)
            for hour in map(int, meters.busy_hours):
                steps_kwh = meters.steps_kwh(hour, np.zeros(STEPS), meters.lot_kwh(0.0, hour)[0])[0]
                cars_kw[account.starts(local_time(day) + hour * HOUR, 1)] = account.mean_kw(steps_kwh)
    return cars_kw + account.building["power_kw"].reindex(starts, fill_value=0.0)


def _logged_kw(config: SiteConfig, starts: pd.DatetimeIndex, window_h: float) -> np.ndarray:
    """Return what plain charging drew. A stay whose power was only assumed is spread over its hours."""
    fleet, settings = config.fleet, config.settings
    if not fleet.is_recorded or fleet.span[1] < starts[0].date():
        return np.zeros(len(starts))
    edges_h = starts[0].timestamp() / 3600 + window_h * np.arange(len(starts) + 1)
    cars = end_of_log(fleet, settings, config.zone)
    cars = cars[(cars.left_h > edges_h[0]) & (cars.arrival_h < edges_h[-1])]
    needed_kwh = (cars.wanted_kwh - cars.came_kwh) / settings.efficiency
    own = fleet.rows[fleet.rows["vehicle_id"].isin(cars.vehicle_id)]
    is_assumed = pd.Index(cars.vehicle_id).isin(own["vehicle_id"][own["assumed_power_kw"].notna()])
    power_kw = np.where(is_assumed, needed_kwh / (cars.left_h - cars.arrival_h).clip(1e-9), cars.charge_kw)
    hours = (np.minimum(cars.left_h, edge_h) - cars.arrival_h for edge_h in edges_h)
    taken_kwh = [np.minimum(power_kw * each.clip(0), needed_kwh).sum() for each in hours]
    return np.minimum(np.diff(taken_kwh) / window_h, settings.import_limit_kw or np.inf)
