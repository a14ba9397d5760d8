"""Plans, bids and settlements in words."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby
from typing import Any

from evagg_core.clock import eastern_text
from evagg_core.text import dollars
from evagg_core.value.columns import TOTALS

_CREDITS = [item.name for total in TOTALS if not total.is_cost for item in total.items if item.is_summed]


def eastern(utc_text: str | None) -> str:
    return eastern_text(datetime.fromisoformat(utc_text)) if utc_text else "-"


def plan_line(plan: dict[str, Any]) -> str:
    verdict = "runs, at an incentive of" if plan["is_active"] else "does not run; its best incentive was"
    return (
        f"{plan['operating_day']} {verdict} {dollars(plan['incentive_usd'])}, for an expected profit of "
        f"{dollars(plan['expected_profit_usd'])}.{_age(plan)}"
        + (f" Notes: {plan['notes']}." if plan["notes"] else "")
    )


def bid_line(bid: dict[str, Any]) -> str:
    hour = eastern(bid["hour_utc"])
    if bid["status"] == "not_bid":
        return f"{hour} was not bid: {bid['reason']}."
    energy = f"sell {bid['discharge_mw']:.3f}" if bid["discharge_mw"] else f"buy {bid['charge_mw']:.3f}"
    if bid["site_limit_kw"] is not None:
        energy += f" MW, within {bid['site_limit_kw']:,.1f} kW,"
    else:
        energy += " MW"
    if bid["status"] == "charge_only":
        return f"for {hour}, {energy} and offer no regulation: {bid['reason'].rstrip('.')}."
    return f"for {hour}, {energy} and offer {bid['regulation_mw']:.3f} MW of regulation.{_age(bid)}"


def settlement_lines(settlements: Sequence[dict[str, Any]]) -> Iterator[str]:
    for site, group in groupby(settlements, lambda row: row["site"]):
        rows = list(group)
        statuses = ", ".join(f"{count} {name}" for name, count in Counter(r["status"] for r in rows).items())
        credit_usd = sum(row[name] for row in rows for name in _CREDITS)
        yield f"{site}: settled or revised {len(rows)} hour(s), {statuses}; credit {dollars(credit_usd)}."


def _age(row: dict[str, Any]) -> str:
    age_hours = row["price_age_hours"]
    return f" The newest prices were {age_hours:.0f} hours old." if age_hours and age_hours >= 2 else ""
