"""What separate up and down offers gain on the stand-in prices. Name cases to run only those."""

import sys
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from benchmarks._jpl import rate_file, write_fleet
from benchmarks._years import FLEET
from benchmarks.harness import shared_data
from evagg_core.pjm.importing import import_files
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.market import SIGNAL_SAMPLES
from tests.support import backtest

_SHOWN = ("profit_usd", "value_usd", "regulation_credit_usd", "offered_hours", "short_stays")
_WEEKS_FROM_2019, _WEEKS_FROM_2020 = 365, 313  # to 2026


def stand_in_store(folder: Path, offers: str) -> Store:
    """Import the stand-in prices. A two-way offer is paid both directions'."""
    prices, path = pd.read_csv(shared_data() / "split" / "regulation.csv"), folder / "regulation.csv"
    if offers == "two-way":
        prices["rmccp"], prices["rmpcp"] = (prices.pop("rmccp_up") + prices.pop("rmccp_down")).round(2), 0
        path = folder / "reg_zone_prelim_bill.csv"
    prices.to_csv(path, index=False)
    import_files(store := Store(folder / offers), [path, shared_data() / "split" / "rt_hrl_lmps.csv"])
    return store


def _add_signal(store: Store, folder: Path) -> None:
    """Import two weeks of July 2020's two-second signal, moved to 2026."""
    import_files(real := Store(folder / "2020"), [shared_data() / "2020" / "regd_2s_july.csv"])
    samples = real.read(SIGNAL_SAMPLES, columns=["time_utc", "value"])
    samples["time_utc"] += pd.Timedelta(weeks=_WEEKS_FROM_2020)
    samples.to_csv(path := folder / "signal.csv", index=False)
    import_files(store, [path])


def main(folder: Path) -> None:
    pd.read_csv(FLEET).assign(power_kw=7, discharge_kw=0).to_csv(slow := folder / "slow.csv", index=False)
    jpl = {"fleet": write_fleet(folder, "drivers", _WEEKS_FROM_2019), "tariff": rate_file("dominion-gs2t")}
    year, june = (date(2026, 3, 1), date(2026, 11, 30)), (date(2026, 6, 1), date(2026, 6, 30))
    july = date(2026, 7, 16), date(2026, 7, 29)
    cases: dict[str, tuple[str, tuple[date, date], dict[str, Any]]] = {
        "fast-apart": ("apart", year, {"fleet": FLEET}),
        "fast-two-way": ("two-way", year, {"fleet": FLEET}),
        "slow-apart": ("apart", year, {"fleet": slow, "incentive_usd": 0}),
        "slow-two-way": ("two-way", year, {"fleet": slow, "incentive_usd": 0}),
        "jpl-apart": ("apart", june, jpl),
        "jpl-none": ("apart", june, jpl | {"regulation": False}),
        "replay-apart": ("apart", july, {"fleet": FLEET}),  # last, as the signal stays in the store
        "replay-two-way": ("two-way", july, {"fleet": FLEET}),
    }
    print("| Case | Profit | Over plain charging | Regulation credit | Hours offered | Short stays |")
    for name in sys.argv[1:] or cases:
        offers, days, settings = cases[name]
        site = Site(node="STAND-IN", fixed_reward_usd=0, **settings)
        store = stand_in_store(folder, offers)
        if name.startswith("replay"):
            _add_signal(store, folder)
        totals = backtest(store, *days, site, run=name)
        print(f"| {name} |", *(f"{totals[each]:,.0f} |" for each in _SHOWN), flush=True)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch))
