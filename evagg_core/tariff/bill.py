"""A load's bill for each calendar month."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR
from evagg_core.files.load import Load
from evagg_core.tariff.tariff import SLOTS, Tariff, slots_of

COLUMNS = ["month", "energy_kwh", "peak_kw", "energy_usd", "demand_usd", "fixed_usd", "bill_usd"]


def monthly_bills(
    tariff: Tariff, load: Load, earlier_peaks_kw: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """Return a row of COLUMNS, unrounded, for each month that has a reading.

    `earlier_peaks_kw` gives a ratchet the `peak_kw` of months before the load, by their `month`.
    A part month pays its monthly charges in full, and its daily ones for the days that the load spans.
    """
    windows = load.windows(tariff.window)
    if windows.empty:
        return pd.DataFrame(columns=COLUMNS)
    walls = windows.index.tz_convert(tariff.zone).tz_localize(None)
    dates = walls.to_numpy().astype("datetime64[D]")
    months, month_of = np.unique(dates.astype("datetime64[M]"), return_inverse=True)
    day_counts = (np.minimum(months + 1, dates[-1] + 1) - np.maximum(months, dates[0])).astype(int)

    # Every charge depends on the load only through each month's sums and peaks by slot.
    cells, size = month_of * SLOTS + slots_of(walls), len(months) * SLOTS
    imports_kwh, exports_kwh = (
        np.bincount(cells, windows[name], size).reshape(-1, SLOTS) for name in ("import_kwh", "export_kwh")
    )
    demand_kwh = windows["import_kwh"] - windows["export_kwh"] + windows["unnetted_kwh"]
    highest_kw = np.zeros(size)
    np.maximum.at(highest_kw, cells, demand_kwh.to_numpy() * (HOUR / tariff.window))

    rows: list[tuple] = []
    peaks_kw = dict(earlier_peaks_kw or {})
    by_month = zip(
        map(str, months), day_counts, imports_kwh, exports_kwh, highest_kw.reshape(-1, SLOTS), strict=True
    )
    for month, days, import_kwh, export_kwh, slot_kw in by_month:
        peaks_kw[month] = slot_kw.max()
        billing_kw = max(peaks_kw[month], tariff.ratchet_kw(month, peaks_kw))
        index = int(month[5:]) - 1
        energy_usd = _energy_usd(tariff, import_kwh, export_kwh, billing_kw, days)
        energy_usd += tariff.fuel_usd_kwh[index] * import_kwh.sum()
        demand_usd = _demand_usd(tariff, index, slot_kw, billing_kw, days)
        fixed_usd = tariff.fixed.usd_day * days + tariff.fixed.usd_month + tariff.fixed.usd_year / 12
        if least_usd := tariff.minimum.usd_day * days + tariff.minimum.usd_month:
            fixed_usd = max(fixed_usd, least_usd - energy_usd - demand_usd)
        year_usd = [row[-1] for row in rows if row[0][:4] == month[:4]]
        if tariff.minimum.usd_year and len(year_usd) == 11:
            fixed_usd = max(fixed_usd, tariff.minimum.usd_year - sum(year_usd) - energy_usd - demand_usd)
        charges_usd = energy_usd, demand_usd, fixed_usd
        rows.append(
            (month, import_kwh.sum() - export_kwh.sum(), peaks_kw[month], *charges_usd, sum(charges_usd))
        )
    return pd.DataFrame(rows, columns=COLUMNS)


def _energy_usd(
    tariff: Tariff, import_kwh: np.ndarray, export_kwh: np.ndarray, billing_kw: float, days: int
) -> float:
    """Return the month's energy charge: its whole use climbs the tiers, and each period pays its share."""
    bought_kwh, sold_kwh = (
        np.bincount(tariff.energy_schedule, kwh, len(tariff.energy)) for kwh in (import_kwh, export_kwh)
    )
    total_kwh = bought_kwh.sum()
    return sum(
        (bought / total_kwh * period.cost_usd(total_kwh, billing_kw, days) if bought else 0.0)
        - sold * period.sell_usd_kwh
        for period, bought, sold in zip(tariff.energy, bought_kwh, sold_kwh, strict=True)
    )


def _demand_usd(tariff: Tariff, month_index: int, slot_kw: np.ndarray, billing_kw: float, days: int) -> float:
    total_usd = 0.0
    for charge in tariff.demand:
        if charge.is_flat:
            demand_kw = billing_kw if month_index * 24 in charge.slots else 0
        else:
            demand_kw = slot_kw[list(charge.slots)].max()
        total_usd += charge.cost_usd(demand_kw) * (days if charge.is_per_day else 1)
    return total_usd
