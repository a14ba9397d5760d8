"""`adaptive` against `paper`, and against `paper` at the fixed incentive that proves best afterwards.

Give a folder to keep the stores in. A rerun resumes there.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._years import FLEET, Y2016, Y2018, Y2025, Year
from evagg_core.store import Store
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import DAYS

INCENTIVES_USD = range(0, 1501, 250)
RIVALS = {"paper": "policy = 'paper'"} | {
    str(usd): f"policy = 'paper'\nincentive_usd = {usd}" for usd in INCENTIVES_USD
}
_BLOCK_DAYS, _DRAWS = 5, 10_000


def main(folder: Path) -> None:
    print("| Year | `adaptive` | Of hindsight | Score | Range held | `paper` | Best fixed | Lead |")
    print("|---" * 8 + "|")
    for year in (Y2016, Y2018, Y2025):
        (home := folder / year.name).mkdir(parents=True, exist_ok=True)
        _evagg(home, "import", *year.files)
        rivals = _backtest(home, year, "rivals", RIVALS)
        adaptive = _backtest(home, year, "adaptive", {"adaptive": "policy = 'adaptive'"})
        print(f"| {year.name} | {' | '.join(_cells(adaptive, rivals))} |", flush=True)


def _backtest(home: Path, year: Year, run: str, sites: dict[str, str]) -> pd.DataFrame:
    """The rivals run as sites of one backtest, so that they share their forecasts."""
    tables = "".join(f"[[sites]]\nname = '{site}'\n{lines}\n" for site, lines in sites.items())
    (home / "evagg.toml").write_text(tables)
    period = "--from", year.first_day, "--to", year.last_day
    _evagg(home, "backtest", *period, "--node", year.node, "--fleet", FLEET, "--run", run)
    store = Store(home / "parquet_store")
    ranges = store.read(PLANS, run=run)[["site", "operating_day", "profit_low_usd", "profit_high_usd"]]
    days = store.read(DAYS, run=run).merge(ranges)
    if days["shortfall_kwh"].any():
        raise AssertionError(f"{year.name} {run} left drivers short")
    return days


def _cells(adaptive: pd.DataFrame, rivals: pd.DataFrame) -> list[str]:
    profits_usd = rivals.pivot(index="operating_day", columns="site", values="profit_usd")
    totals_usd, ours_usd = profits_usd.sum(), adaptive["profit_usd"].sum()
    best_fixed = totals_usd.drop("paper").idxmax()
    leads_usd = (
        adaptive.set_index("operating_day")["profit_usd"] - profits_usd[totals_usd.idxmax()]
    ).to_numpy()
    low_usd, high_usd = _interval(leads_usd)
    active = adaptive[adaptive["is_active"]]
    score = (active["mean_score"] * active["offered_hours"]).sum() / active["offered_hours"].sum()
    return [
        f"{ours_usd:,.0f}",
        f"{ours_usd / adaptive['hindsight_profit_usd'].sum():.1%}",
        f"{score:.1%}",
        f"{active['profit_usd'].between(active['profit_low_usd'], active['profit_high_usd']).mean():.0%}",
        f"{totals_usd['paper']:,.0f}",
        f"{totals_usd[best_fixed]:,.0f} at {best_fixed}",
        f"{leads_usd.sum():,.0f} ({low_usd:,.0f} to {high_usd:,.0f})",
    ]


def _interval(daily: np.ndarray) -> np.ndarray:
    """Return a 95% interval of the sum. Days are drawn in blocks, as dear days come in spells."""
    starts = np.random.default_rng(0).integers(len(daily), size=(_DRAWS, len(daily) // _BLOCK_DAYS, 1))
    drawn = daily[(starts + np.arange(_BLOCK_DAYS)) % len(daily)]
    return np.quantile(drawn.mean(axis=(1, 2)) * len(daily), [0.025, 0.975])


def _evagg(home: Path, *arguments: object) -> None:
    command = [sys.executable, "-m", "evagg_cli", *map(str, arguments)]
    own = {name: value for name, value in os.environ.items() if not name.startswith("EVAGG_")}
    subprocess.run(command, cwd=home, env=own, stdout=sys.stderr, check=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]).absolute())
