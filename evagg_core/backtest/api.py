"""A backtest in the caller's own process, with no Prefect."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from datetime import date
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from evagg_core.backtest.batch import run_batch
from evagg_core.backtest.runs import Request, check_request, start
from evagg_core.backtest.summary import summarise_runs
from evagg_core.backtest.sweep import load_sweep
from evagg_core.clock import parse_day
from evagg_core.errors import InputError
from evagg_core.policies import named
from evagg_core.settings import load_settings
from evagg_core.store import Store


def run_backtest(
    first_day: date | str,
    last_day: date | str,
    *,
    run: str | None = None,
    replace: bool = False,
    what_if: bool = False,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Backtest these Eastern days, and return what `evagg backtest --json` prints.

    `settings` outrank evagg.toml and the EVAGG_* variables; `site` chooses among that file's sites.
    `policy` may be a `Policy` class or a list, and `fleet` a DataFrame. `sweep` gives several values for
    some settings. With a sweep or a list of policies, each run's totals are under `runs`.
    """
    days = parse_day(first_day, "first_day"), parse_day(last_day, "last_day")
    for name, values in (sweep or {}).items():
        if settings.get(name) is not None:
            raise InputError(f"{name} is given in the sweep and by itself. Keep one.")
        if isinstance(values, str | Mapping | pd.DataFrame) or not isinstance(values, Iterable):
            raise InputError(f"The sweep's {name} is one value. Give a list of them.")
    is_list = isinstance(settings.get("policy"), list | tuple)
    with ExitStack() as stack:
        spelt = partial(_spelt, stack, count(1))
        policies = [spelt("policy", each) for each in settings.pop("policy")] if is_list else []
        overrides = {name: spelt(name, value) for name, value in settings.items()}
        swept = {
            name: ["" if value is None else spelt(name, value) for value in values]
            for name, values in (sweep or {}).items()
        }
        chosen, variants = load_sweep(partial(load_settings, None), overrides, swept)
        request = Request(*days, chosen.sites, run, policies, (), what_if, replace, variants)
        summaries = run_here(Store(chosen.store), request)
    return {"runs": summaries} if is_list or sweep is not None else summaries[0]


def _spelt(stack: ExitStack, numbers: "count[int]", name: str, value: Any) -> Any:
    """Return a class or a table as a settings file would give it, by a name that lasts as `stack` does."""
    if name == "policy" and not isinstance(value, str | None):
        return stack.enter_context(named(value))
    if name == "fleet" and isinstance(value, pd.DataFrame):
        path = Path(stack.enter_context(TemporaryDirectory()), f"DataFrame{next(numbers)}.csv")
        value.to_csv(path, index=any(value.index.names))  # so that it gets every check that a file does
        return path
    return value


def run_here(store: Store, request: Request) -> list[dict[str, Any]]:
    runs = check_request(store, request)
    for batch in start(store, request, runs, workers=1):
        run_batch(store, batch)
    return summarise_runs(store, runs)
