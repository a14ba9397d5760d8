"""Name a backtest's runs, check them, and cut what is left of them into batches."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import groupby, product

import pandas as pd

from evagg_core import __version__
from evagg_core.backtest.batch import Batch
from evagg_core.backtest.stale import MarketDigests
from evagg_core.backtest.sweep import Variant
from evagg_core.books.building import building_rows
from evagg_core.books.checks import check_days, check_node, check_period
from evagg_core.books.configs import config_rows, is_unedited, stamp
from evagg_core.books.reports import Reports
from evagg_core.clock import DAY, working_days
from evagg_core.day.forecasting import forecast_id
from evagg_core.day.site import SiteConfig
from evagg_core.errors import InputError
from evagg_core.market.rules import Rules
from evagg_core.policies import is_built_in
from evagg_core.settings import Site
from evagg_core.settings.circuits import check_patterns
from evagg_core.store import Store, tables
from evagg_core.store.as_of import Market
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.retail import BUILDING_LOADS
from evagg_core.store.tables.setup import LIVE, OBSERVED_CARS, RUNS
from evagg_core.text import digest

_MONTHS_TO_EVEN_OUT = 3  # for each worker


@dataclass(frozen=True)
class Request:
    """What a backtest is asked to do."""

    first_day: date
    last_day: date
    sites: Sequence[Site]
    name: str | None = None
    policies: Sequence[str] = ()  # each pair of a policy and a node is a run; none means the sites' own
    nodes: Sequence[str] = ()
    with_what_if: bool = False
    is_replacing: bool = False
    variants: Sequence[Variant] = ()  # of a sweep; each takes the place of `sites`, in runs of its own

    @property
    def days(self) -> list[date]:
        return working_days(self.first_day, self.last_day)


@dataclass(frozen=True)
class Run:
    """One run of a request, checked and ready to store."""

    name: str
    configs: Sequence[SiteConfig]
    rows: pd.DataFrame  # of `runs`
    buildings: Sequence[pd.DataFrame]
    varied: Mapping[str, str]  # its values of the settings that a sweep varies


def check_request(store: Store, request: Request) -> list[Run]:
    """Return the runs asked for, or say why they cannot be made. Nothing is written."""
    variants = request.variants or [Variant(request.sites, {})]
    sites = [site for variant in variants for site in variant.sites]
    needs_working_day = not all(site.parts.is_planned(request.first_day) for site in sites)
    check_days(request.first_day, request.last_day, needs_working_day)
    if request.name is not None and request.name.strip() in ("", LIVE):
        raise InputError(f"A backtest cannot be named {request.name!r}. Choose another --run.")
    policies = dict.fromkeys(request.policies or [""])
    nodes = dict.fromkeys([node.strip().upper() for node in request.nodes] or [""])
    market_ids: dict[str, str] = {}
    runs, prices = [], MarketDigests(store)
    for variant in variants:
        configs = [SiteConfig.of("", site) for site in variant.sites]
        for config in configs:
            chargers = set(config.fleet.steps.charger_id)
            check_patterns(config.settings.circuits, chargers, f"in the charger_id of {config.site}'s fleet")
        for policy, node in product(policies, nodes):
            changes = {name: value for name, value in (("policy", policy), ("node", node)) if value}
            changed = [replace(config, settings=config.settings.changed(**changes)) for config in configs]
            runs.append(_describe(store, request, variant, changed, market_ids, prices))
    for run in runs:
        stored = store.read(RUNS, run=run.name)
        if len(stored) and not request.is_replacing and not _is_repeat(store, run, stored):
            raise InputError(
                f"The run {run.name!r} exists with other dates, sites or settings. "
                "Choose another --run, or add --replace to discard it."
            )
    return runs


def _is_repeat(store: Store, run: Run, stored: pd.DataFrame) -> bool:
    """Say whether a run asks for what its `stored` rows of `runs` did, in whichever release."""
    asked = ["site", "first_day", "last_day", "with_what_if"]
    ids = dict(zip(stored["site"], stored["config_id"], strict=True))
    return _rows(stored, asked) == _rows(run.rows, asked) and all(
        is_unedited(store, config, ids[config.site]) for config in run.configs
    )


def start(store: Store, request: Request, runs: Sequence[Run], workers: int) -> list[Batch]:
    """Record the runs, and return the batches not yet done. A run whose inputs have changed starts again."""
    waiting: dict[tuple[str, tuple[date, ...]], list[list[SiteConfig]]] = defaultdict(list)
    for run in runs:
        stored, names = store.read(RUNS, run=run.name), list(run.rows.columns)
        # Nothing can tell what a user's code depends on, so its results are never reused.
        has_own_code = not all(is_built_in(config.settings.policy) for config in run.configs)
        if request.is_replacing or has_own_code or _rows(stored, names) != _rows(run.rows, names):
            store.drop(tables.ALL, "run", run.name)
        setups = [config_rows(config) for config in {each.config_id: each for each in run.configs}.values()]
        setup = {table: pd.concat([each[table] for each in setups], ignore_index=True) for table in setups[0]}
        store.write({table: rows.drop_duplicates(list(table.key)) for table, rows in setup.items()})
        store.write({RUNS: run.rows})
        for building in run.buildings:
            store.write({BUILDING_LOADS: building.assign(run=run.name)})
        done = set(store.read(DAYS, run=run.name, columns=["site", "operating_day"]).itertuples(index=False))
        pools: dict[tuple[str, str], list[SiteConfig]] = defaultdict(list)
        for config in run.configs:
            pools[config.settings.pool or "", "" if config.settings.pool else config.site].append(config)
        for pool in pools.values():
            planned = {
                (c.site, day) for c in pool for day in c.planned_days(request.first_day, request.last_day)
            }
            left = sorted({day for _, day in planned - done})
            months = [list(days) for _, days in groupby(left, lambda day: day.replace(day=1))]
            for days in filter(None, [left] if any(_is_chained(store, c, request) for c in pool) else months):
                waiting[forecast_id(pool[0].policy), tuple(days)].append(pool)

    batches, parts = [], _parts_of_a_month(len(waiting), workers)
    for (_, own_days), own in waiting.items():
        fitted_for = _fit_days(own[0][0].rules, request.days)
        for part in range(min(parts, len(own))):
            sites = tuple(tuple((c.run, c.site, c.config_id) for c in pool) for pool in own[part::parts])
            batches.append(
                Batch(sites, {day: fitted_for.get(day, day) for day in own_days}, request.with_what_if)
            )
    return sorted(batches, key=lambda batch: -batch.site_days)


def _is_chained(store: Store, config: SiteConfig, request: Request) -> bool:
    """A month's peak, its drivers' history or an overnight car ties a day to those before it."""
    reports = Reports(store, config.site, request.first_day, request.last_day, is_live=False)
    is_overnight = config.has_overnight_stays or reports.has_overnight_stays()
    return config.spans_days or config.fleet.is_recorded or is_overnight


def _parts_of_a_month(months: int, workers: int) -> int:
    """Each part repeats the month's forecasts, so cut only as far as keeps the workers equally busy."""
    return 1 if months >= _MONTHS_TO_EVEN_OUT * workers else workers // math.gcd(workers, months)


