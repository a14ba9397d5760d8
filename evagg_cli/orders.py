"""`evagg rank-orders`."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from evagg_cli import options
from evagg_core import InputError

if TYPE_CHECKING:
    from evagg_core.forecast.ranking import Trial
    from evagg_core.settings import SiteSettings

_SHOWN = 5


def rank_orders(
    first: options.FirstDay,
    last: options.LastDay,
    node: options.Node = None,
    rules: options.Rules = None,
    site: Annotated[str | None, typer.Option(help="The site of evagg.toml whose settings to use.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Rank the paper's SARIMA orders by their day-ahead error."""
    from rich.console import Console
    from rich.progress import track

    from evagg_core.books.checks import check_days, check_node, check_period
    from evagg_core.clock import parse_day, plan_time
    from evagg_core.forecast import ranking
    from evagg_core.settings import load_settings
    from evagg_core.store import Store
    from evagg_core.store.as_of import END_OF_TIME, Market

    days = check_days(parse_day(first, "--from"), parse_day(last, "--to"))
    chosen = load_settings(overrides=options.overrides(node=node, rules=rules, site=site, policy="paper"))
    if len({each.node for each in chosen.sites}) > 1:
        raise InputError("The sites are on several nodes. Choose one with --site or --node.")
    store, settings = Store(chosen.store), chosen.sites[0].settings
    check_node(store, settings.node, days[0])
    market = Market(store, settings, days[0], days[-1])
    check_period(market, settings, days)

    console = Console(stderr=True)
    ranked = ranking.rank_orders(
        [market.as_of(plan_time(day), day) for day in days],
        [market.as_of(END_OF_TIME, day) for day in days],
        settings,
        track(ranking.PAPER_CANDIDATES, "Fitting", console=console, disable=not console.is_terminal),
    )
    if as_json:
        print(json.dumps({name: list(map(asdict, own)) for name, own in ranked.items()}, indent=2))
    else:
        _print_ranking(ranked, settings)


def _print_ranking(ranked: dict[str, list["Trial"]], settings: "SiteSettings") -> None:
    from evagg_cli.terminal import print_table
    from evagg_core.market.history import SERIES

    rows = [
        [
            name,
            f"{list(trial.order)} in use" if trial.order == settings.order(name) else str(list(trial.order)),
            str(rank),
            f"{trial.root_mean_square_error:.4g}",
            f"{trial.mean_absolute_error:.4g}",
            str(trial.fallback_days),
        ]
        for name in SERIES
        for rank, trial in enumerate(ranked.get(name, ()), 1)
        if rank <= _SHOWN or trial.order == settings.order(name)
    ]
    print_table(["Series", "Order", "Rank", "RMSE", "MAE", "Days on the fallback"], rows, text_columns=2)
    if unranked := [name for name in SERIES if name not in ranked]:
        print(f"\nNot ranked, as the store has too few values: {', '.join(unranked)}.")
    print("\nTo use the best, put this in evagg.toml:\n\n[orders]")
    print("\n".join(f"{name} = {list(own[0].order)}" for name, own in ranked.items()))
