"""`evagg demo`."""

import os
import shlex
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from evagg_core import InputError

_HISTORY_FROM, _FIRST_DAY, _LAST_DAY = date(2018, 1, 1), date(2018, 3, 1), date(2018, 3, 31)
_SERVICE_DAY = date(2018, 4, 3)
_POLICIES = ["paper", "adaptive"]
_MARK = "# Written by `evagg demo`. The market in this folder is synthetic.\n"
_NEXT = """
Next, on your own charging log and rate, or with your key in PJM_API_KEY:
  evagg assess LOG.csv --tariff RATE.json
  evagg ingest --from 2018-01-01 --to 2018-12-31
  evagg backtest --from 2018-03-01 --to 2018-12-31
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
    print("Everything here is SYNTHETIC: the market, the cars and the tariff.", flush=True)
    _show(config)
    print(_NEXT, end="")


def _show(config: Path) -> None:
    """All three parts run in this process, since a worker would spend seconds loading the same libraries."""
    from evagg_cli.demo.one_way_lot import CHARGERS, write_lot
    from evagg_cli.demo.service import run_day
    from evagg_cli.summary import print_months, print_totals
    from evagg_core.backtest.api import run_here
    from evagg_core.backtest.assumed import assumption_texts
    from evagg_core.backtest.runs import Request
    from evagg_core.books.losses import loss_text
    from evagg_core.clock import DAY, local_time
    from evagg_core.market.synthetic import as_feeds, synthetic_market, write_downloads
    from evagg_core.pjm.importing import import_files
    from evagg_core.report import write_report
    from evagg_core.settings import load_settings
    from evagg_core.store import Store, tables
    from evagg_core.store.tables.setup import LIVE

    folder, market = config.parent, synthetic_market(_HISTORY_FROM, _SERVICE_DAY)
    store = Store(folder / "parquet_store")
    store.drop(tables.ALL, "run", LIVE)
    # The ingest flow brings the last days' prices, but Data Miner has no feed of the signal.
    is_history = market.index < local_time(_LAST_DAY + DAY)
    known = market.assign(**{name: market[name].where(is_history) for name in market if "signal" not in name})
    import_files(store, write_downloads(known, folder / "downloads"), is_synthetic=True)

    print("\n1. A day in service, for 200 cars on fast two-way chargers", flush=True)
    run_day(config, as_feeds(market), _SERVICE_DAY, since=_LAST_DAY + DAY)

    print(f"\n2. A backtest of that lot, {_FIRST_DAY} to {_LAST_DAY}", flush=True)
    sites = load_settings(config).sites
    rivals = run_here(store, Request(_FIRST_DAY, _LAST_DAY, sites, "demo", _POLICIES, is_replacing=True))
    print_totals(rivals)

    print(f"\n3. An office lot of {CHARGERS} one-way 7 kW chargers, on a retail tariff", flush=True)
    office = write_lot(folder, _HISTORY_FROM, _LAST_DAY)
    (lot,) = run_here(store, Request(_FIRST_DAY, _LAST_DAY, [office], "demo-office", is_replacing=True))
    print_months(lot)
    print(loss_text(lot), *assumption_texts(lot), *lot["warnings"], sep="\n")

    write_report(store, [each["run"] for each in (lot, *rivals)], folder / "report.html")
    print(f"\nTables: EVAGG_STORE={shlex.quote(str(store.root))} evagg query")
    print(f"Report: {folder / 'report.html'}")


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
