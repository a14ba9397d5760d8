"""Read a URDB rate, as its API or its bulk download gives it, or as a person writes it."""

import json
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

from evagg_core.clock import EASTERN, zone_named
from evagg_core.errors import InputError
from evagg_core.files.text import encoding_of
from evagg_core.files.unpack import members
from evagg_core.tariff.calendar import SLOTS
from evagg_core.tariff.tariff import (
    Amount,
    DemandCharge,
    Eligibility,
    EnergyPeriod,
    Ratchet,
    Tariff,
    Tier,
)
from evagg_core.tariff.urdb_fields import Fields, printable

_KW_IN = {"kw": 1.0, "kva": 1.0, "hp": 0.7457}
_KVA_NOTE = "Demand in kVA is priced as kW. At a power factor below 1, the real bill is higher."
_TIER_FIELDS = ("rate", "adj", "max", "unit", "sell")
_NO_BOUND = 1e30  # URDB writes none as 0, or as more than this
_USUAL_WINDOW_MINUTES = 15
_USUAL_MONTHS_BACK = 11
# URDB names no zone. Of PJM's states, only Illinois is all on Central time.
_IN_ILLINOIS = re.compile(r"(?i:commonwealth edison|\bcomed\b|\billinois\b)|\bIL\b")
_COMED_EIA_ID = "4110"

_RawTier = dict[str, Any]


def read_tariff(path: Path) -> Tariff:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if repeated := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
            raise InputError(f"{path} gives {printable(repeated[0])} twice. Keep one.")
        return dict(pairs)

    contents = [member.content for member in members(path)]
    if len(contents) != 1:
        raise InputError(f"{path} holds {len(contents)} files. Unpack it, and name one rate.")
    try:
        text = contents[0].decode(encoding_of(contents[0]), "replace")
        return tariff_of(json.loads(text, object_pairs_hook=without_repeats), str(path))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not one rate in JSON ({error}). Correct it, or download the rate from URDB as JSON."
        ) from None


def tariff_of(document: Any, source: str = "The rate") -> Tariff:
    fields = Fields(_only_rate(document, source), source)
    energy = _periods(fields, "energyratestructure")
    unit = fields.text("demandunits", "kW")
    demand = [*_demand_charges(fields, unit, is_flat=True), *_demand_charges(fields, unit, is_flat=False)]
    if ratchet := _ratchet(fields):
        demand = [c.model_copy(update={"is_flat": True}) if _covers_whole_months(c) else c for c in demand]
    fixed = _amount(fields, "fixedchargefirstmeter", "fixedchargeunits", usd_month="fixedmonthlycharge")
    minimum = _amount(
        fields, "mincharge", "minchargeunits", usd_month="minmonthlycharge", usd_year="annualmincharge"
    )
    if not energy and not demand and fixed == minimum == Amount():
        raise InputError(
            f"{source} has no charge that evagg can price, such as energyratestructure. "
            "Download the rate from URDB with detail=full."
        )
    fuel = tuple(
        fields.number(value, "fueladjustmentsmonthly") for value in fields.monthly("fueladjustmentsmonthly")
    )
    if any(fuel):
        fields.notes.append(
            "fueladjustmentsmonthly is added to each kWh bought. Check that adj does not hold it too."
        )
    tariff = Tariff(
        name=fields.text("name"),
        zone=_zone(fields),
        energy=tuple(_energy_period(fields, tiers, where) for where, tiers in (energy or {"": [{}]}).items()),
        energy_schedule=_schedule(fields, "energy", len(energy)),
        fuel_usd_kwh=fuel,
        demand=tuple(demand),
        window_minutes=_window_minutes(fields),
        ratchet=ratchet,
        fixed=fixed,
        minimum=minimum,
        service=fields.text("servicetype"),
        export_rules=fields.text("dgrules", "Net Metering" if fields.take("usenetmetering") else ""),
        first_day=fields.day("startdate"),
        last_day=fields.day("enddate"),
        eligibility=Eligibility(fields.limit("peakkwcapacitymin"), fields.limit("peakkwcapacitymax")),
    )
    if tariff.ratchet and not all(charge.is_flat for charge in demand):
        fields.notes.append(
            "Not priced: a ratchet on time-of-use demand. It is applied to flat demand alone."
        )
    fields.name_the_rest()
    return tariff.model_copy(update={"notes": tuple(dict.fromkeys(fields.notes))})


def _only_rate(document: Any, source: str) -> dict[str, Any]:
    beside = {}
    if isinstance(document, dict) and "items" in document:
        beside = {key: value for key, value in document.items() if key != "items"}
        document = document["items"]
    rates = document if isinstance(document, list) else [document]
    if not all(isinstance(rate, dict) for rate in rates):
        raise InputError(f"{source} is JSON, but not a rate. Download the rate from URDB.")
    if len(rates) != 1:
        raise InputError(f"{source} holds {len(rates)} rates. Keep one, or download it alone by its label.")
    return rates[0] | beside


