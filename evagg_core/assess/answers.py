"""An assessment in plain words, for the terminal and the page alike."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from evagg_core.assess.assessment import judged_months
from evagg_core.backtest.assumed import assumption_texts, range_text
from evagg_core.books.losses import LOSS_MEANINGS, loss_text
from evagg_core.text import dollars

Found = Mapping[str, Any]


def answers(found: Found) -> dict[str, list[str]]:
    """Return each of an owner's questions, with the sentences that answer it."""
    return {
        "What would I save?": list(_savings(found)),
        "What would it cost my drivers?": [loss_text(found), LOSS_MEANINGS],
        "What is the least service that carries my cars?": list(_service(found)),
        "What was assumed?": list(_assumed(found)),
    }


def _savings(found: Found) -> Iterator[str]:
    drivers = "" if found["growth"] == 1 else f" with {found['growth']:g} times the drivers"
    for rate in found["rates"]:
        months = judged_months(rate)
        is_part, savings_usd = months[0]["is_part"], [month["saving_usd"] for month in months]
        total = np.sum if is_part else np.mean
        saving_usd, bill_usd, plain_usd, energy_kwh = (
            total([month[name] for month in months])
            for name in ("saving_usd", "bill_usd", "plain_bill_usd", "energy_kwh")
        )
        gap = f" ({rate['rate_gap']})" if rate["rate_gap"] else ""
        yield (
            f"On {rate['tariff']}{gap}{drivers}, you would {'lose' if round(saving_usd) < 0 else 'save'} "
            f"{dollars(abs(saving_usd), 0)} {'in these days' if is_part else 'a month'}: the bill for "
            f"{energy_kwh:,.0f} kWh is {dollars(bill_usd, 0)} with evagg, "
            f"and {dollars(plain_usd, 0)} without."
        )
        if len(months) > 1 and not is_part:
            least, most = dollars(min(savings_usd), 0), dollars(max(savings_usd), 0)
            yield f"That is the mean of {len(months)} whole months, which saved from {least} to {most}."
        if "saving_range_usd" in rate:
            range_usd = total([month["saving_range_usd"] for month in months], axis=0)
            yield f"The cars' power had to be assumed, so count on {range_text(range_usd)}."
    if len(found["rates"]) > 1:
        yield f"Choose a rate by its bill, not by its saving. The other answers are for {found['tariff']}."
    if all(month["is_part"] for month in found["months"]):
        yield "These days hold no whole month, and a part month pays its demand charges in full."


def _service(found: Found) -> Iterator[str]:
    share, least_kw = f"{100 * (1 - found['service_level']):.3g}%", found["least_limit_kw"]
    with_evagg = f"{least_kw:,.1f} kW" if least_kw else "none was found"
    yield f"With evagg, {with_evagg}; without evagg, {found['plain_limit_kw']:,.1f} kW."
    if lost := found["at_least_limit"]:
        yield (
            f"Under evagg's limit, {lost['short_stays']:,} stays end short and {lost['limited_stays']:,} "
            f"limited, which is within {share} of all. Under a limit 10% lower, it is over {share}."
        )
    else:
        yield f"Over {share} of stays ended short or limited under each limit that was tried."
    if found["limiting_circuit"]:
        cuts = [
            f"{own['name']} ({own['limit_kw']:g} kW) would limit {own['limited_stays']:,} stays"
            for own in found["circuits"]
            if own["limited_stays"]
        ]
        yield f"The lot is limited by {found['limiting_circuit']}. On its own, {'; '.join(cuts)}."
    elif found["circuits"]:
        yield "None of the lot's circuits would limit a stay on its own."
    elif not lost:
        yield (
            "That is for the cars that evagg holds back to cut the bill. If it only shared the limit among "
            f"them, about {found['sharing_limit_kw']:,.0f} kW would do."
        )
    yield (
        "Without evagg, it is the most that the cars would draw in five minutes. Neither counts a "
        "building, and an electrician must size the wiring and its breakers."
    )


def _assumed(found: Found) -> Iterator[str]:
    yield f"The stays from {found['first_day']} to {found['last_day']} stand for those to come."
    if found["growth"] != 1:
        yield "The drivers are drawn from the log's own, and each finds a free charger."
    yield "Without evagg, each car charges at full power from the moment that it plugs in."
    if not found["has_building"]:
        yield "The chargers have a meter of their own. If a building shares it, add --set building_load=FILE."
    yield from assumption_texts(found)
    for rate in found["rates"]:
        for text in rate["warnings"]:
            if not all(text in other["warnings"] for other in found["rates"]):
                yield f"On {rate['tariff']}: {text}"
            elif rate is found["rates"][0]:
                yield text
