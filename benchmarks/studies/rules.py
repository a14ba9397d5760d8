"""What each of PJM's rules costs on 2018, found by lifting them one after another.

Every day runs at one incentive, so that luck in choosing days does not hide the rules.
"""

from contextlib import ExitStack
from unittest.mock import patch

from benchmarks._years import FLEET, Y2018
from evagg_core.day import plan as planning
from evagg_core.market.rules import PaperRules, Rules
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.results import SETTLEMENTS
from tests.support import backtest

# Some rules have no setting, as no operator can lift them.
_LIFTS = [
    ("No pay below a score of 0.25", {}, patch("evagg_core.market.rules.FORFEIT_SCORE", 0)),
    ("Offers in steps of 0.1 MW", {}, patch("evagg_core.market.rules.OFFER_STEP_MW", 1e-4)),
    ("A new fit each day", {"refit_days": 365}, ExitStack()),
    (
        "Posting delays and the 35-minute gate",
        {},
        patch.multiple(
            Rules,
            **{name: vars(PaperRules)[name] for name in ("foresight_hours", "decision_time", "known_at")},
        ),
    ),
]


def main() -> None:
    with Y2018.imported() as store, ExitStack() as lifted:
        settings: dict[str, object] = {}
        steps = [("A gate of 65 minutes instead", *_run(store, gate_minutes=65))]
        totals = _run(store)
        for rule, changes, lift in _LIFTS:
            steps.append((rule, *totals))
            lifted.enter_context(lift)
            totals = _run(store, **(settings := settings | changes))
        steps.append(("All metered energy is settled, not only the bid", *totals))
        steps.append(("Single cars, each with its floor", totals[0] + _unbid_energy_usd(store), totals[1]))
        lifted.close()
        steps.append(("The paper's rules", *_run(store, rules="paper")))

    print("| Rule added | Change | Profit | Score |\n|---|---|---|---|")
    before_usd = None
    for rule, profit_usd, score in reversed(steps):
        change = "" if before_usd is None else f"{profit_usd - before_usd:+,.0f}"
        print(f"| {rule} | {change} | {profit_usd:,.0f} | {score:.1%} |")
        before_usd = profit_usd


def _run(store: Store, **settings: object) -> tuple[float, float]:
    planning._options.cache_clear()  # it holds offers rounded under the rules before
    site = Site(policy="paper", incentive_usd=750, fleet=FLEET, **settings)
    totals = backtest(store, Y2018.first_day, Y2018.last_day, site, is_replacing=True)
    return totals["profit_usd"], totals["mean_score"]


def _unbid_energy_usd(store: Store) -> float:
    hours = store.read(SETTLEMENTS).merge(store.read(BIDS), "left", on="hour_utc")
    bid_mwh = (hours["charge_mw"] - hours["discharge_mw"]).fillna(0)
    return float(((hours["metered_mwh"] - bid_mwh) * hours["rt_lmp_usd_mwh"]).sum())


if __name__ == "__main__":
    main()
