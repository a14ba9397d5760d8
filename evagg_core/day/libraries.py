"""Libraries that load at first use. Import this before a day runs in threads, which would race."""

import cvxpy  # noqa: F401
import scipy.signal
import scipy.stats  # noqa: F401
import statsmodels.tsa.statespace.sarimax  # noqa: F401
