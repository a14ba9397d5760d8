"""`evagg demo`."""

import os
import shlex
import sys
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from evagg_cli.backtest import print_summaries
from evagg_cli.prefect_session import prefect_session
from evagg_core import InputError

_HISTORY_FROM, _FIRST_DAY, _LAST_DAY = date(2018, 1, 1), date(2018, 3, 12), date(2018, 4, 6)
_POLICIES = ["base", "paper", "adaptive", "hindsight"]
_MARK = "# Written by `evagg demo`. The market in this folder is synthetic.\n"


def demo(
    folder: Annotated[Path, typer.Option(help="Where the demo keeps its own store.")] = Path("evagg-demo"),
) -> None:
    """Backtest a synthetic market, and write a report."""
    from evagg_core.market.synthetic import NODE, synthetic_market, write_downloads
    from evagg_core.pjm.importing import import_files
    from evagg_core.report import write_report
    from evagg_core.settings.base import PREFIX
    from evagg_core.store import Store

    # A real site's fleet, store or cluster has no place in the demo.
    for name in [name for name in os.environ if name.startswith(PREFIX)]:
        del os.environ[name]
    config = _claim(folder, f'{_MARK}node = "{NODE}"\n')
    store = Store(folder / "parquet_store")
    print("Importing a synthetic market", file=sys.stderr)
    downloads = write_downloads(synthetic_market(_HISTORY_FROM, _LAST_DAY), folder / "downloads")
    import_files(store, downloads, is_synthetic=True)
    with prefect_session():
        from flows.backtest import backtest as backtest_flow

        summaries = backtest_flow(
            _FIRST_DAY,
            _LAST_DAY,
            "demo",
            _POLICIES,
            what_if=True,
            replace=True,
            config=str(config),
        )
    print(f"SYNTHETIC market, 200 generated cars, {_FIRST_DAY} to {_LAST_DAY}")
    print_summaries(summaries)
    report = folder / "report.html"
    write_report(store, [summary["run"] for summary in summaries], report)
    print("\nA few weeks show how evagg works. They are too few to rank the policies.")
    print(f"Tables: EVAGG_STORE={shlex.quote(str(store.root))} evagg query\nReport: {report.absolute()}")


def _claim(folder: Path, settings: str) -> Path:
    """Write the demo's settings file, unless the folder holds something else."""
    config = folder.absolute() / "evagg.toml"
    try:
        is_ours = config.is_file() and config.read_bytes().startswith(_MARK.strip().encode())
        if not is_ours and folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} holds files that are not the demo's. Choose another --folder.")
        folder.mkdir(parents=True, exist_ok=True)
        config.write_text(settings)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another --folder.") from None
    return config
