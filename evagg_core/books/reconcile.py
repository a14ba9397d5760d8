"""Set a provider's statement beside the settlements, over the days that it spans."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from evagg_core.books.payouts import sites_of_run
from evagg_core.clock import DAY
from evagg_core.files.statement import Statement
from evagg_core.store import Store
from evagg_core.store.tables.results import SETTLEMENTS

_REGULATION = ["capability_credit_usd", "performance_credit_usd"]
_PARTS = {"regulation_credit_usd": _REGULATION, "credit_usd": ["energy_credit_usd", *_REGULATION]}


@dataclass(frozen=True)
class Reconciled:
    """`rows` has each amount of each hour or day: `theirs`, `ours`, and a `fault` if they disagree."""

    first: date
    last: date
    sites: list[str]
    rows: pd.DataFrame


def decimals(amount: str) -> int:
    return 2 if amount.endswith("_usd") else 3


def reconcile(store: Store, run: str, chosen: Sequence[str], statement: Statement) -> Reconciled:
    """A statement that names no site is held against all the `chosen` ones together."""
    theirs, sites = statement.rows, sites_of_run(store, run, chosen)
    first, last = theirs["operating_day"].min(), theirs["operating_day"].max()
    keys = ["hour_utc" if "hour_utc" in theirs else "operating_day"]
    if "site" in theirs:
        keys.append("site")
        known = sites_of_run(store, run, [])
        spelt = {name.casefold(): name for name in known} | {name: name for name in known}
        theirs = theirs.assign(site=[spelt.get(n) or spelt.get(n.casefold(), n) for n in theirs["site"]])
        # A name that is no site's may be a misspelling of a chosen one, so its rows are listed.
        theirs = theirs[~theirs["site"].isin(set(known) - set(sites))]
    ours = store.read(SETTLEMENTS, first, last + DAY, run=run, site=sites, is_what_if=False)
    compared = []
    for amount in statement.amounts:
        parts, places = ours[_PARTS.get(amount, [amount])], decimals(amount)
        # A provider may round each hour's items before it adds them up, or only after.
        sums = {"ours": parts.sum(axis=1), "rounded": parts.round(places).sum(axis=1)}
        own = ours[keys].assign(**sums, provisional=ours["status"] == "provisional").groupby(keys).sum()
        rows = own.join(theirs.groupby(keys)[amount].sum().rename("theirs"), how="outer")
        gaps = rows[["ours", "rounded"]].fillna(0).sub(rows["theirs"].fillna(0), axis=0).abs().min(axis=1)
        faults = np.select(
            [gaps.round(9) <= 10**-places, rows["theirs"].isna(), rows["ours"].isna()],
            ["", "not in the statement", "not in the settlements"],
            "differs",
        )
        compared.append(rows.assign(amount=amount, fault=faults))
    return Reconciled(first, last, sites, pd.concat(compared).sort_index(kind="stable").reset_index())
