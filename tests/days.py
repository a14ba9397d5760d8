"""Single days with given prices and signals, run through the real bidding and dispatch."""

import numpy as np

from evagg_core.clock import local_time, plan_time
from evagg_core.day.bid import bid_hour
from evagg_core.day.site import SiteConfig, SiteDay
from evagg_core.forecast.series import Forecast
from evagg_core.market.history import DayPrices
from evagg_core.settings import SiteSettings
from evagg_core.value.stream import Outlook
from tests.support import TUESDAY

USUAL = {"rt_lmp": 30, "rmccp": 40, "rmpcp": 0, "mileage_ratio": 5, "signal_up": 0.25, "signal_down": 0.25}


def day_prices(**series):
    """Each series is one number or 24."""
    return DayPrices(**{name: np.zeros(24) + values for name, values in (USUAL | series).items()})


def config_of(fleet, **settings):
    return SiteConfig("test", "default", SiteSettings(**settings), fleet)


def forecast_of(prices, hour=None, past=(), **more):
    """The forecast at the plan, or at `hour` with the signals of the hours `past`."""
    moment = plan_time(TUESDAY) if hour is None else local_time(TUESDAY, hour)
    return Forecast(TUESDAY, moment, prices, tuple(past), **more)


def coefficients_of(config, prices, errors=None):
    """What a plan makes of these prices."""
    forecast = forecast_of(prices, drift_errors=errors)
    return config.coefficients(config.terms(Outlook(forecast)), forecast)


def bid_of(config, lot, earlier, forecast, hour):
    return bid_hour(SiteDay(config, lot, earlier, forecast.made_at), forecast, hour)
