"""What slower chargers, and a limit on the drain, cost the benchmark fleet in 2018 under `pjm` rules."""

from typing import Any

import pandas as pd

from benchmarks._years import FLEET, Y2018
from evagg_core.backtest.api import run_here
from evagg_core.backtest.runs import Request
from evagg_core.settings import Site
from evagg_core.store import Store

_FLEETS: dict[str, dict[str, float]] = {
    "50 kW, two-way": {},
    "7 kW, two-way": {"power_kw": 7},
    "50 kW, one-way": {"discharge_kw": 0},
}
_DRAINS_PCT = (None, 20, 0)


def _backtest(store: Store, sites: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Return each site's totals. They run as one backtest, so that they share their forecasts."""
    own = [Site(name=name, rules="pjm", node=Y2018.node, **settings) for name, settings in sites.items()]
    (totals,) = run_here(store, Request(Y2018.first_day, Y2018.last_day, own))
    if totals["shortfall_kwh"]:
        raise AssertionError(f"{totals['run']} left drivers short")
    return {site["site"]: site for site in totals["sites"]}


def chargers(store: Store) -> None:
    paths = {name: store.root.with_name(f"{name}.csv") for name in _FLEETS}
    for name, changes in _FLEETS.items():
        pd.read_csv(FLEET).assign(**changes).to_csv(paths[name], index=False)
    columns = [
        _backtest(store, {name: {"fleet": path, **settings} for name, path in paths.items()})
        for settings in ({"policy": "base"}, {"incentive_usd": 750})
    ]
    print("| Fleet | `--policy base` | `--incentive 750` |\n|---|---|---|")
    for name in _FLEETS:
        cells = (f"{sites[name]['credit_usd'] / sites[name]['active_days']:,.0f}" for sites in columns)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def drains(store: Store) -> None:
    sites = _backtest(store, {str(pct): {"fleet": FLEET, "max_drain_pct": pct} for pct in _DRAINS_PCT})
    print("| `max_drain_pct` | Days run | Score | Profit |\n|---|---|---|---|")
    for name in map(str, _DRAINS_PCT):
        site = sites[name]
        print(f"| {name} | {site['active_days']} | {site['mean_score']:.1%} | {site['profit_usd']:,.0f} |")


if __name__ == "__main__":
    with Y2018.imported() as imported:
        chargers(imported)
        drains(imported)
