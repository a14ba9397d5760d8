"""Runs side by side: their order, short names for a sweep's, and its best."""

import re
from collections.abc import Sequence

from evagg_core.report.source import Row
from evagg_core.store.tables.setup import LIVE

_DIGEST = re.compile(r"-[0-9a-f]{6}(?=-\w+=|$)")  # in a name that evagg chose
_UP_TO_VALUES = re.compile(r"^.*?-[0-9a-f]{6}-(?=\w+=)")
_SWEPT = re.compile(r"-(\w+)=")


def order(run: Row) -> tuple[object, ...]:
    """Sort by name and then by settings, with numbers by their value."""
    text = " ".join([_DIGEST.sub("", run["run"]), *run["differs_in"]])
    parts = re.split(r"(\d+(?:\.\d+)?)", text)
    return run["run"] != LIVE, [float(part) if at % 2 else part for at, part in enumerate(parts)]


def short_names(names: Sequence[str]) -> list[str]:
    """Cut the names that evagg chose for a sweep's runs, as far as leaves them distinct."""
    for pattern in (_UP_TO_VALUES, _DIGEST):
        short = [pattern.sub("", name) if _SWEPT.search(name) else name for name in names]
        if len(set(short)) == len(names):
            return short
    return list(names)


def best_runs(runs: Sequence[Row]) -> set[str]:
    """Return each sweep's best, over the same days and sites. Rates are ranked by their bills instead."""
    sweeps: dict[tuple[object, ...], dict[str, float]] = {}
    for run in runs:
        swept, totals = _SWEPT.findall(run["run"]), run["totals"]
        usd = totals["value_usd" if run["billed"] else "profit_usd"]
        if swept and "tariff" not in swept and totals["policy"] != "hindsight" and usd is not None:
            sites = [site["site"] for site in totals["sites"]]
            sweeps.setdefault((*swept, *run["period"].values(), *sites), {})[run["run"]] = usd
    return {
        name
        for sweep in sweeps.values()
        for name, usd in sweep.items()
        if min(sweep.values()) < usd == max(sweep.values())
    }
