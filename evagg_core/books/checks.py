"""Refuse bad requests before anything is written."""

import difflib
from collections.abc import Sequence
from datetime import date

import numpy as np

from evagg_core.clock import DAY, DAY_HOURS, local_time, plan_time, working_days
from evagg_core.errors import InputError
from evagg_core.forecast.past import usable_pasts
from evagg_core.market.history import PRICES
from evagg_core.policies import policy_of
from evagg_core.settings import SiteSettings
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME, Market
from evagg_core.store.tables.market import OBSERVATIONS

_GET_DATA = "Run `evagg ingest --from D --to D`, or `evagg import` on downloaded files."


def check_days(first: date, last: date, needs_working_day: bool = True) -> list[date]:
    """Return the working days of a period, which must have some."""
    if first > last:
        raise InputError(f"--from {first} is after --to {last}. Swap them.")
    if not (days := working_days(first, last)) and needs_working_day:
        raise InputError(f"There is no working day from {first} to {last}. Widen the dates.")
    return days


def check_node(store: Store, node: str, near: date) -> None:
    def nodes(start: date | None = None, end: date | None = None) -> list[str]:
        return sorted(
            store.read(OBSERVATIONS, start, end, columns=["node"], series="rt_lmp")["node"].unique()
        )

    if node in nodes(local_time(near - 14 * DAY), local_time(near + DAY)):
        return  # with no need to read every month
    if node in (known := nodes()):
        return
    if not known:
        raise InputError(f"The store {store.root} has no real-time prices. {_GET_DATA}")
    shown = known if len(known) <= 12 else difflib.get_close_matches(node, known, n=12, cutoff=0)
    raise InputError(
        f"Unknown node {node!r}: the store has real-time prices for {', '.join(shown)}. "
        "Choose one of those, or ingest or import that node."
    )


def check_period(market: Market, settings: SiteSettings, days: Sequence[date]) -> None:
    """Every working day needs some of each price, and the first needs history to forecast from."""
    lacking: dict[str, list[date]] = {name: [] for name in (*PRICES, settings.hourly_supply or "rt_lmp")}
    for day in days:
        values = market.as_of(END_OF_TIME, day).values
        for name in lacking:
            if np.isnan(values[name][-DAY_HOURS:][settings.hours]).all():
                lacking[name].append(day)
    for name, missing in lacking.items():
        if missing:
            where = f" at {settings.node}" if name.endswith("lmp") else ""
            span = f"{len(missing)} working days from {missing[0]} to {missing[-1]}"
            raise InputError(
                f"The store has no {name}{where} for {span if len(missing) > 1 else missing[0]}. "
                f"{_GET_DATA} Or choose other dates."
            )
    if not (policy := policy_of(settings)).knows_future:
        usable_pasts(market.as_of(plan_time(days[0]), days[0]), settings, policy.least_history_days)
