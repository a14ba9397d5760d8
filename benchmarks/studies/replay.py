"""Two weeks of July 2020, scored by two-second replay and by the hourly formula on the same signal."""

from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks._years import FLEET, Y2020
from evagg_core.pjm.importing import import_files
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.market import OBSERVATIONS
from evagg_core.store.tables.results import SETTLEMENTS
from tests.support import backtest

POLICIES = ("paper", "adaptive")


def main() -> None:
    with Y2020.imported() as sampled, TemporaryDirectory() as folder:
        hourly = _without_samples(sampled, Path(folder))
        site = Site(node=Y2020.node, fleet=FLEET, incentive_usd=750)
        for store in (sampled, hourly):
            backtest(store, Y2020.first_day, Y2020.last_day, site, policies=POLICIES)

        print("| Policy | Method | Hours | Score | Lowest | Regulation credit |\n" + "|---" * 6 + "|")
        for policy in POLICIES:
            replayed = sampled.read(SETTLEMENTS, run=f"test-{policy}", score_method="two_second")
            averaged = hourly.read(SETTLEMENTS, run=f"test-{policy}", score_method="hourly")
            shared = set(replayed["hour_utc"]) & set(averaged["hour_utc"])
            for method, rows in (("two-second replay", replayed), ("hourly formula", averaged)):
                rows = rows[rows["hour_utc"].isin(shared)]
                credit_usd = rows[["capability_credit_usd", "performance_credit_usd"]].sum().sum()
                scores = f"{rows['score'].mean():.1%} | {rows['score'].min():.1%}"
                print(f"| `{policy}` | {method} | {len(rows)} | {scores} | {credit_usd:,.0f} |")


def _without_samples(sampled: Store, folder: Path) -> Store:
    """Return a store with the samples' hourly means in place of the samples."""
    rows = sampled.read(OBSERVATIONS, source="signal_samples", series=["signal_up", "signal_down"])
    means = rows.pivot(index="hour_utc", columns="series", values="value")
    means.index = means.index.strftime("%Y-%m-%dT%H:%M:%S").rename("datetime_beginning_utc")
    means.to_csv(path := folder / "means.csv")
    store = Store(folder / "store")
    import_files(store, [file for file in Y2020.files if "2s" not in file.name])
    import_files(store, [path])
    return store


if __name__ == "__main__":
    main()
