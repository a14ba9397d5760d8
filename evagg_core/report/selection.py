"""Narrow a report to some runs, sites and days."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date

import duckdb

from evagg_core.backtest.stored import in_order
from evagg_core.errors import InputError
from evagg_core.store import Store
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.views import VIEWS

WHOLE = "memory.main"  # where a view is still found with all its rows
_SMALL = ("configs", "runs", "plans", "days", "bills")  # and often asked for, so read only once

_SITE_TESTS = {"site": "site IN (FROM chosen SELECT unnest(sites))"}
_DAY_TESTS = {
    "operating_day": "operating_day BETWEEN (FROM chosen SELECT first_day) AND (FROM chosen SELECT last_day)",
    "starts_on": "starts_on <= (FROM chosen SELECT last_day)",
    "ends_on": "ends_on >= (FROM chosen SELECT first_day)",
}


@dataclass(frozen=True)
class Selection:
    """The sites and days to report on. With no site named, it is all of them."""

    sites: Sequence[str] = ()
    first_day: date = date.min
    last_day: date = date.max

    def runs(self, store: Store, asked: Sequence[str]) -> list[str]:
        """Return the runs asked for, or else all that have something to show."""
        if self.first_day > self.last_day:
            raise InputError(f"--from {self.first_day} is after --to {self.last_day}. Swap them.")
        plans = store.read(PLANS, columns=["run", "site", "operating_day"])
        if plans.empty:
            raise InputError(
                f"The store {store.root} has no run to report. Run `evagg backtest` or `evagg plan` first, "
                "or point EVAGG_STORE at another store."
            )
        for kind, names in (("run", asked), ("site", self.sites)):
            stored = in_order(plans[kind])
            if missing := [name for name in names if name not in stored]:
                raise InputError(
                    f"There is no {kind} {missing[0]!r}. Choose --{kind} from: {', '.join(stored)}."
                )
            plans = plans[plans[kind].isin(names or stored)]
        shown = in_order(plans["run"][plans["operating_day"].between(self.first_day, self.last_day)])
        if (empty := [name for name in asked if name not in shown]) or not shown:
            which = f"The run {empty[0]!r} has no" if empty else "No run has a"
            raise InputError(f"{which} day within --site, --from and --to. `evagg runs` lists what each has.")
        return list(dict.fromkeys(asked)) or shown

    def narrow(self, connection: duckdb.DuckDBPyConnection, views: Iterable[str]) -> None:
        """Hide each view behind a temporary one of the same name, so that no query need know of this."""
        connection.execute(
            "CREATE TEMP TABLE chosen AS SELECT ?::TEXT[] AS sites, ? AS first_day, ? AS last_day",
            [list(self.sites), self.first_day, self.last_day],
        )
        has_days = (self.first_day, self.last_day) != (date.min, date.max)
        test_of = (_SITE_TESTS if self.sites else {}) | (_DAY_TESTS if has_days else {})
        for name in views:
            tests = [test_of[column.name] for column in VIEWS[name].columns if column.name in test_of]
            kind, where = "TABLE" if name in _SMALL else "VIEW", " AND ".join(["true", *tests])
            connection.execute(f"CREATE TEMP {kind} {name} AS FROM {WHOLE}.{name} WHERE {where}")
