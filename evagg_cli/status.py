"""`evagg status`."""

import json
import sys
from datetime import UTC, datetime
from enum import StrEnum
from typing import Annotated, Any

import typer

from evagg_cli import options
from evagg_core import InputError


class Format(StrEnum):
    """How the status is printed."""

    TEXT = "text"
    JSON = "json"
    PROMETHEUS = "prometheus"


def status(
    output_format: Annotated[Format, typer.Option("--format", help="How to print it.")] = Format.TEXT,
    as_json: options.AsJson = False,
) -> None:
    """Show the data's age, the plan, the last bid and the books. Exits 1 when a person is needed."""
    from evagg_core.live.metrics import metrics_text
    from evagg_core.live.status import read_status
    from evagg_core.settings import load_settings
    from evagg_core.store import Store

    if as_json and output_format is Format.PROMETHEUS:
        raise InputError("--json and --format prometheus ask for two formats. Give one of them.")
    settings = load_settings()
    state = read_status(Store(settings.store), settings, datetime.now(UTC))
    if as_json or output_format is Format.JSON:
        print(json.dumps(state, indent=2))
    elif output_format is Format.PROMETHEUS:
        sys.stdout.buffer.write(metrics_text(state))
    else:
        _print(state)
    raise typer.Exit(int(state["needs_attention"]))


def _print(state: dict[str, Any]) -> None:
    from evagg_cli.lines import bid_line, eastern, plan_line
    from evagg_cli.tables import print_table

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
    for site in state["sites"]:
        score = site["rolling_score"]
        print(
            f"\n{site['site']} at {site['node']}"
            + ", in shadow mode on the modelled fleet" * site["is_shadow"]
        )
        if site["is_paused"]:
            print("  Paused:    it offers nothing until `evagg resume`")
        if site["waiting_edits"]:
            print(f"  Edited:    {', '.join(site['waiting_edits'])}, from the next plan")
        if kwh := site["against_meter"]:
            print(
                f"  Meter:     {kwh['meter_kwh']:,.1f} kWh against the model's {kwh['model_kwh']:,.1f}, "
                f"over {kwh['hours']} hour(s)"
            )
        print(f"  Last run:  {eastern(site['last_run_at'])}")
        print(f"  Plan:      {plan_line(site['plan']) if site['plan'] else '-'}")
        print(f"  Last bid:  {bid_line(site['last_bid']) if site['last_bid'] else '-'}")
        print(f"  Hours:     {site['unsettled_hours']} unsettled, {site['provisional_hours']} provisional")
        print(
            "  Score:     " + ("-" if score is None else f"{score:.1%} over {site['scored_hours']} hour(s)")
        )
        if chargers := site["chargers"]:
            print(f"  Chargers:  {_chargers_line(chargers)}")
    print("\nA person is needed:" if state["problems"] else "\nAll is well.")
    for each in state["problems"]:
        since = f", since {eastern(each['started_at'])}" if each["started_at"] else ""
        where = f" at {each['site']}" if each["site"] else ""
        print(f"  {each['problem']}{where}: {each['text']} ({each['severity']}{since})")


def _chargers_line(chargers: list[dict[str, Any]]) -> str:
    offline = [each["id"] for each in chargers if not each["is_online"]]
    line = f"{len(chargers) - len(offline)} of {len(chargers)} online"
    return line + f"; offline: {', '.join(offline[:10])}{', ...' * (len(offline) > 10)}" * bool(offline)
