"""Name a backtest's runs, check them, and cut what is left of them into batches."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import groupby

import pandas as pd

from evagg_core import __version__
from evagg_core.clock import DAY, working_days
from evagg_core.errors import InputError
from evagg_core.forecast.outlook import is_fit_due
from evagg_core.operation.backtest import Batch
from evagg_core.operation.checks import check_days, check_node, check_period
from evagg_core.operation.desk import Desk, digest
from evagg_core.operation.views import forecast_id
from evagg_core.settings import Site, Terms
from evagg_core.store import Store, tables
from evagg_core.store.as_of import Market
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.setup import LIVE, OBSERVED_CARS, RUNS

_MONTHS_TO_EVEN_OUT = 3  # for each worker


@dataclass(frozen=True)
class Request:
    first_day: date
    last_day: date
    sites: Sequence[Site]
    name: str | None = None
    policies: Sequence[str] = ()  # each pair of a policy and a node is a run; none means the sites' own
    nodes: Sequence[str] = ()
    with_what_if: bool = False
    is_replacing: bool = False

    @property
    def days(self) -> list[date]:
        return working_days(self.first_day, self.last_day)


@dataclass(frozen=True)
class Run:
    name: str
    desks: Sequence[Desk]
    rows: pd.DataFrame  # of `runs`


def check_request(store: Store, request: Request) -> list[Run]:
    """Return the runs asked for, or say why they cannot be made. Nothing is written."""
    check_days(request.first_day, request.last_day)
    if request.name is not None and request.name.strip() in ("", LIVE):
        raise InputError(f"A backtest cannot be named {request.name!r}. Choose another --run.")
    desks = [Desk.of("", site) for site in request.sites]
    market_ids: dict[str, str] = {}
    runs = []
    for policy in dict.fromkeys(request.policies or [""]):
        for node in dict.fromkeys([node.strip().upper() for node in request.nodes] or [""]):
            changes = {name: value for name, value in (("policy", policy), ("node", node)) if value}
            varied = [replace(desk, terms=desk.terms.changed(**changes)) for desk in desks]
            runs.append(_describe(store, request, varied, market_ids))
    for run in runs:
        stored = store.read(RUNS, run=run.name)
        asked = ["site", "first_day", "last_day", "with_what_if", "config_id"]
        if len(stored) and not request.is_replacing and _rows(stored, asked) != _rows(run.rows, asked):
            raise InputError(
                f"The run {run.name!r} exists with other dates, sites or settings. "
                "Choose another --run, or add --replace to discard it."
            )
    return runs


def start(store: Store, request: Request, runs: Sequence[Run], workers: int) -> list[Batch]:
    """Record the runs, and return the batches not yet done. A run whose inputs have changed starts again."""
    waiting: dict[tuple[str, tuple[date, ...]], list[Desk]] = defaultdict(list)
    for run in runs:
        stored, names = store.read(RUNS, run=run.name), list(run.rows.columns)
        if len(stored) and (request.is_replacing or _rows(stored, names) != _rows(run.rows, names)):
            store.drop(tables.ALL, "run", run.name)
        for desk in {desk.config_id: desk for desk in run.desks}.values():
            store.write(desk.setup_rows())
        store.write({RUNS: run.rows})
        done = set(store.read(DAYS, run=run.name, columns=["site", "operating_day"]).itertuples(index=False))
        for desk in run.desks:
            for _, month in groupby(request.days, lambda day: (day.year, day.month)):
                if days := tuple(day for day in month if (desk.site, day) not in done):
                    waiting[forecast_id(desk.terms), days].append(desk)

    batches, parts = [], _parts_of_a_month(len(waiting), workers)
    for (_, days), desks in waiting.items():
        fitted_for = _fit_days(desks[0].terms, request.days)
        for part in range(min(parts, len(desks))):
            sites = tuple((desk.run, desk.site, desk.config_id) for desk in desks[part::parts])
            batches.append(Batch(sites, {day: fitted_for[day] for day in days}, request.with_what_if))
    return sorted(batches, key=lambda batch: -batch.site_days)


def _parts_of_a_month(months: int, workers: int) -> int:
    """Each part repeats the month's forecasts, so cut only as far as keeps the workers equally busy."""
    return 1 if months >= _MONTHS_TO_EVEN_OUT * workers else workers // math.gcd(workers, months)


def _describe(store: Store, request: Request, desks: Sequence[Desk], market_ids: dict[str, str]) -> Run:
    name, days, rows = _name(request, desks), request.days, []
    for desk in desks:
        terms = desk.terms
        if (key := f"{forecast_id(terms)} {terms.policy == 'hindsight'}") not in market_ids:
            check_node(store, terms.node, days[0])
            market = Market(store, terms, days[0], days[-1])
            check_period(market, terms, days)
            market_ids[key] = digest(*market.contents())
        reports = store.read(
            OBSERVED_CARS, days[0], days[-1] + DAY, site=desk.site, with_superseded=True, columns=["site"]
        )
        rows.append({"site": desk.site, "inputs_id": digest(market_ids[key], len(reports)), **desk.stamp})
    table = pd.DataFrame(rows).assign(
        run=name,
        first_day=request.first_day,
        last_day=request.last_day,
        working_days=len(days),
        with_what_if=request.with_what_if,
    )
    return Run(name, [replace(desk, run=name) for desk in desks], table)


def _name(request: Request, desks: Sequence[Desk]) -> str:
    terms = desks[0].terms
    if request.name is not None:
        varied = [terms.policy] * (len(set(request.policies)) > 1) + [terms.node] * (
            len(set(request.nodes)) > 1
        )
        return "-".join([request.name, *varied])
    asked = [(desk.site, desk.config_id) for desk in desks], request.first_day, request.last_day
    return (
        f"{terms.policy}-{terms.rules}-{terms.node}-{digest(*asked, request.with_what_if, __version__)[:6]}"
    )


def _fit_days(terms: Terms, days: Sequence[date]) -> dict[date, date]:
    fitted_for, latest = {}, days[0]
    for day in days:
        fitted_for[day] = latest = day if is_fit_due(terms, latest, day) else latest
    return fitted_for


def _rows(frame: pd.DataFrame, columns: list[str]) -> set[tuple[object, ...]]:
    return set(frame[columns].itertuples(index=False, name=None))
