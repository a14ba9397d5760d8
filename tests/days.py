"""Single days with given prices and signals, run through the real bidding and dispatch."""

import numpy as np

from evagg_core.clock import local_time, plan_time
from evagg_core.control.base import Commanded, Sight
from evagg_core.control.service import Recent
from evagg_core.day.bid import OpenHour, bid_hour
from evagg_core.day.site import SiteConfig
from evagg_core.forecast.series import Forecast
from evagg_core.market.history import DayPrices
from evagg_core.settings import SiteSettings
from evagg_core.stays.attendance import Attendance
from evagg_core.value.stream import Outlook
from tests.support import TUESDAY

USUAL = {"rt_lmp": 30, "rmccp": 40, "rmpcp": 0, "mileage_ratio": 5, "signal_up": 0.25, "signal_down": 0.25}


def day_prices(**series):
    """Each series is one number or 24."""
    return DayPrices(**{name: np.zeros(24) + values for name, values in (USUAL | series).items()})


def split_series(up, down):
    """The series of a day whose directions are priced apart, with no pay for mileage."""
    return {"rmccp": up + down, "rmccp_up": up, "rmccp_down": down, "rmpcp_up": 0, "rmpcp_down": 0}


def config_of(fleet, **settings):
    return SiteConfig("test", "default", SiteSettings(**settings), fleet)


def forecast_of(prices, hour=None, past=(), **more):
    """The forecast at the plan, or at `hour` with the signals of the hours `past`."""
    moment = plan_time(TUESDAY) if hour is None else local_time(TUESDAY, hour)
    return Forecast(TUESDAY, moment, prices, tuple(past), **more)


def coefficients_of(config, prices, errors=()):
    """What a plan makes of these prices."""
    forecast = forecast_of(prices, drift_errors=np.array(errors))
    return config.control.coefficients(config.terms(Outlook(forecast)), forecast)


def bid_of(config, lot, earlier, forecast, hour):
    today, recent = Commanded(lot, earlier, forecast.signals), Recent(config.settings, lot.day, lot.cars)
    sight = Sight(today, Attendance(lot.cars, lot.cars), hour, recent, yesterday=None)
    return bid_hour(OpenHour(config, config.control.bidder(sight, hour), forecast))
