"""What the `adaptive` policy adds to the SARIMA forecasts."""

from dataclasses import replace

import numpy as np

from evagg_core.forecast.history import history
from evagg_core.forecast.outlook import Fits, Outlook
from evagg_core.known import DAY_HOURS, Known
from evagg_core.settings import Terms

_DRIFT_QUANTILES = np.array([0.02, 0.1, 0.25, 0.75, 0.9, 0.98])


def adapt(outlook: Outlook, known: Known, fits: Fits, terms: Terms) -> Outlook:
    up, down = (history(known, name, terms).values for name in ("signal_up", "signal_down"))
    hours = min(len(up), len(down), terms.window_days * DAY_HOURS)
    drifts = down[-hours:] - up[-hours:]
    return replace(outlook, drift_errors=np.quantile(drifts - drifts.mean(), _DRIFT_QUANTILES))
