"""`evagg demo`."""

import os
import shlex
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import replace
from datetime import date
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evagg_core import InputError

if TYPE_CHECKING:
    from evagg_core.store import Store

_HISTORY_FROM, _FIRST_DAY, _LAST_DAY = date(2018, 1, 1), date(2018, 3, 1), date(2018, 4, 30)
_LOT_FROM, _SERVICE_DAY = date(2018, 4, 1), date(2018, 5, 2)
_POLICIES = ["paper", "adaptive"]
_LOT_RUN = "demo-office"
_MARK = "# Written by `evagg demo`. The market in this folder is synthetic.\n"
_NEXT = """
Next, on your own charging log and rate, or with your key in PJM_API_KEY:
  evagg fleet LOG.csv --output lot.csv
  EVAGG_TARIFF=RATE.json EVAGG_REGULATION=false evagg backtest --fleet lot.csv --from DAY --to DAY
  evagg ingest --from 2018-01-01 --to 2018-12-31
"""


def demo(
    folder: Annotated[Path, typer.Option(help="Where the demo keeps its own store.")] = Path("evagg-demo"),
) -> None:
    """Show a day in service, a backtest and a lot's bill, offline and on made-up data."""
    from evagg_core.settings.base import PREFIX

    # A real site's fleet, store or cluster has no place in the demo.
    for name in [name for name in os.environ if name.startswith(PREFIX)]:
        del os.environ[name]
    config = _claim(folder)
    # The backtests use the other cores while the day is shown. They give way to it, as it takes longest.
    context = get_context("forkserver")
    context.set_forkserver_preload(["evagg_core.backtest.batch"])
    with ProcessPoolExecutor(mp_context=context, initializer=partial(os.nice, 5)) as workers:
        store, summaries = _run(config, workers)
    from evagg_cli.summary import print_summaries
    from evagg_core.report import write_report

    print(f"\n2. A backtest of that lot, {_FIRST_DAY} to {_LAST_DAY}")
    print_summaries(summaries, with_notes=False)
    _print_bill(store)
    write_report(store, [_LOT_RUN, *(summary["run"] for summary in summaries)], folder / "report.html")
    print(f"\nTables: EVAGG_STORE={shlex.quote(str(store.root))} evagg query")
    print(f"Report: {folder.absolute() / 'report.html'}\n{_NEXT}", end="")


def _run(config: Path, workers: Executor) -> tuple["Store", list[dict[str, Any]]]:
    from evagg_cli.demo.one_way_lot import write_lot
    from evagg_cli.demo.service import run_day
    from evagg_core.backtest.batch import Batch, run_batch
    from evagg_core.backtest.runs import Request, check_request, start
    from evagg_core.backtest.summary import summarise_runs
    from evagg_core.clock import DAY, local_time
    from evagg_core.market.synthetic import as_feeds, synthetic_market, write_downloads
    from evagg_core.pjm.importing import import_files
    from evagg_core.settings import load_settings
    from evagg_core.store import Store, tables
    from evagg_core.store.tables.setup import LIVE

    print("Everything here is SYNTHETIC: the market, the cars and the tariff.", flush=True)
    folder, market = config.parent, synthetic_market(_HISTORY_FROM, _SERVICE_DAY)
    store = Store(folder / "parquet_store")
    store.drop(tables.ALL, "run", LIVE)
    # The ingest flow brings the last days' prices, but Data Miner has no feed of the signal.
    is_history = market.index < local_time(_LAST_DAY + DAY)
    known = market.assign(**{name: market[name].where(is_history) for name in market if "signal" not in name})
    import_files(store, write_downloads(known, folder / "downloads"), is_synthetic=True)
    lot = Request(
        _LOT_FROM, _LAST_DAY, [write_lot(folder, _HISTORY_FROM, _LAST_DAY)], _LOT_RUN, is_replacing=True
    )
    sites = load_settings(config).sites
    rivals = Request(_FIRST_DAY, _LAST_DAY, sites, "demo", _POLICIES, is_replacing=True)
    batches = start(store, lot, check_request(store, lot), workers=1)
    # Each month's policies go to one worker, which then fits its models once.
    months: dict[date, Batch] = {}
    for batch in start(store, rivals, runs := check_request(store, rivals), workers=1):
        other = months.get(first := min(batch.fitted_for))
        months[first] = replace(batch, pools=batch.pools + (other.pools if other else ()))
    jobs = [workers.submit(run_batch, store, batch) for batch in (*batches, *months.values())]

    print("\n1. A day in service, for 200 cars on fast two-way chargers", flush=True)
    run_day(config, as_feeds(market), _SERVICE_DAY, since=_LAST_DAY + DAY)
    for job in jobs:
        job.result()
    return store, summarise_runs(store, runs)


def _print_bill(store: "Store") -> None:
    from evagg_cli.demo.one_way_lot import CHARGERS
    from evagg_cli.tables import print_table
    from evagg_core.backtest.short_stays import driver_input_texts, short_text
    from evagg_core.backtest.summary import summarise
    from evagg_core.store.tables.retail import BILLS
    from evagg_core.text import dollars

    (bill,) = store.read(BILLS, run=_LOT_RUN).to_dict("records")
    print(f"\n3. An office lot of {CHARGERS} one-way 7 kW chargers on a retail tariff, in {bill['month']}")
    rows = [
        [
            name,
            f"{bill[f'{kind}peak_kw']:,.0f} kW",
            *(dollars(bill[f"{kind}{part}_usd"], 0) for part in ("demand", "bill")),
        ]
        for name, kind in (("Plain charging", "plain_"), ("With evagg", ""))
    ]
    print_table(["", "Peak", "Demand charge", "Bill"], rows)
    totals = summarise(store, _LOT_RUN)
    print(short_text(totals), *driver_input_texts(totals), sep="\n")


def _claim(folder: Path) -> Path:
    """Write the demo's settings file, unless the folder holds something else."""
    from evagg_core.market.history import SYNTHETIC_NODE

    config = folder.absolute() / "evagg.toml"
    try:
        is_ours = config.is_file() and config.read_bytes().startswith(_MARK.strip().encode())
        if not is_ours and folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} holds files that are not the demo's. Choose another --folder.")
        folder.mkdir(parents=True, exist_ok=True)
        config.write_text(f'{_MARK}node = "{SYNTHETIC_NODE}"\nrefit_days = 7  # for speed\n')
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another --folder.") from None
    return config
