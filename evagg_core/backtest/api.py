"""A backtest in the caller's own process, with no Prefect."""

from datetime import date, datetime
from typing import Any

from evagg_core.backtest.batch import run_batch
from evagg_core.backtest.runs import Request, check_request, start
from evagg_core.backtest.summary import summarise_runs
from evagg_core.clock import parse_day
from evagg_core.settings import load_settings
from evagg_core.store import Store


def run_backtest(
    first_day: date | str,
    last_day: date | str,
    *,
    run: str | None = None,
    replace: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Backtest these Eastern days, and return what `evagg backtest --json` prints.

    `settings` outrank evagg.toml and the EVAGG_* variables; `site` chooses among that file's sites.
    """
    chosen = load_settings(overrides=settings)
    days = _day(first_day, "first_day"), _day(last_day, "last_day")
    return run_here(Store(chosen.store), Request(*days, chosen.sites, run, is_replacing=replace))[0]


def run_here(store: Store, request: Request) -> list[dict[str, Any]]:
    runs = check_request(store, request)
    for batch in start(store, request, runs, workers=1):
        run_batch(store, batch)
    return summarise_runs(store, runs)


def _day(day: date | str, name: str) -> date:
    return parse_day(str(day.date() if isinstance(day, datetime) else day), name)
