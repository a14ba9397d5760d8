"""`evagg plan` and `evagg hour`."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evagg_cli import options
from evagg_cli.prefect_session import connect_prefect, one_client
from evagg_core import InputError

if TYPE_CHECKING:
    from prefect import Flow

    from evagg_core.settings import Settings

_Now = Annotated[
    str | None,
    typer.Option(
        metavar="TIME", help="Replay this moment, Eastern unless it has an offset. Nothing is sent."
    ),
]
_DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Show what it would decide, on a copy. Nothing is stored or sent.")
]


def plan(
    context: typer.Context,
    now: _Now = None,
    policy: options.Policy = None,
    rules: options.Rules = None,
    node: options.Node = None,
    fleet: options.FleetFile = None,
    site: options.Sites = None,
    incentive: options.Incentive = None,
    is_dry: _DryRun = False,
) -> None:
    """Plan tomorrow and send the drivers' notice: the 16:00 flow. A day is planned once."""
    from evagg_core.clock import DAY, local_day

    overrides = options.overrides(
        fleet, policy=policy, rules=rules, node=node, site=site, incentive_usd=incentive
    )
    if is_dry:
        overrides, now = _on_a_copy(context, overrides, now)
    settings, moment = _check(overrides, now)
    day = local_day(moment or datetime.now(UTC)) + DAY
    # Otherwise the flow must meet the fault itself: to raise the alert, and to carry on with other sites.
    if moment and len(settings.sites) == 1:
        _check_inputs(settings, moment)
    connect_prefect()
    from flows.day_ahead import day_ahead

    _run(day_ahead, settings, moment, overrides)
    if not any(each.parts.is_planned(day) for each in settings.sites):
        print(f"{day} is not a working day, so it needs no plan.")


def hour(
    context: typer.Context,
    now: _Now = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Replay every scheduled run from --now to this moment.")
    ] = None,
    policy: options.Policy = None,
    rules: options.Rules = None,
    node: options.Node = None,
    fleet: options.FleetFile = None,
    site: options.Sites = None,
    is_dry: _DryRun = False,
) -> None:
    """Bid the next open hour and settle those that have ended. A day runs on the settings of its plan."""
    overrides = options.overrides(fleet, policy=policy, rules=rules, node=node, site=site)
    if is_dry:
        overrides, now = _on_a_copy(context, overrides, now)
    settings, moment = _check(overrides, now)
    if moment and (fleet or node):
        _check_inputs(settings, moment)
    runs = (
        [("hourly", moment, overrides)] if until is None else _scheduled(settings, moment, until, overrides)
    )
    connect_prefect()
    from flows.day_ahead import day_ahead
    from flows.hourly import hourly

    flows = {"hourly": hourly, "day_ahead": day_ahead}
    with one_client():
        bids = [bid for name, due, own in runs for bid in _run(flows[name], settings, due, own)["bids"]]
    if not bids:
        print("No bid: no operating hour of an active day is open.")


def _scheduled(
    settings: "Settings", first: datetime | None, until: str, overrides: dict[str, Any]
) -> list[tuple[str, datetime | None, dict[str, Any]]]:
    from evagg_core.clock import parse_moment
    from evagg_core.live.run import check_replay
    from evagg_core.live.timetable import runs_between
    from evagg_core.store import Store

    last = parse_moment(until, "--until")
    if first is None or last < first:
        raise InputError("--until ends a replay. Give an earlier --now with it.")
    check_replay(Store(settings.store), last)
    return [
        (flow, due, overrides | {"site": sites}) for due, flow, sites in runs_between(settings, first, last)
    ]


def _on_a_copy(
    context: typer.Context, overrides: dict[str, Any], now: str | None
) -> tuple[dict[str, Any], str]:
    """A dry run is a replay of this moment, on a copy of the store and the inbox."""
    from evagg_core.live.dry_run import copy_for_dry_run
    from evagg_core.settings import load_settings

    folder = Path(context.with_resource(TemporaryDirectory(prefix="evagg-dry-run-")))
    copies = copy_for_dry_run(load_settings(overrides=overrides), folder)
    print("evagg: This is a dry run, on the prices already stored. Nothing is kept or sent.", file=sys.stderr)
    return overrides | copies, now or datetime.now(UTC).isoformat()


def _check(overrides: dict[str, Any], now: str | None) -> tuple["Settings", datetime | None]:
    """Prefect takes seconds to start, so bad input is refused before it does."""
    from evagg_core.clock import parse_moment
    from evagg_core.settings import load_settings
    from evagg_core.settings.last_good import live_settings

    moment = None if now is None else parse_moment(now)
    settings = load_settings(overrides=overrides) if moment else live_settings(overrides=overrides)
    from evagg_core.live.health.inputs import check_site
    from evagg_core.live.run import check_replay
    from evagg_core.store import Store

    store = Store(settings.store)
    if len(settings.sites) == 1:
        check_site(settings.sites[0], is_replay=moment is not None)
    if moment:
        check_replay(store, moment)
    return settings, moment


def _check_inputs(settings: "Settings", moment: datetime) -> None:
    from evagg_core.books.checks import check_node
    from evagg_core.clock import local_day
    from evagg_core.day.site import SiteConfig
    from evagg_core.store import Store
    from evagg_core.store.tables.setup import LIVE

    for site in settings.sites:
        SiteConfig.of(LIVE, site)
        if site.parts.buys_at_market:
            check_node(Store(settings.store), site.node, local_day(moment))


def _run(
    flow: "Flow[..., Any]", settings: "Settings", moment: datetime | None, overrides: dict[str, Any]
) -> dict[str, list[Any]]:
    from tasks.runs import StepsFailedError

    try:
        results = flow(moment, overrides=overrides)
    except StepsFailedError as error:
        _print(error.results, settings)
        raise InputError(str(error)) if error.is_bad_input else error from None
    _print(results, settings)
    return results


def _print(results: dict[str, list[Any]], settings: "Settings") -> None:
    from evagg_cli.lines import bid_line, plan_line, settlement_lines
    from evagg_core.store import Store
    from evagg_core.store.tables.retail import BILLS

    sites = {site.name: site for site in settings.sites}
    for note in results["notes"]:
        print(f"evagg: {note}", file=sys.stderr)
    for row in results["plans"]:
        print(f"{row['site']}: {plan_line(row, sites[row['site']])}")
    for row in results["bids"]:
        print(f"{row['site']}: {bid_line(row, sites[row['site']])}")
    for line in settlement_lines(Store(settings.store).skipping_damage([BILLS]), results["settlements"]):
        print(line)
