"""The status at a glance, for the terminal and for Prefect: a row for each site, and what needs a person."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from evagg_core.clock import EASTERN, HOUR, eastern_text
from evagg_core.live.edits import Edit
from evagg_core.settings import Site
from evagg_core.text import dollars, offer_text, some

HEADINGS = ["Site", "State", "Today", "Next bid", "Gain yesterday", "Short stays"]
State = dict[str, Any]  # as `read_status` returns it, or one of its sites


def site_rows(status: State, sites: Sequence[Site]) -> list[list[str]]:
    """Return the cells under `HEADINGS`, with the worst site first."""
    settings, now, ranked = {site.name: site for site in sites}, datetime.fromisoformat(status["time"]), []
    for site in status["sites"]:
        problems = [each for each in status["problems"] if each["site"] == site["site"]]
        own, day = settings[site["site"]], site["yesterday"] or {}
        gain = "-" if day.get("value_usd") is None else dollars(day["value_usd"])
        short = "-" if day.get("stays") is None else f"{day['short_stays']} of {day['stays']}"
        critical = sum(each["severity"] == "critical" for each in problems)
        badness = critical, len(problems), site["is_paused"], day.get("short_stays") or 0
        cells = [own.name, _state(site, problems), _today(site["today"], own), _next_bid(site, own, now)]
        ranked.append((badness, [*cells, gain, short]))
    return [row for _, row in sorted(ranked, key=lambda pair: pair[0], reverse=True)]


def edit_lines(edits: Sequence[tuple[str, Edit]]) -> Iterator[str]:
    """Yield a line for each distinct edit, with the sites at which it waits."""
    for edit in dict.fromkeys(edit for _, edit in edits):
        yield f"The next plan changes {edit}, at {some([site for site, own in edits if own == edit])}."


def closing_lines(status: State) -> Iterator[str]:
    """Yield the waiting edits, then the verdict, then a line for each problem, however many sites have it."""
    yield from edit_lines(
        [(site["site"], Edit(**each)) for site in status["sites"] for each in site["edits"]]
    )
    yield "A person is needed:" if status["problems"] else "All is well."
    groups: dict[tuple[str, str], list[State]] = {}
    for each in status["problems"]:
        groups.setdefault((each["problem"], each["text"]), []).append(each)
    for (name, text), same in groups.items():
        names = [each["site"] for each in same if each["site"]]
        starts = [datetime.fromisoformat(each["started_at"]) for each in same if each["started_at"]]
        where = f" at {some(names)}" if names else ""
        since = f", since {eastern_text(min(starts))}" if starts else ""
        yield f"  {name}{where}: {text} ({same[0]['severity']}{since})"


def _state(site: State, problems: list[State]) -> str:
    words = []
    if problems:
        more = f" +{len(problems) - 1}" if len(problems) > 1 else ""
        words.append(f"{problems[0]['severity']}: {problems[0]['problem']}{more}")
    if site["is_paused"]:
        words.append("paused")
    return ", ".join(words) or ("no car reported" if site["is_shadow"] else "well")


def _today(plan: State | None, site: Site) -> str:
    if plan is None:
        return "no plan"
    return (
        f"runs, for {dollars(plan['expected_profit_usd'], 0)}" if plan["is_active"] else site.parts.when_idle
    )


def _next_bid(state: State, site: Site, now: datetime) -> str:
    """Show the latest bid until its hour ends, and after that the hour that is to be bid next."""
    bid, due = state["last_bid"], state["next_bid_hour_utc"]
    if bid is None or (hour := datetime.fromisoformat(bid["hour_utc"])) + HOUR <= now:
        return f"{datetime.fromisoformat(due).astimezone(EASTERN):%a %H:%M}, to come" if due else "-"
    if bid["status"] == "not_bid":
        what = "missed"
    elif offer_text(bid):
        what = f"offers {offer_text(bid)}"
    elif bid["site_limit_kw"] is not None:
        what = f"{site.parts.limit_name} {bid['site_limit_kw']:,.1f} kW"
    else:
        what = (
            "no offer"
            if site.regulation
            else f"draws {1000 * (bid['charge_mw'] - bid['discharge_mw']):,.1f} kW"
        )
    return f"{hour.astimezone(EASTERN):%a %H:%M}, {what}"
