"""What evagg saves on four real lots with its defaults, when it knows only each driver's card."""

import pandas as pd

from benchmarks._lots import LOTS, RATES
from benchmarks.harness import shared_data


def yardsticks_usd() -> pd.DataFrame:
    """Return the savings of perfect foresight and of the best caps, by lot and rate."""
    folder = shared_data().parent / "reference"
    jpl = pd.read_csv(folder / "unknown-drivers.csv").assign(lot="jpl")
    jpl["best_saving_usd"] = jpl["plain_bill_usd"] - jpl["best_bill_usd"]
    months = pd.concat([jpl, pd.read_csv(folder / "lots.csv")])
    return months.groupby(["lot", "tariff"])[["best_saving_usd", "best_caps_saving_usd"]].sum(min_count=1)


if __name__ == "__main__":
    print("| Lot | Rate | Saved | Of the best | Of the best caps | Short stays |\n|---|---|---|---|---|---|")
    yardsticks = yardsticks_usd()
    for lot in LOTS:
        for rate in RATES:
            result = lot.backtest(rate)
            shares = result.saved_usd / yardsticks.loc[lot.name.lower(), rate]
            of_best = " | ".join("" if pd.isna(share) else f"{share:.1%}" for share in shares)
            short = f"{result.short_stays} of {result.stays:,} ({result.short_share:.2%})"
            print(f"| {lot.name} | `{rate}` | {result.saved_usd:,.0f} | {of_best} | {short} |", flush=True)
