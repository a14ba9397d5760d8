"""The libraries that the core loads at their first use. Tasks run in threads, whose imports could collide."""

import cvxpy  # noqa: F401
import scipy.signal
import scipy.stats  # noqa: F401
import statsmodels.tsa.statespace.sarimax  # noqa: F401
