"""evagg's library. The names in `__all__` are public, and docs/python.md shows them; the rest is internal."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from evagg_core.errors import EvaggError, InputError

if TYPE_CHECKING:
    from evagg_core.api import fleet_from_log, import_files, write_report
    from evagg_core.backtest.api import run_backtest
    from evagg_core.forecast.series import Forecast
    from evagg_core.market.history import MarketHistory
    from evagg_core.policies.policy import Policy
    from evagg_core.store.sql import query

__version__ = version("evagg")
__all__ = [
    "EvaggError",
    "Forecast",
    "InputError",
    "MarketHistory",
    "Policy",
    "__version__",
    "fleet_from_log",
    "import_files",
    "query",
    "run_backtest",
    "write_report",
]

# These take seconds to import, so each waits until it is asked for.
_HOMES = {
    "Forecast": "forecast.series",
    "MarketHistory": "market.history",
    "Policy": "policies.policy",
    "fleet_from_log": "api",
    "import_files": "api",
    "query": "store.sql",
    "run_backtest": "backtest.api",
    "write_report": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
