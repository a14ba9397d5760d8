"""`evagg status`."""

import json
import sys
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from evagg_cli import options
from evagg_cli.terminal import print_table
from evagg_core import InputError
from evagg_core.text import dollars, some

if TYPE_CHECKING:
    from evagg_core.settings import Site


def status(
    site: Annotated[list[str] | None, typer.Option(help="Show this site in detail. Repeatable.")] = None,
    output_format: Annotated[
        Literal["text", "json", "prometheus"], typer.Option("--format", help="How to print it.")
    ] = "text",
    as_json: options.AsJson = False,
) -> None:
    """Show a row for each site, worst first. Exits 1 when a person is needed."""
    from evagg_core.live.health.metrics import metrics_text
    from evagg_core.live.health.status import read_status
    from evagg_core.settings.last_good import live_settings
    from evagg_core.store import Store

    if as_json and output_format == "prometheus":
        raise InputError("--json and --format prometheus ask for two formats. Give one of them.")
    chosen = live_settings(overrides={"site": site})
    state = read_status(Store(chosen.store), live_settings(), datetime.now(UTC), site or ())
    if as_json or output_format == "json":
        print(json.dumps(state, indent=2))
    elif output_format == "prometheus":
        sys.stdout.buffer.write(metrics_text(state))
    else:
        _print(state, chosen.sites, is_detailed=bool(site) or len(chosen.sites) == 1)
    raise typer.Exit(int(state["needs_attention"]))


def _print(state: dict[str, Any], sites: Sequence["Site"], is_detailed: bool) -> None:
    from evagg_core.live.health.overview import HEADINGS, closing_lines, site_rows

    print_table(HEADINGS, site_rows(state, sites), text_columns=4)
    if is_detailed:
        _print_detail(state, {site.name: site for site in sites})
    else:
        print("Times are Eastern. The gain is over plain charging. --site NAME gives a site's detail.")
    print("", *closing_lines(state), sep="\n")


def _print_detail(state: dict[str, Any], sites: dict[str, "Site"]) -> None:
    from evagg_cli.lines import eastern

    for site in state["sites"]:
        own = sites[site["site"]]
        shadow = ", with no car reported in the last week" if site["is_shadow"] else ""
        node = f" at {own.node}" if own.parts.needs_market else ""
        print(f"\n{own.name}{node}{shadow}")
        for label, text in (*_lot_lines(site), *_run_lines(site, own)):
            print(f"  {label + ':':<11}{text}")
    if any(sites[site["site"]].parts.needs_market for site in state["sites"]):
        rows = [
            (
                f"{held['series']} {held['node']}".strip(),
                eastern(held["latest_hour_utc"]),
                eastern(held["latest_verified_hour_utc"]),
                eastern(held["gaps"][-1]["from_utc"] if held["gaps"] else None),
                held["missing_hours"],
                "-" if held["age_hours"] is None else f"{held['age_hours']:.1f}",
            )
            for held in state["series"]
        ]
        print()
        print_table(["Series", "Newest", "Verified", "Last gap", "Gaps (h)", "Age (h)"], rows, text_columns=4)


def _lot_lines(site: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from evagg_core.books.losses import loss_text
    from evagg_core.live.health.status import LOSS_DAYS

    if lot := site["lot"]:
        counts = f"{lot['cars_charging']} charging, {lot['cars_waiting']} waiting"
        yield "Cars", f"{lot['cars']} plugged in: {counts}"
        power = "not known" if lot["power_kw"] is None else f"{lot['power_kw']:,.1f} kW"
        budget = "no budget" if lot["budget_kw"] is None else f"a budget of {lot['budget_kw']:,.1f} kW"
        yield "Power", f"{power} now, with {budget}"
        if held := [f"{name} holds {cars} car(s)" for name, cars in lot["cars_held_by"].items()]:
            yield "At limit", some(held)
    if bill := site["bill"]:
        peaks = f"{bill['peak_kw']:,.1f} kW, against {bill['plain_peak_kw']:,.1f} kW with plain charging"
        yield "Peak", f"{peaks}, so far in {bill['month']}"
        saving = dollars(bill["plain_bill_usd"] - bill["bill_usd"])
        yield "Saving", f"{saving}, which leaves a bill of {dollars(bill['bill_usd'])} so far"
    if site["drivers"]["stays"]:
        yield f"{LOSS_DAYS} days", loss_text(site["drivers"])
    if chargers := site["chargers"]:
        offline = [each["id"] for each in chargers if not each["is_online"]]
        online = f"{len(chargers) - len(offline)} of {len(chargers)} online"
        yield "Chargers", f"{online}; offline: {some(offline)}" if offline else online
        if troubled := [each["id"] for each in chargers if each["faults"] or each["ignores_limits"]]:
            yield "Trouble", some(troubled)
        for quirk in dict.fromkeys(quirk for each in chargers for quirk in each["quirks"]):
            yield "Quirk", f"{quirk}: {some([each['id'] for each in chargers if quirk in each['quirks']])}"


def _run_lines(site: dict[str, Any], own: "Site") -> Iterator[tuple[str, str]]:
    from evagg_cli.lines import bid_line, eastern, plan_line

    if site["is_paused"]:
        yield "Paused", f"its cars charge {own.parts.when_paused}, until `evagg resume`"
    if kwh := site["against_meter"]:
        against = f"{kwh['meter_kwh']:,.1f} kWh against the model's {kwh['model_kwh']:,.1f}"
        yield "Meter", f"{against}, over {kwh['hours']} hour(s)"
    yield "Last run", eastern(site["last_run_at"])
    yield "Plan", plan_line(site["plan"], own) if site["plan"] else "-"
    yield "Last bid", bid_line(site["last_bid"], own) if site["last_bid"] else "-"
    if own.regulation:
        score = site["rolling_score"]
        yield "Score", "-" if score is None else f"{score:.1%} over {site['scored_hours']} hour(s)"
    yield "Hours", f"{site['unsettled_hours']} unsettled, {site['provisional_hours']} provisional"
