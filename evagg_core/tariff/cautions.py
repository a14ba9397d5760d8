"""Why a bill worked out here may differ from the utility's."""

from collections.abc import Iterator
from datetime import date
from math import inf

import pandas as pd

from evagg_core.clock import bill_month
from evagg_core.files.load import Load
from evagg_core.tariff.tariff import Tariff

_LEAST_SUPPLY_USD_KWH = 0.02  # below what wholesale energy alone costs over a year
_MOST_USD_KW_DAY = 3  # which makes $90 a month
_ADD_SUPPLY = "Add your supplier's price to each energy tier's adj."
_GAPS = {
    "delivery only": f"The rate is for delivery only, so the bill lacks the energy's supply. {_ADD_SUPPLY}",
    "supply only": "The rate is for supply only, so the bill lacks delivery. "
    "Add your utility's charges to it.",
    "may be delivery only": f"Energy is under ${_LEAST_SUPPLY_USD_KWH}/kWh, so the rate may be for "
    f"delivery only. {_ADD_SUPPLY}",
}


def rate_cautions(tariff: Tariff, today: date) -> Iterator[str]:
    yield from tariff.notes
    if tariff.last_day and tariff.last_day < today:
        yield f"The rate expired on {tariff.last_day}. For today's prices, download the one that replaced it."
    daily_usd_kw = [tier.price_usd for charge in tariff.demand if charge.is_per_day for tier in charge.tiers]
    if (dearest_usd_kw := max(daily_usd_kw, default=0)) > _MOST_USD_KW_DAY:
        yield (
            f"Demand costs ${dearest_usd_kw:g} a kW each day, which looks like a slip for each month. "
            'If it is, take "daily" out of the rate\'s flatdemandunit or demandrateunit.'
        )
    if gap := rate_gap(tariff):
        yield _GAPS[gap]


def rate_gap(tariff: Tariff, buys_supply: bool = False) -> str | None:
    """Return a few words for a rate that leaves out part of a real bill. `buys_supply` makes that good."""
    dearest_usd_kwh = max((tier.price_usd for period in tariff.energy for tier in period.tiers), default=inf)
    if tariff.service.lower() == "energy":
        return "supply only"
    if buys_supply:
        return None
    if tariff.service.lower() == "delivery":
        return "delivery only"
    if dearest_usd_kwh + max(tariff.fuel_usd_kwh) < _LEAST_SUPPLY_USD_KWH:
        return "may be delivery only"
    return None


def eligibility_cautions(tariff: Tariff, peak_kw: float) -> Iterator[str]:
    """Yield a warning if a load whose highest demand is `peak_kw` may not be allowed the rate."""
    least_kw, most_kw = tariff.eligibility.least_kw, tariff.eligibility.most_kw
    if peak_kw < least_kw or 0 < most_kw < peak_kw:
        limit = f"of at least {least_kw:g}" if peak_kw < least_kw else f"up to {most_kw:g}"
        yield (
            f"The rate is for loads {limit} kW, and this one peaks at {peak_kw:,.1f} kW. "
            "Ask the utility which rate would apply."
        )


def bill_cautions(tariff: Tariff, load: Load) -> Iterator[str]:
    """Yield why this load's bills, worked out with no earlier peaks, may differ from the real ones."""
    starts = load.power_kw.dropna().index.tz_convert(tariff.zone)
    first, end = starts[0], starts[-1] + load.step
    last = end - pd.Timedelta(seconds=1)
    opens = f"{tariff.start_day:02} 0000"
    first_month, last_month = (bill_month(moment.date(), tariff.start_day) for moment in (first, last))
    parts = [month for month, edge in ((first_month, first), (last_month, end)) if f"{edge:%d %H%M}" != opens]
    if parts:
        yield (
            f"The load covers only part of {' and '.join(dict.fromkeys(parts))}. "
            "Monthly fixed, minimum and demand charges are not prorated."
        )
    if tariff.first_day and first.date() < tariff.first_day:
        yield f"The load begins before the rate did, on {tariff.first_day}."
    if load.step > tariff.window and (tariff.demand or tariff.has_blocks):
        yield (
            f"Demand is billed over {tariff.window_minutes} minutes, and the load's readings are longer. "
            "The real peaks may be higher."
        )
    if tariff.ratchet:
        yield f"The rate's ratchet sees no peak before {first_month}, so the first bills may be too low."
    if tariff.minimum.usd_year:
        yield "The yearly minimum charge is priced in December, if the load has all 12 months of the year."
    if (load.power_kw < 0).any():
        if not any(period.sell_usd_kwh for period in tariff.energy):
            yield "The load exports, and the rate has no sell price, so exports earn nothing."
        if tariff.export_rules:
            yield f"Not priced: the rate's rules for exports ({tariff.export_rules})."
