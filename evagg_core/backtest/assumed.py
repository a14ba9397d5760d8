"""What a saving on a charging log rests on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR
from evagg_core.control.simulate import QUARTERS, Stays, charge_plainly
from evagg_core.day.site import SiteConfig
from evagg_core.stays.history import logged_stays
from evagg_core.tariff import Load, monthly_bills
from evagg_core.text import dollars

_POWER_SHARES = 0.4, 1.6  # of an assumed 7 kW, these span a plug-in hybrid's 3 kW and a large car's 11
_KNOWN_AT_PLUG_IN = {
    "logged": "evagg knew only the card, and what the log says that the driver declared.",
    "none": "evagg knew only each driver's card.",
    "exact": "evagg knew each stay's true departure and energy. No charger does, so this is an upper bound.",
}


def driver_input(days: pd.DataFrame, configs: Mapping[str, SiteConfig]) -> str | None:
    """Return what these days knew of a log's drivers, or None if their cars did not come from a log."""
    days = days[days["cars_basis"] != "observed"]
    # A release that counted no stays knew the truth, though its configs now read as the default.
    used = {
        configs[config_id].settings.driver_input if is_counted else "exact"
        for config_id, is_counted in zip(days["config_id"], days["stays"].notna(), strict=True)
        if configs[config_id].fleet.is_recorded
    }
    return ", ".join(sorted(used)) or None


def power_range(
    config: SiteConfig, days: pd.DataFrame, loads: pd.DataFrame, months: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    """Return how a site's saving in each of `months` depends on the power that its log did not give.

    Plain charging is priced again for slower and faster cars. evagg's own bill is taken to stay as it is,
    since a budget and not the cars' power sets its peak.
    """
    fleet, tariff, settings = config.fleet, config.tariff, config.settings
    if not months or (days["cars_basis"] == "observed").any() or fleet.rows["assumed_power_kw"].isna().all():
        return {}
    building_kw, span = loads.set_index("time_utc")["building_kw"], days["operating_day"].agg(["min", "max"])
    start, hours = building_kw.index[0], (building_kw.index[-1] - building_kw.index[0]) // HOUR + 1
    building_kw = building_kw.reindex(
        pd.date_range(start, periods=QUARTERS * hours, freq="15min"), method="ffill"
    )
    cars = logged_stays(fleet, settings.changed(driver_input="none"), config.zone, *span)
    cars = cars.later_by(-start.timestamp() / 3600)
    cars = cars[(cars.arrival_h >= 0) & (cars.left_h > cars.arrival_h)]
    assumed_kw = fleet.rows.groupby("vehicle_id")["assumed_power_kw"].first()[cars.vehicle_id].to_numpy()
    if (is_logged := np.isnan(assumed_kw)).all():
        return {}
    needed_kw = cars.wanted_kwh / settings.efficiency / (cars.left_h - cars.arrival_h)

    def plain_usd(share: float) -> pd.Series:
        power_kw = np.where(is_logged, cars.charge_kw, np.maximum(share * assumed_kw, needed_kw))
        ran = charge_plainly(Stays.of(replace(cars, charge_kw=power_kw), settings), hours, QUARTERS, settings)
        bills = monthly_bills(tariff, Load(building_kw + ran.load_kw[0], HOUR / QUARTERS))
        return bills.set_index("month")["bill_usd"].reindex(
            [month["month"] for month in months], fill_value=0
        )

    saved_usd, plain_bills_usd = (
        np.array([month["saving_usd"] for month in months]),
        np.array([*map(plain_usd, (1, *_POWER_SHARES))]),
    )
    savings_usd = saved_usd + plain_bills_usd - plain_bills_usd[0]
    # With less to save, evagg would hold cars back less, and not lose by it.
    ranges_usd = np.transpose(
        [savings_usd.min(axis=0).clip(np.minimum(saved_usd, 0)), savings_usd.max(axis=0)]
    ).round(2)
    return {
        "assumed_power_stays": int((~is_logged).sum()),
        "assumed_power_kw": float(np.nanmedian(assumed_kw)),
        "saving_range_usd": ranges_usd.sum(axis=0).round(2).tolist(),
        "months": [
            {**month, "saving_range_usd": own} for month, own in zip(months, ranges_usd.tolist(), strict=True)
        ],
    }


def ranges_together(sites: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    if not (assumed := [site for site in sites if "saving_range_usd" in site]):
        return {}
    ranges_usd = [site.get("saving_range_usd", [site.get("saving_usd", 0)] * 2) for site in sites]
    return {
        "assumed_power_stays": sum(site["assumed_power_stays"] for site in assumed),
        "assumed_power_kw": float(np.median([site["assumed_power_kw"] for site in assumed])),
        "saving_range_usd": np.sum(ranges_usd, axis=0).round(2).tolist(),
    }


def range_text(range_usd: Sequence[float]) -> str:
    return " to ".join(dollars(usd, 0) for usd in range_usd)


def assumption_texts(totals: Mapping[str, Any]) -> list[str]:
    texts = [
        f'Rests on driver_input = "{name}": {known}'
        for name, known in _KNOWN_AT_PLUG_IN.items()
        if name in (totals["driver_input"] or "").split(", ")
    ]
    if "saving_range_usd" in totals:
        low_kw, high_kw = (share * totals["assumed_power_kw"] for share in _POWER_SHARES)
        texts.append(
            f"The log gives no power for {totals['assumed_power_stays']:,} stays, so "
            f"{totals['assumed_power_kw']:g} kW was assumed. For cars of {low_kw:.3g} to {high_kw:.3g} kW, "
            f"the saving of {dollars(totals['saving_usd'], 0)} in all would be about "
            f"{range_text(totals['saving_range_usd'])}."
        )
    return texts
