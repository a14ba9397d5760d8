"""`evagg status`."""

import json
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from enum import StrEnum
from typing import Annotated, Any

import typer

from evagg_cli import options
from evagg_core import InputError


class StatusFormat(StrEnum):
    """How the status is printed."""

    TEXT = "text"
    JSON = "json"
    PROMETHEUS = "prometheus"


def status(
    output_format: Annotated[
        StatusFormat, typer.Option("--format", help="How to print it.")
    ] = StatusFormat.TEXT,
    as_json: options.AsJson = False,
) -> None:
    """Show the cars, the bill, the data's age, the plan and the last bid. Exits 1 when a person is needed."""
    from evagg_core.live.health.metrics import metrics_text
    from evagg_core.live.health.status import read_status
    from evagg_core.settings.last_good import live_settings
    from evagg_core.store import Store

    if as_json and output_format is StatusFormat.PROMETHEUS:
        raise InputError("--json and --format prometheus ask for two formats. Give one of them.")
    settings = live_settings()
    state = read_status(Store(settings.store), settings, datetime.now(UTC))
    if as_json or output_format is StatusFormat.JSON:
        print(json.dumps(state, indent=2))
    elif output_format is StatusFormat.PROMETHEUS:
        sys.stdout.buffer.write(metrics_text(state))
    else:
        _print(state, needs_prices=bool(settings.nodes))
    raise typer.Exit(int(state["needs_attention"]))


def _print(state: dict[str, Any], needs_prices: bool) -> None:
    from evagg_cli.lines import eastern
    from evagg_cli.tables import print_table

    if needs_prices:
        rows = [
            (
                f"{held['series']} {held['node']}".strip(),
                eastern(held["latest_hour_utc"]),
                eastern(held["latest_verified_hour_utc"]),
                eastern(held["gaps"][-1]["from_utc"] if held["gaps"] else None),
                str(held["missing_hours"]),
                "-" if held["age_hours"] is None else f"{held['age_hours']:.1f}",
            )
            for held in state["series"]
        ]
        print_table(["Series", "Newest", "Verified", "Last gap", "Gaps (h)", "Age (h)"], rows, text_columns=4)
        print()
    for site in state["sites"]:
        shadow = ", with no car reported in the last week" if site["is_shadow"] else ""
        node = f" at {site['node']}" if needs_prices else ""
        print(f"{site['site']}{node}{shadow}")
        for label, text in (*_lot_lines(site), *_run_lines(site)):
            print(f"  {label + ':':<11}{text}")
        print()
    print("A person is needed:" if state["problems"] else "All is well.")
    for each in state["problems"]:
        since = f", since {eastern(each['started_at'])}" if each["started_at"] else ""
        where = f" at {each['site']}" if each["site"] else ""
        print(f"  {each['problem']}{where}: {each['text']} ({each['severity']}{since})")


def _lot_lines(site: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from evagg_core.books.losses import loss_text
    from evagg_core.live.health.chargers import some
    from evagg_core.live.health.status import LOSS_DAYS
    from evagg_core.text import dollars

    if lot := site["lot"]:
        counts = f"{lot['cars_charging']} charging, {lot['cars_waiting']} waiting"
        yield "Cars", f"{lot['cars']} plugged in: {counts}"
        power = "not known" if lot["power_kw"] is None else f"{lot['power_kw']:,.1f} kW"
        budget = "no budget" if lot["budget_kw"] is None else f"a budget of {lot['budget_kw']:,.1f} kW"
        yield "Power", f"{power} now, with {budget}"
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


def _run_lines(site: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from evagg_cli.lines import bid_line, eastern, plan_line

    if site["is_paused"]:
        yield "Paused", "it offers nothing until `evagg resume`"
    if site["waiting_edits"]:
        yield "Edited", f"{', '.join(site['waiting_edits'])}, from the next plan"
    if kwh := site["against_meter"]:
        against = f"{kwh['meter_kwh']:,.1f} kWh against the model's {kwh['model_kwh']:,.1f}"
        yield "Meter", f"{against}, over {kwh['hours']} hour(s)"
    yield "Last run", eastern(site["last_run_at"])
    if site["offers_regulation"]:
        score = site["rolling_score"]
        yield "Plan", plan_line(site["plan"]) if site["plan"] else "-"
        yield "Last bid", bid_line(site["last_bid"]) if site["last_bid"] else "-"
        yield "Score", "-" if score is None else f"{score:.1%} over {site['scored_hours']} hour(s)"
    elif (bid := site["last_bid"]) and bid["site_limit_kw"] is not None:
        yield "Budget", f"{bid['site_limit_kw']:,.1f} kW for {eastern(bid['hour_utc'])}"
    yield "Hours", f"{site['unsettled_hours']} unsettled, {site['provisional_hours']} provisional"