def _periods(fields: Fields, name: str) -> dict[str, list[_RawTier]]:
    """Return each period's tiers, under the words that name the period in a message."""
    periods = {}
    listed = fields.take(name, [])
    for number, tiers in enumerate(listed if isinstance(listed, list) else [None]):
        if isinstance(tiers, dict) and len(tiers) == 1 and next(iter(tiers)).lower().endswith("tiers"):
            [tiers] = tiers.values()
        if not isinstance(tiers, list) or not all(isinstance(tier, dict) for tier in tiers):
            raise fields.error(name, 'needs a list of periods, each a list of tiers, like [[{"rate": 0.1}]].')
        periods[f"{name}, period {number}"] = [
            {key.lower(): v for key, v in t.items()} for t in tiers or [{}]
        ]
    return periods


def _tiers(fields: Fields, listed: list[_RawTier], where: str, kw_in_unit: float | None) -> tuple[Tier, ...]:
    """Return a period's tiers. `kw_in_unit` is for demand; an energy tier names its own unit."""
    tiers: list[Tier] = []
    unit, block_kwh_kw, left = "kWh", None, list(listed)
    while left:
        raw = left.pop(0)
        if unknown := [key for key in raw if key not in _TIER_FIELDS]:
            raise fields.error(
                where, f"has {printable(unknown[0])!r}. A tier has only {', '.join(_TIER_FIELDS)}."
            )
        price_usd = sum(fields.number(raw.get(key), f"{where}: {key}") for key in ("rate", "adj"))
        up_to = fields.number(raw.get("max"), f"{where}: max", math.inf)
        if kw_in_unit:
            tiers.append(Tier(price_usd=price_usd / kw_in_unit, up_to=up_to * kw_in_unit))
        else:
            unit = printable(raw.get("unit") or unit)
            if not (match := re.fullmatch(r"kwh(?:/(kw|kva|hp))?( daily)?", unit.lower())):
                raise fields.error(where, f"has the unit {unit!r}. Use kWh, kWh daily or kWh/kW.")
            up_to /= _KW_IN[match[1] or "kw"]
            if match[1] == "kva":
                fields.notes.append(_KVA_NOTE)
            if match[1]:
                block_kwh_kw = None
                if not match[2] and _heads_a_block(raw, left):
                    block_kwh_kw = up_to if 0 < up_to < _NO_BOUND else None
                    continue
            tiers.append(
                Tier(
                    price_usd=price_usd,
                    up_to=up_to,
                    is_per_kw=bool(match[1]),
                    is_per_day=bool(match[2]),
                    block_kwh_kw=block_kwh_kw,
                )
            )
        if raw.get("rate", 0) in (None, ""):  # URDB leaves out a rate of 0, and never writes a blank
            raise fields.error(where, "has a blank rate. Write its price, or 0 if there is none.")
        if up_to < 0:
            raise fields.error(where, "has a negative max. Correct it.")
        if not 0 < up_to < _NO_BOUND and block_kwh_kw is None:
            break
    if left:
        fields.notes.append(f"Not priced: the tiers of {where} that follow one with no max.")
    bounded = tiers[:-1]
    if any(tier.block_kwh_kw for tier in bounded):
        fields.notes.append(f"The kWh tiers of {where} end with their kWh/kW block, if that comes first.")
    elif len({(tier.is_per_kw, tier.is_per_day) for tier in bounded}) > 1:
        fields.notes.append(
            f"The tiers of {where} mix units. Each max is counted from the month's first kWh."
        )
    elif (bounds := [tier.up_to or 0 for tier in bounded]) != sorted(set(bounds)):
        fields.notes.append(f"Not priced: a tier of {where} whose max is not above the one before.")
    return (*bounded, Tier(price_usd=tiers[-1].price_usd))


def _heads_a_block(raw: _RawTier, later: list[_RawTier]) -> bool:
    """Tell a kWh/kW tier that has no price of its own, but is divided into the kWh tiers that follow it."""
    return not raw.get("rate") and len(later) > 1 and str(later[0].get("unit")).lower() == "kwh"


def _energy_period(fields: Fields, listed: list[_RawTier], where: str) -> EnergyPeriod:
    sells = [fields.number(tier["sell"], f"{where}: sell") for tier in listed if tier.get("sell") is not None]
    if len(set(sells)) > 1:
        fields.notes.append(f"Not priced: the later sell prices of {where}. All exports earn the first.")
    return EnergyPeriod(tiers=_tiers(fields, listed, where, None), sell_usd_kwh=sells[0] if sells else 0)


