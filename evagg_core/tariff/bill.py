"""A load's bill for each billing month."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from evagg_core.clock import HOUR
from evagg_core.files.load import Load
from evagg_core.tariff.calendar import SLOTS
from evagg_core.tariff.tariff import Tariff

COLUMNS = ["month", "energy_kwh", "peak_kw", "energy_usd", "demand_usd", "fixed_usd", "bill_usd"]


def monthly_bills(
    tariff: Tariff,
    load: Load,
    earlier_peaks_kw: Mapping[str, float] | None = None,
    opening_kw: pd.Series | None = None,
) -> pd.DataFrame:
    """Return a row of COLUMNS, unrounded, for each month that has a reading.

    `earlier_peaks_kw` gives a ratchet the `peak_kw` of months before the load, by their `month`.
    `opening_kw` is the demand in earlier windows of the first month, which counts towards its peaks.
    A part month pays its monthly charges in full, and its daily ones for the days that the load spans.
    """
    windows = load.windows(tariff.window)
    if windows.empty:
        return pd.DataFrame(columns=COLUMNS)
    calendar = tariff.calendar(pd.DatetimeIndex(windows.index))
    bought_kwh, sold_kwh, unnetted_kwh = windows.to_numpy().T

    # Every charge depends on the load only through each month's sums and peaks by slot.
    cells, size = calendar.month_of * SLOTS + calendar.slots, len(calendar.months) * SLOTS
    imports_kwh, exports_kwh = (
        np.bincount(cells, kwh, size).reshape(-1, SLOTS) for kwh in (bought_kwh, sold_kwh)
    )
    highest_kw = np.zeros(size)
    np.maximum.at(highest_kw, cells, (bought_kwh - sold_kwh + unnetted_kwh) * (HOUR / tariff.window))
    if opening_kw is not None and len(opening_kw):
        np.maximum.at(
            highest_kw, tariff.calendar(pd.DatetimeIndex(opening_kw.index)).slots, opening_kw.to_numpy()
        )

    rows: list[tuple] = []
    peaks_kw = dict(earlier_peaks_kw or {})
    first, last = calendar.days[[0, -1]].tolist()
    by_month = zip(calendar.months, imports_kwh, exports_kwh, highest_kw.reshape(-1, SLOTS), strict=True)
    for month, import_kwh, export_kwh, slot_kw in by_month:
        seasons = [day.month - 1 for day in tariff.bill_days(month) if first <= day <= last]
        days = len(seasons)
        peaks_kw[month] = slot_kw.max()
        billing_kw = max(peaks_kw[month], tariff.ratchet_kw(month, peaks_kw))
        energy_usd = _energy_usd(tariff, import_kwh, export_kwh, billing_kw, days)
        energy_usd += import_kwh.reshape(2, 12, -1).sum(axis=(0, 2)) @ tariff.fuel_usd_kwh
        demand_usd = _demand_usd(tariff, seasons, slot_kw, billing_kw)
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


def _demand_usd(tariff: Tariff, seasons: list[int], slot_kw: np.ndarray, billing_kw: float) -> float:
    """`seasons` has each day's calendar month, from 0. A charge is paid for its months' share of the days."""
    total_usd = 0.0
    for charge in tariff.demand:
        own = {slot // 24 % 12 for slot in charge.slots}
        days = sum(season in own for season in seasons)
        demand_kw = billing_kw if charge.is_flat else slot_kw[list(charge.slots)].max()
        total_usd += charge.cost_usd(demand_kw) * (days if charge.is_per_day else days / len(seasons))
    return total_usd
