"""A plan's or a bid's reasons, in plain lines. A row lacks the columns in which it has no value."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from evagg_core.bidding.model import constraints
from evagg_core.books.losses import loss_text
from evagg_core.clock import DAY_HOURS, EASTERN, HOUR, eastern_text, local_time
from evagg_core.market.products import DIRECTIONS
from evagg_core.settings.parts import Parts
from evagg_core.text import dollars, offer_text

Row = dict[str, Any]

_MEANINGS = {each.name: each.meaning for each in constraints(products=2)}
_CAUSES = {
    "cars": "the cars",
    "import_limit": "the import limit",
    "circuits": "the circuits",
    "export_limit": "the export limit",
    "demand_charge": "the demand charge",
}
_RULES = {
    "peak": "Held by the demand charge: above {kw}, the cars would raise the peak that the month is expected "
    "to pay for.",
    "new_peak": "Held by the demand charge, at a new peak: {kw} would add nothing to the month's, but the "
    "cars need more, or more pays for itself.",
    "cheaper_later": "Held by prices: charging waits for an hour in which energy costs less.",
    "later_offers": "Held by prices: charging waits for later hours, in which it can carry an offer.",
    "base_point": "The budget is the offer's base point, with room for the offer above it.",
    "plain_peak": "With no import_limit_kw set, the cars stay within {kw}, the most that plain charging has "
    "lately needed.",
    "circuit": "Held by the circuit {cause}: its cars could draw more than its {kw}.",
    "no_budget": "No demand charge or limit applies, so the cars charge freely.",
    "unpaid": "More regulation would not pay for what it costs in energy, peaks, score or later offers.",
    "offer_step": "The offer is rounded down from {kw} to PJM's step.",
    "up_offer_step": "The up offer is rounded down from {kw} to PJM's step.",
    "down_offer_step": "The down offer is rounded down from {kw} to PJM's step.",
    "pool_share": "The site could offer {kw}, and gave up some when the pool's sum was rounded or fixed.",
}
_VERDICTS = {
    "day_off": "It is not a working day.",
    "no_fleet": "The site has no fleet, and too few reported days to expect any car.",
    "forced": "Its incentive was fixed by incentive_usd, the policy or a notice, so no loss would stop it.",
    "risk": "That is a gain on average, but not once risk_aversion has weighed the worst prices.",
}
_YIELDED = {
    "margin": "The margins could not be kept for the rest of the day.",
    "departure_energy": "Not every car can get all that its driver wants in time.",
}
_UNITS = {
    "energy_usd_mwh": "/MWh",
    "regulation_usd_mw": "/MW",
    "up_usd_mw": "/MW of it up",
    "down_usd_mw": "/MW of it down",
    "throughput_usd_mwh": "/MWh fed back",
    "demand_usd_kw": "/kW of new peak",
}
_NO_REASONS = "No further reasons were stored with it."


def plan_lines(plan: Row, totals: Row, parts: Parts) -> Iterator[str]:
    why, profit_usd = plan.get("explanation", {}), plan["expected_profit_usd"]
    rewards_usd, verdict = plan["expected_rewards_usd"], why.get("verdict", "")
    yield f"{plan['operating_day']} {'runs' if plan['is_active'] else parts.when_idle}."
    if why.get("is_always_managed") and parts.settings.regulation:
        yield "Charging is managed either way. Running a day adds only offers, rewards and the incentive."
    has_stake = parts.settings.regulation or plan["is_active"] or profit_usd or rewards_usd
    if has_stake and verdict not in ("day_off", "no_fleet"):
        yield (
            f"Running it at an incentive of {dollars(plan['incentive_usd'])} was expected to bring "
            f"{dollars(profit_usd + rewards_usd)}, {'short of' if profit_usd < 0 else 'against'} "
            f"{dollars(rewards_usd)} in rewards: a profit of {dollars(profit_usd)}."
        )
    yield _VERDICTS.get(verdict, "")
    yield from (
        _expectations(why, "Mean prices expected", "the day, if run" if has_stake else "the day")
        if why
        else [_NO_REASONS]
    )
    held: dict[str, set[int]] = {}
    for each in why.get("bounds", ()):
        held.setdefault(_CAUSES[each["cause"]], set()).update(each["hours"])
    if causes := [f"by {cause} in {len(hours)} hour(s)" for cause, hours in held.items()]:
        yield f"Its schedule is held {', and '.join(causes)}."
    yield _peak_hours(plan)
    if plan["notes"]:
        yield f"Notes: {plan['notes']}."
    if totals:
        amounts = {
            "a profit of {}": totals["profit_usd"] if plan["is_active"] else None,
            "a gain over plain charging of {}": totals.get("value_usd") or None,
            "running it would have made {}": totals.get("what_if_profit_usd"),
            "perfect foresight would have made {}": totals.get("hindsight_profit_usd"),
        }
        said = [text.format(dollars(usd)) for text, usd in amounts.items() if usd is not None]
        yield f"Outcome ({totals['status']}): {'; '.join(said) or 'nothing gained or lost'}."
    if totals.get("stays"):
        yield loss_text(totals)


def bid_lines(hour_utc: datetime, bid: Row, plan: Row, settled: Row, parts: Parts) -> Iterator[str]:
    when, why = eastern_text(hour_utc), bid.get("explanation", {})
    if not bid and not plan["is_active"]:
        yield f"{when} has no bid."
        yield from plan_lines(plan, {}, parts)
    elif not bid:
        yield f"{when} has no bid: it is outside the operating hours, or no run has reached it yet."
    elif bid["status"] == "not_bid":
        yield f"{when} was not bid: {bid['reason']}."
    else:
        said = _amounts(bid["charge_mw"] - bid["discharge_mw"], offer_text(bid), parts)
        if "site_limit_kw" in bid:
            most = "The cars may draw" if parts.settings.regulation else f"The {parts.limit_name} is"
            said += f". {most} {bid['site_limit_kw']:,.1f} kW"
        yield f"{when}: {said}."
        if bid["is_what_if"]:
            yield "The day does not run, so this bid is only for comparison."
        if bid["reason"]:
            yield f"It offers nothing: {bid['reason'].rstrip('.')}."
        yield from _bounds(why.get("bounds", []))
        yield _YIELDED.get(bid["yielded"], "")
        yield _peak_hours(bid)
        yield from _expectations(why, "Prices expected", "the hour") if why else [_NO_REASONS]
    if bid and (hourly := plan.get("explanation", {}).get("hourly")):
        at = min((hour_utc - local_time(plan["operating_day"])) // HOUR, DAY_HOURS - 1)
        own = {name: values[at] for name, values in hourly.items()}
        # A plan from before format 4 has only its two-way offer.
        offer = offer_text(
            dict.fromkeys(["regulation_up_mw", "regulation_down_mw"], own["regulation_mw"]) | own
        )
        pay = f" at {dollars(own['regulation_usd_mw'])}/MW" if offer else ""
        yield (
            f"{'Had the day run, the' if offer and not plan['is_active'] else 'The'} plan expected "
            f"{own['cars']:.0f} car(s), and to {_amounts(own['energy_mw'], offer, parts)}"
            f"{pay}{' for both' if ' up ' in offer else ''}."
        )
    if settled:
        yield _outcome(settled, bool(bid and offer_text(bid)))


def _amounts(energy_mw: float, offer: str, parts: Parts) -> str:
    if not parts.settings.regulation:
        return f"draw {1000 * energy_mw:z,.1f} kW"
    offer = f"{offer} of" if offer else "no"
    return f"{'sell' if energy_mw < 0 else 'buy'} {abs(energy_mw):.3f} MW and offer {offer} regulation"


def _bounds(bounds: list[Row]) -> Iterator[str]:
    for each in bounds:
        kw = "" if each["limit_kw"] is None else f"{each['limit_kw']:,.1f} kW"
        if rule := _RULES.get(each["rule"]):
            yield rule.format(kw=kw, cause=each["cause"])
        else:
            cause = _CAUSES[each["cause"]] + (f" ({kw})" if kw else "")
            yield f"Held by {cause}, so that {_MEANINGS[each['rule']]}."


def _expectations(why: Row, heading: str, what: str) -> Iterator[str]:
    prices = ", ".join(
        f"{name} {' and '.join(dollars(usd) + _UNITS[unit] for unit, usd in own.items())}"
        for name, own in why["prices"].items()
    )
    values = ", ".join(f"{name} {dollars(usd)}" for name, usd in why["values_usd"].items() if round(usd, 2))
    yield f"It counted on {why['cars']:.0f} car(s)." + (f" {heading}: {prices}." if prices else "")
    if values:
        yield f"Expected value of {what}: {values}."


def _peak_hours(row: Row) -> str:
    hours = [f"{datetime.fromisoformat(at).astimezone(EASTERN):%H:%M}" for at in row.get("peak_hours", ())]
    if not hours:
        return ""
    return (
        f"Energy is priced higher in the hour(s) from {', '.join(hours)} Eastern, which may be among PJM's "
        "five summer peak hours."
    )


def _outcome(hour: Row, has_offer: bool) -> str:
    said = [f"{'fed back' if hour['metered_mwh'] < 0 else 'drew'} {abs(hour['metered_mwh']):.3f} MWh"]
    if hour["energy_credit_usd"]:
        said[0] += f" at {dollars(hour['rt_lmp_usd_mwh'])}/MWh, for {dollars(hour['energy_credit_usd'])}"
    if ways := [way for way in DIRECTIONS if f"{way}_score" in hour]:
        for way in ways:
            mw, score, usd = hour[f"awarded_{way}_mw"], hour[f"{way}_score"], hour[f"{way}_credit_usd"]
            said.append(f"{mw:.3f} MW {way} scored {score:.0%}, for {dollars(usd)}")
    elif "score" in hour:
        credit_usd = hour["capability_credit_usd"] + hour["performance_credit_usd"]
        said.append(f"{hour['awarded_mw']:.3f} MW scored {hour['score']:.0%}, for {dollars(credit_usd)}")
    elif has_offer:
        said.append("none of the offer was awarded")
    return f"Outcome ({hour['status']}): the cars {'; '.join(said)}."