def _demand_charges(fields: Fields, default_unit: str, is_flat: bool) -> list[DemandCharge]:
    kind = "flatdemand" if is_flat else "demandrate"
    periods, unit = _periods(fields, f"{kind}structure"), fields.text(f"{kind}unit", default_unit)
    if is_flat:
        schedule = 2 * _year(fields, "flatdemandmonths", len(periods), is_hourly=False)
    else:
        schedule = _schedule(fields, "demand", len(periods))
    charges = []
    for number, (where, listed) in enumerate(periods.items()):
        if not (match := re.fullmatch(r"(kw|kva|hp)( daily)?", unit.lower())):
            raise fields.error(f"{kind}unit", f"is {unit!r}. Use kW, kVA or hp, alone or followed by daily.")
        tiers = _tiers(fields, listed, where, _KW_IN[match[1]])
        slots = tuple(slot for slot in range(SLOTS) if schedule[slot] == number)
        if slots and any(tier.price_usd for tier in tiers):
            if match[1] == "kva":
                fields.notes.append(_KVA_NOTE)
            name = f"{'flat' if is_flat else 'time-of-use'} demand {number}"
            charges.append(
                DemandCharge(name=name, tiers=tiers, slots=slots, is_flat=is_flat, is_per_day=bool(match[2]))
            )
    return charges


def _covers_whole_months(charge: DemandCharge) -> bool:
    """Tell a flat charge that is written as a time-of-use period of all hours, as many rates have it."""
    months = {slot // 24 % 12 for slot in charge.slots}
    return len(charge.slots) == len(months) * SLOTS // 12


def _schedule(fields: Fields, kind: str, periods: int) -> tuple[int, ...]:
    weekdays, weekends = (_year(fields, f"{kind}{days}schedule", periods) for days in ("weekday", "weekend"))
    return weekdays + weekends


def _year(fields: Fields, name: str, periods: int, is_hourly: bool = True) -> tuple[int, ...]:
    """Return each month's periods by hour. One day may stand for the year, and one number for a day."""
    months = fields.take(name)
    if not periods or (months is None and periods == 1):
        return (0,) * (SLOTS // 2)
    if not isinstance(months, list) or (is_hourly and len(months) == 24):
        months = [months] * 12
    days = [day if isinstance(day, list) and is_hourly else [day] * 24 for day in months]
    if len(days) != 12 or any(len(day) != 24 or None in day for day in days):
        shape = "12 months of 24 period numbers, or 24 for every month" if is_hourly else "12 period numbers"
        raise fields.error(name, f"needs {shape}.")
    numbers = [fields.number(value, name) for day in days for value in day]
    if unknown := [number for number in numbers if number not in range(periods)]:
        raise fields.error(name, f"names period {unknown[0]:g}, but the periods run from 0 to {periods - 1}.")
    return tuple(map(int, numbers))


def _amount(fields: Fields, name: str, unit_name: str, **older_names: str) -> Amount:
    """Return a fixed or minimum charge. Earlier versions of the API had a field for each unit."""
    usd, unit = fields.amount(name), fields.text(unit_name, "$/month")
    amounts = {key: fields.amount(older) for key, older in older_names.items()}
    if usd:
        if not (match := re.fullmatch(r"\$ ?/ ?(day|month|year)", unit.lower())):
            raise fields.error(unit_name, f"is {unit!r}. Use $/day, $/month or $/year.")
        amounts.pop("usd_month", None)  # the same charge, under its older name
        amounts[f"usd_{match[1]}"] = usd
    return Amount(**amounts)


def _window_minutes(fields: Fields) -> int:
    minutes = fields.amount("demandwindow") or _USUAL_WINDOW_MINUTES
    if minutes >= 1 and minutes % 1 == 0 and 60 % minutes == 0:
        return int(minutes)
    fields.notes.append(
        f"Not priced: a demandwindow of {minutes:g} minutes. Demand is taken over {_USUAL_WINDOW_MINUTES}."
    )
    return _USUAL_WINDOW_MINUTES


def _ratchet(fields: Fields) -> Ratchet | None:
    share, months_back = fields.amount("lookbackpercent"), fields.amount("lookbackrange")
    flags = fields.monthly("lookbackmonths")
    if not 0 <= share <= 1:
        raise fields.error("lookbackpercent", f"is {share:g}, but is a fraction. Write 80% as 0.8.")
    if months_back not in range(121):
        raise fields.error("lookbackrange", f"is {months_back:g}. Give a whole number of months, up to 120.")
    if any(flag not in (True, False, None) for flag in flags):
        raise fields.error("lookbackmonths", "needs true or false for each month.")
    months = [number for number, flag in enumerate(flags, 1) if flag] or range(1, 13)
    months_back = int(months_back) or _USUAL_MONTHS_BACK
    return Ratchet(share=share, months_back=months_back, calendar_months=tuple(months)) if share else None


def _zone(fields: Fields) -> str:
    utility = fields.text("utility") + " " + fields.text("utilityname")
    is_central = fields.text("eiaid") == _COMED_EIA_ID or _IN_ILLINOIS.search(utility)
    name = fields.text("timezone", "America/Chicago" if is_central else EASTERN.key)
    if zone_named(name) is None:
        raise fields.error("timezone", f"is {name!r}. Name a zone like America/Chicago.")
    return name
