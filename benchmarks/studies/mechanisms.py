"""What each mechanism of a tariff site's budget earns: one is switched off at a time.

The months are not those that the lots are judged on. A switch changes both the saving and the short stays, so
each cell is its saving against what the whole method saves at that same share of short stays. That is read
off a line through three service levels.
"""

import json
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np

from benchmarks._jpl import rate_file
from benchmarks._lots import LOTS, RATES
from benchmarks.harness import shared_data

_SWITCHES: dict[str, dict[str, object]] = {
    "Feedback from short stays": {"control.service._GAIN": 0},
    "A new peak for a crowd": {"control.budget.fits": lambda *_: True},
    "A level for the dear hours": {"value.retail._dear_hours": lambda prices: prices.energy_usd_kwh < -1},
    "More risk late in the month": {"control.levels._LATENESS": 0},
    "A price on waiting": {"control.service._SHORT_STAY_USD": 0},
    "Forecasts from like powers": {"stays.forecast._DOUBLING_H": 0},
    "Small needs first": {"stays.forecast._SIZE_WEIGHT": 0},
}
_LEVELS = (0.99, 0.98, 0.995)


def main(folder: Path) -> None:
    months = [("2019-03", "2019-04"), ("2019-07", "2019-08"), ("2015-05", "2015-06"), ("2019-09", "2019-10")]
    lots = [replace(lot, first_month=a, last_month=b) for lot, (a, b) in zip(LOTS, months, strict=True)]
    rate = json.loads(rate_file(RATES[0]).read_text())
    energy_only = folder / "energy.json"
    energy_only.write_text(json.dumps({name: value for name, value in rate.items() if "demand" not in name}))
    load = tuple(shared_data() / "load" / name for name in ("hrl_load_metered.csv", "load_frcstd_hist.csv"))
    cases = {lot.name: partial(lot.backtest, RATES[0]) for lot in lots} | {
        "JPL, no demand charge": partial(lots[0].backtest, energy_only),
        "JPL under 150 kW": partial(lots[0].backtest, RATES[0], import_limit_kw=150),
        "Mougins with the tag": partial(lots[1].backtest, RATES[0], load, capacity_usd_kw_year=110),
    }
    print(f"| Case | Saved | Short stays | {' | '.join(_SWITCHES)} |\n{'|---' * (len(_SWITCHES) + 3)}|")
    for case, backtest in cases.items():
        whole = [backtest(service_level=level) for level in _LEVELS]
        shares, saved_usd = np.transpose(sorted((each.short_share, each.saved_usd) for each in whole))
        cells = [f"{whole[0].saved_usd:,.0f}", f"{whole[0].short_share:.2%}"]
        for changes in _SWITCHES.values():
            with ExitStack() as stack:
                for name, value in changes.items():
                    stack.enter_context(patch(f"evagg_core.{name}", value))
                result = backtest()
            change = result.saved_usd / np.interp(result.short_share, shares, saved_usd) - 1
            cells.append(f"{change:+.0%} at {result.short_share:.2%}")
        print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch))
