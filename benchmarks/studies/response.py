"""How much 2018's profit rests on the number of steps by which a driver answers the incentive."""

from unittest.mock import patch

from benchmarks._years import Y2018
from evagg_core.settings import Site
from evagg_core.stays.fleet_file import fleet_csv
from evagg_core.stays.generate import generate_fleet
from tests.support import backtest


def main() -> None:
    print("| Steps for each habit | Days run | Profit |\n|---|---|---|")
    with Y2018.imported() as store:
        for steps in (2, 3, 5):
            fleet = store.root.parent / f"{steps}.csv"
            with patch("evagg_core.stays.generate._THRESHOLDS", steps):
                fleet.write_text(fleet_csv(generate_fleet()))
            site = Site(rules="paper", policy="hindsight", fleet=fleet)
            totals = backtest(store, Y2018.first_day, Y2018.last_day, site, run=None)
            print(f"| {steps} | {totals['active_days']} | {totals['profit_usd']:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
