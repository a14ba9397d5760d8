"""Small runs with results set by hand, for the tests of summaries, sweeps and the report."""

import json
from datetime import date
from functools import partial
from pathlib import Path

from evagg_core.backtest.api import run_here
from evagg_core.backtest.runs import Request
from evagg_core.backtest.sweep import load_sweep
from evagg_core.clock import local_time
from evagg_core.settings import load_settings
from evagg_core.store.tables.market import IMPORTS
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.retail import BILLS
from tests.retail import lot, rate_file, saving
from tests.support import TUESDAY, load_market, made_up_market

MONTH_END = date(2018, 4, 30), date(2018, 5, 1)


def rate(name, demand_usd_kw, **fields):
    """On it, `lot()` pays $16 a day for energy, and for a peak of 20 kW, or 70 with plain charging."""
    text = json.dumps(json.loads(rate_file(demand_usd_kw).read_text()) | {"name": name} | fields)
    Path(f"{name}.json").write_text(text)
    return f"{name}.json"


def swept(store, sweep, run="sweep", days=(TUESDAY, TUESDAY), **overrides):
    settings, variants = load_sweep(partial(load_settings, None), overrides, sweep)
    return run_here(store, Request(*days, settings.sites, run, variants=variants))


def restate(store, table, run, **columns):
    rows = store.read(table, run=run)[[column.name for column in table.columns]]
    store.write({table: rows.assign(**columns)})


def troubled_run(store, run="troubled"):
    """Two days of ten stays. Three end short, and May's bill is $84 above plain charging's $716."""
    saving(*MONTH_END, run=run, fleet=lot())
    restate(store, DAYS, run, short_stays=[1, 2], short_kwh=[1.5, 7.0], worst_short_kwh=[1.5, 4.0])
    restate(store, BILLS, run, bill_usd=[216.0, 800.0])


def correct_price(store, day, series="rmccp", hour=11):
    """Import one hour again, $50 dearer, and return that import's id."""
    earlier = set(store.read(IMPORTS)["import_id"])
    prices = made_up_market().loc[[local_time(day, hour)]]
    load_market(store, prices.assign(**{series: prices[series] + 50}))
    (import_id,) = set(store.read(IMPORTS)["import_id"]) - earlier
    return import_id
