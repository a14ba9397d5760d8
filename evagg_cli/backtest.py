"""`evagg backtest`."""

import json
import os
import threading
from functools import partial
from typing import Annotated, Any

import typer

from evagg_cli import options
from evagg_cli.prefect_session import connect_prefect, is_configured, join_store_server
from evagg_core import InputError

_EXIT_S = 10  # how long the command may take to end after Ctrl-C


def backtest(
    first: options.FirstDay,
    last: options.LastDay,
    run: Annotated[
        str | None, typer.Option(help="The run's name. By default, one made from its settings.")
    ] = None,
    policy: Annotated[
        list[str] | None, typer.Option(help="adaptive, paper, base or hindsight. Repeatable.")
    ] = None,
    rules: options.Rules = None,
    node: Annotated[
        list[str] | None, typer.Option(help="The pricing node, such as PJM-RTO. Repeatable.")
    ] = None,
    fleet: options.FleetFile = None,
    site: options.Sites = None,
    incentive: options.Incentive = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A site's setting. Repeat a name to sweep it."),
    ] = None,
    tariff: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="A retail rate. Repeat it to rank several.")
    ] = None,
    what_if: Annotated[
        bool, typer.Option("--what-if", help="Also settle the days that were turned down.")
    ] = False,
    replace: Annotated[
        bool, typer.Option("--replace", help="Discard a stored run of this name first.")
    ] = False,
    workers: Annotated[int | None, typer.Option(help="Processes to use. By default, every core.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Plan, bid and settle past days. Run it again to resume."""
    from evagg_cli.summary import print_summaries
    from evagg_core.backtest.runs import Request, check_request
    from evagg_core.backtest.sweep import load_sweep, parse_sweep
    from evagg_core.backtest.workers import run_batches, run_request
    from evagg_core.clock import parse_day
    from evagg_core.settings import load_settings
    from evagg_core.store import Store

    days = parse_day(first, "--from"), parse_day(last, "--to")
    overrides = options.overrides(fleet, rules=rules, site=site, incentive_usd=incentive, workers=workers)
    sweep = parse_sweep([*(f"tariff={file}" for file in tariff or ()), *(assignments or ())])
    flagged = {*overrides, *options.overrides(policy=policy or None, node=node or None)}
    if twice := sorted(flagged & sweep.keys()):
        raise InputError(f"{twice[0]} is given by --set and by its own flag. Keep one.")
    settings, variants = load_sweep(partial(load_settings, None), overrides, sweep)
    request = Request(*days, settings.sites, run, policy or (), node or (), what_if, replace, variants)
    # A cluster cannot reach the server of `evagg serve`, and nobody would look at a temporary one.
    if is_configured() or (not settings.dask_address and join_store_server()):
        check_request(Store(settings.store), request)  # before Prefect takes its seconds to start
        summaries = _as_flow(*days, run, policy, node, what_if, replace, None, overrides, sweep)
    else:
        summaries = run_request(settings, request, run_batches)
    if as_json:
        print(json.dumps(summaries[0] if len(summaries) == 1 else {"runs": summaries}, indent=2))
    else:
        print_summaries(summaries)


def _as_flow(*parameters: Any) -> list[dict[str, Any]]:
    connect_prefect()
    from flows.backtest import backtest as backtest_flow

    try:
        return backtest_flow(*parameters)
    except KeyboardInterrupt:
        # A killed worker may leave Prefect's log queue locked, and Python would then never exit.
        deadline = threading.Timer(_EXIT_S, os._exit, [130])
        deadline.daemon = True
        deadline.start()
        raise
