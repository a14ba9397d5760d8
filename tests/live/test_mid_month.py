"""A setting that changes in mid-month prices only the days that are planned with it."""

import pytest

from evagg_core import query
from evagg_core.store.tables.retail import LOADS
from tests.live import billed
from tests.live.reports import report, run_at

DAYS = ("2024-10-29", "2024-10-30", "2024-10-31")


@pytest.mark.parametrize("supplies", [(None, "da_lmp", None), ("rt_lmp", None, "da_lmp")])
def test_each_day_pays_the_hourly_supply_of_its_own_plan(unplanned, supplies):
    for eve, supply in zip(("2024-10-28", *DAYS), supplies, strict=False):
        billed.configure(hourly_supply=supply)
        run_at(unplanned, f"{eve} 16:00").plan("default")
    billed.configure(hourly_supply="da_lmp")
    unplanned.ingest("2024-11-01 12:00")
    report(unplanned, "2024-11-01 12:00", [stay for day in DAYS for stay in billed.ten_stays(day)])
    run_at(unplanned, "2024-11-01 12:15").settle("default")

    prices, loads, supply_usd = query("FROM market").set_index("hour_utc"), unplanned.read(LOADS), 0
    for day, supply in zip(DAYS, supplies, strict=True):
        own = loads[loads["operating_day"].astype(str) == day]
        assert own["cars_kw"].sum() / 4 == pytest.approx(160)
        if supply:
            usd_mwh = prices[f"{supply}_usd_mwh"][own["time_utc"].dt.floor("h")].to_numpy()
            supply_usd += own["cars_kw"] / 4 @ usd_mwh / 1000
    bill = billed.bill(unplanned)
    assert bill["supply_usd"] == pytest.approx(supply_usd, abs=0.0051) != 0
    assert bill["bill_usd"] == pytest.approx(0.10 * 480 + 10 * bill["peak_kw"] + supply_usd, abs=0.011)
