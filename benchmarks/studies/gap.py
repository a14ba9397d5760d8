"""Where `adaptive` falls short of hindsight on 2018: it is told one more part of the future at a time."""

from dataclasses import replace
from typing import ClassVar
from unittest.mock import patch

import numpy as np

from benchmarks._years import FLEET, Y2018, Year
from evagg_core import policies
from evagg_core.backtest.api import run_here
from evagg_core.backtest.runs import Request
from evagg_core.clock import plan_time
from evagg_core.forecast.series import Forecast
from evagg_core.market.actuals import Actuals
from evagg_core.market.history import MarketHistory
from evagg_core.policies.adaptive import Adaptive
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME, Market
from evagg_core.store.tables.results import DAYS

_CAUSES = ("The plan's prices", "The hour's prices", "The signal")


class _Told(Adaptive):
    """Knows the first `causes` of `_CAUSES`."""

    causes: ClassVar[int]
    market: ClassVar[Market]
    shares_forecasts = False

    def forecast(self, sarima: Forecast, history: MarketHistory) -> Forecast:
        forecast = super().forecast(sarima, history)
        actual = Actuals.hourly(self.market.as_of(END_OF_TIME, history.day), self.settings).prices
        if self.causes >= (1 if history.moment == plan_time(history.day) else 2):
            lmp, pay = np.nan_to_num(actual.rt_lmp), np.nan_to_num(actual.pay_usd_mw)
            forecast = forecast.with_prices("actual", rt_lmp=lmp, regulation_pay=pay)
        if self.causes >= 3:
            forecast = forecast.with_prices(
                "actual", signal_up=actual.signal_up, signal_down=actual.signal_down
            )
            forecast = replace(forecast, drift_errors=np.zeros(2))
        return forecast


def split(store: Store, year: Year, rules: str) -> dict[str, float]:
    """Return `adaptive`'s profit, what each cause costs it, and the bound."""
    sites = [
        Site(name=f"told{at}", policy=f"told{at}", node=year.node, fleet=FLEET, rules=rules)
        for at in range(4)
    ]
    _Told.market = Market(store, sites[0], year.first_day, year.last_day)
    told = {site.policy: type(site.name, (_Told,), {"causes": at}) for at, site in enumerate(sites)}
    with patch.dict(policies._BUILT_IN, told):
        run_here(store, Request(year.first_day, year.last_day, sites, rules))
    totals = store.read(DAYS, run=rules).groupby("site")[["profit_usd", "hindsight_profit_usd"]].sum()
    steps_usd = [*totals["profit_usd"], totals["hindsight_profit_usd"].iloc[0]]
    parts_usd = dict(zip([*_CAUSES, "The rest"], np.diff(steps_usd), strict=True))
    return {"`adaptive`": steps_usd[0], **parts_usd, "`hindsight`": steps_usd[-1]}


if __name__ == "__main__":
    with Y2018.imported() as imported:
        paper, pjm = (split(imported, Y2018, rules) for rules in ("paper", "pjm"))
    print("| | `paper` rules | `pjm` rules |\n|---|---|---|")
    for name in paper:
        print(f"| {name} | {paper[name]:,.0f} | {pjm[name]:,.0f} |")
