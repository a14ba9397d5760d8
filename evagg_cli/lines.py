"""Plans, bids and settlements in words."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby
from typing import Any

from evagg_core.clock import eastern_text
from evagg_core.live.health.status import latest_bill
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.text import dollars, offer_text
from evagg_core.value.columns import TOTALS

_CREDITS = [item.name for total in TOTALS if not total.is_cost for item in total.items if item.is_summed]


def eastern(utc_text: str | None) -> str:
    return eastern_text(datetime.fromisoformat(utc_text)) if utc_text else "-"


def plan_line(plan: dict[str, Any], site: Site) -> str:
    notes = f" Notes: {plan['notes']}." if plan["notes"] else ""
    if not (plan["is_active"] or site.regulation):
        return f"{plan['operating_day']} {site.parts.when_idle}.{notes}"
    verdict = (
        "runs, at an incentive of" if plan["is_active"] else f"{site.parts.when_idle}; its best incentive was"
    )
    return (
        f"{plan['operating_day']} {verdict} {dollars(plan['incentive_usd'])}, for an expected profit of "
        f"{dollars(plan['expected_profit_usd'])}.{_age(plan)}{notes}"
    )


def bid_line(bid: dict[str, Any], site: Site) -> str:
    hour = eastern(bid["hour_utc"])
    if bid["status"] == "not_bid":
        return f"{hour} was not bid: {bid['reason']}."
    if not site.regulation:
        return f"for {hour}, {_draw(bid, site)}."
    energy = f"sell {bid['discharge_mw']:.3f}" if bid["discharge_mw"] else f"buy {bid['charge_mw']:.3f}"
    if bid["site_limit_kw"] is not None:
        energy += f" MW, within {bid['site_limit_kw']:,.1f} kW,"
    else:
        energy += " MW"
    if bid["status"] == "charge_only":
        return f"for {hour}, {energy} and offer no regulation: {bid['reason'].rstrip('.')}."
    return f"for {hour}, {energy} and offer {offer_text(bid) or '0.000 MW'} of regulation.{_age(bid)}"


def settlement_lines(store: Store, settlements: Sequence[dict[str, Any]]) -> Iterator[str]:
    for site, group in groupby(settlements, lambda row: row["site"]):
        rows = list(group)
        statuses = ", ".join(f"{count} {name}" for name, count in Counter(r["status"] for r in rows).items())
        credit_usd = sum(row[name] for row in rows for name in _CREDITS)
        bill = latest_bill(store, site)
        money = [f"credit {dollars(credit_usd)}"] if credit_usd or not bill else []
        if bill:
            money.append(f"the bill for {bill['month']} is {dollars(bill['bill_usd'])} so far")
        yield f"{site}: settled or revised {len(rows)} hour(s), {statuses}; {'; '.join(money)}."


def _draw(bid: dict[str, Any], site: Site) -> str:
    text = f"the cars are to draw {1000 * (bid['charge_mw'] - bid['discharge_mw']):z,.1f} kW"
    if bid["site_limit_kw"] is not None:
        text += f", within a {site.parts.limit_name} of {bid['site_limit_kw']:,.1f} kW"
    return f"{text}: {bid['reason'].rstrip('.')}" if bid["reason"] else text


def _age(row: dict[str, Any]) -> str:
    age_hours = row["price_age_hours"]
    return f" The newest prices were {age_hours:.0f} hours old." if age_hours and age_hours >= 2 else ""
