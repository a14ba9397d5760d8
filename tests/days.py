"""Single days with given prices and signals, run through the real bidding and dispatch."""

import numpy as np

from evagg_core.clock import local_time, plan_time
from evagg_core.forecast.outlook import Outlook
from evagg_core.known import DayPrices, Signal
from evagg_core.operation.desk import Desk
from evagg_core.operation.views import View
from evagg_core.settings import Terms
from tests.support import TUESDAY

USUAL = {"rt_lmp": 30, "rmccp": 40, "rmpcp": 0, "mileage_ratio": 5, "signal_up": 0.25, "signal_down": 0.25}


def day_prices(**series):
    """Each series is one number or 24."""
    return DayPrices(**{name: np.zeros(24) + values for name, values in (USUAL | series).items()})


def desk_of(fleet, **settings):
    return Desk("test", "default", Terms(**settings), fleet)


def view_of(prices, hour=None, past=(), **outlook):
    """The view at the plan, or at `hour` with the signals of the hours `past`."""
    expected = list(map(Signal, prices.signal_up, prices.signal_down))
    moment = plan_time(TUESDAY) if hour is None else local_time(TUESDAY, hour)
    known = Outlook(prices, {}, {}, **{"price_age_hours": 0} | outlook)
    return View(TUESDAY, moment, known, (*past, *expected[len(past) :]))