def _describe(
    store: Store,
    request: Request,
    variant: Variant,
    configs: Sequence[SiteConfig],
    market_ids: dict[str, str],
    prices: MarketDigests,
) -> Run:
    name = "-".join([_name(request, configs), *map("=".join, variant.varied.items())])
    days, rows, buildings = request.days, [], []
    for config, site in zip(configs, variant.sites, strict=True):
        settings = config.settings
        own_inputs: list[bytes] = []
        if config.policy.knows_future and (config.spans_days or settings.pool):
            raise InputError(
                f"The {settings.policy} policy knows no tariff or pool. Choose another --policy."
            )
        if site.building_load:
            buildings.append(building_rows(site, request.first_day, request.last_day))
            own_inputs.append(buildings[-1].to_csv().encode())
        if not config.planned_days(request.first_day, request.last_day):
            raise InputError(f"{config.site} is closed on every working day asked for. Widen the dates.")
        key = (
            f"{forecast_id(config.policy)} {config.policy.knows_future}"
            if config.parts.needs_market and days
            else ""
        )
        if key and key not in market_ids:
            check_node(store, settings.node, days[0])
            market = Market(store, settings, days[0], days[-1])
            check_period(market, settings, days)
            market_ids[key] = digest(*market.contents())
        reports = store.read(
            OBSERVED_CARS,
            request.first_day,
            request.last_day + DAY,
            site=config.site,
            with_superseded=True,
            columns=["site"],
        )
        inputs_id = digest(market_ids.get(key), len(reports), *own_inputs)
        rows.append(
            {
                "site": config.site,
                "inputs_id": prices.mark(inputs_id, config, request.first_day, request.last_day),
                **stamp(config),
            }
        )
    table = pd.DataFrame(rows).assign(
        run=name,
        first_day=request.first_day,
        last_day=request.last_day,
        working_days=[sum(map(config.settings.is_working_day, days)) for config in configs],
        with_what_if=request.with_what_if,
    )
    return Run(name, [replace(config, run=name) for config in configs], table, buildings, variant.varied)


def _name(request: Request, configs: Sequence[SiteConfig]) -> str:
    settings = configs[0].settings
    if request.name is not None:
        asked_for = ((settings.policy, request.policies), (settings.node, request.nodes))
        return "-".join([request.name, *(own for own, values in asked_for if len(set(values)) > 1)])
    asked = [(config.site, config.config_id) for config in configs], request.first_day, request.last_day
    mark = digest(*asked, request.with_what_if, __version__)[:6]
    return f"{settings.policy}-{settings.rules}-{settings.node}-{mark}"


def _fit_days(rules: Rules, days: Sequence[date]) -> dict[date, date]:
    fitted_for, latest = {}, min(days, default=date.min)
    for day in days:
        fitted_for[day] = latest = day if rules.is_fit_due(latest, day) else latest
    return fitted_for


def _rows(frame: pd.DataFrame, columns: list[str]) -> set[tuple[object, ...]]:
    return set(frame[columns].itertuples(index=False, name=None))
