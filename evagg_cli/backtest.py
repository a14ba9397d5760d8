"""`evagg backtest`."""

import json
from typing import Annotated, Any

import typer

from evagg_cli import options
from evagg_cli.prefect_session import connect_prefect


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
    from evagg_core.backtest.runs import Request, check_request
    from evagg_core.clock import parse_day
    from evagg_core.settings import load_settings
    from evagg_core.store import Store

    days = parse_day(first, "--from"), parse_day(last, "--to")
    overrides = options.overrides(fleet, rules=rules, site=site, incentive_usd=incentive, workers=workers)
    settings = load_settings(overrides=overrides)
    request = Request(*days, settings.sites, run, policy or (), node or (), what_if, replace)
    # Prefect takes seconds to start, so bad input is refused before it does.
    check_request(Store(settings.store), request)
    connect_prefect()
    from flows.backtest import backtest as backtest_flow

    summaries = backtest_flow(*days, run, policy, node, what_if, replace, overrides=overrides)
    if as_json:
        print(json.dumps(summaries[0] if len(summaries) == 1 else {"runs": summaries}, indent=2))
    else:
        print_summaries(summaries)


def print_summaries(summaries: list[dict[str, Any]], with_notes: bool = True) -> None:
    from evagg_cli.tables import print_table
    from evagg_core.text import dollars, percent

    def share(value: float | None) -> str:
        return "-" if value is None else percent(value)

    rows, notes = [], []
    for summary in summaries:
        for site in summary["sites"]:
            case = [site["policy"], site["node"]] + [site["site"]] * (len(summary["sites"]) > 1)
            active = site["active_days"]
            means = [
                dollars(site[name] / active) if active else "-"
                for name in ("credit_usd", "rewards_usd", "profit_usd")
            ]
            totals = [dollars(site["profit_usd"], 0), share(site["share_of_hindsight"])]
            totals.append("-" if site["value_usd"] is None else dollars(site["value_usd"], 0))
            rows.append(
                [
                    " ".join(case),
                    f"{active}/{site['working_days']}",
                    *means,
                    share(site["mean_score"]),
                    *totals,
                ]
            )
        notes += [
            "",
            f"Run {summary['run']}, under {summary['rules']} rules",
            *(f"  {n}" for n in _notes(summary)),
        ]
    print("Credit, what drivers get and what the aggregator keeps are means per active day.")
    print("Value is the gain over plain charging of the same stays, after rewards and wear.")
    print_table(
        ["Case", "Days", "Credit", "Drivers", "Aggregator", "Score", "Profit", "Of hindsight", "Value"], rows
    )
    if with_notes:
        print("\n".join(notes))


def _notes(summary: dict[str, Any]) -> list[str]:
    from evagg_core.text import dollars

    notes = [
        f"Shortfall: {summary['shortfall_kwh']:,.1f} kWh avoidable, "
        f"{summary['out_of_reach_kwh']:,.1f} out of reach, {summary['left_early_kwh']:,.1f} left early.",
        f"Battery throughput: {summary['throughput_mwh']:,.1f} MWh.",
    ]
    if "bill_usd" in summary:
        ours, plain = dollars(summary["bill_usd"]), dollars(summary["plain_bill_usd"])
        notes.insert(
            0,
            f"Retail bills: {ours}, against {plain} with plain charging.",
        )
    if offered := summary["offered_hours"]:
        replayed = summary["replayed_hours"]
        notes.append(
            f"Scored hours: {replayed} by two-second replay, {offered - replayed} by the hourly formula; "
            f"{summary['forfeited_hours']} forfeited."
        )
    if days := summary["what_if_days"]:
        notes.append(
            f"The {days} days turned down would have earned {dollars(summary['what_if_credit_usd'] / days)} "
            f"of credit and {dollars(summary['what_if_profit_usd'] / days)} of profit a day."
        )
    return notes + summary["warnings"]
