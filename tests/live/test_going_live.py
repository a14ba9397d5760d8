"""A site that goes live in mid-bill has already paid for a peak, and its cars may use it."""

from datetime import date

import pandas as pd
import pytest

from evagg_core.store.tables.retail import BILLS
from tests.live.billed import TUESDAY, bid_hours, bill, budget_kw, configure, lot_readings, run
from tests.live.reports import drop, when
from tests.support import car, fleet_file, fleet_of

EARLIER = "2024-10-10"


def building():
    starts = pd.date_range(when("2024-10-01 00:00"), when("2024-10-28 00:00"), freq="h", name="start")
    pd.Series(50.0 * (starts == when(f"{EARLIER} 12:00")), starts, name="power_kw").to_csv("building.csv")
    return {"building_load": "building.csv"}


def log(**more):
    """Ten cars on each day of a week, which plain charging gives 50 kW."""
    days = [date(2024, 10, 7 + n // 10) for n in range(50)]
    stays = (car(f"session{n:06}", 8, 16, 50, 88, 40, 5, day=day, **more) for n, day in enumerate(days))
    return {"fleet": fleet_file(fleet_of(*stays), "log.csv").name}


@pytest.mark.parametrize(
    ("shown_by", "start_day", "peak_kw", "billed_kw"),
    [
        ("building", 1, 50, 50),
        ("log", 1, 50, 50),
        ("meter", 1, 50, 50),
        ("meter", 11, 20, 0),
        ("assumed power", 1, 20, 20),
    ],
)
def test_it_starts_from_the_peak_that_its_meter_or_log_shows(empty, shown_by, start_day, peak_kw, billed_kw):
    files = {
        "building": building,
        "log": log,
        "meter": dict,
        "assumed power": lambda: log(assumed_power_kw=5),
    }
    configure(bill_start_day=start_day, **files[shown_by]())
    if shown_by == "meter":
        readings = lot_readings(EARLIER)
        drop(
            empty,
            readings.assign(energy_kwh=2.5 * readings["energy_kwh"], power_kw=2.5 * readings["power_kw"]),
        )
        run(empty, "2024-10-27 10:15")
    assert not empty.plan("2024-10-28 16:00").failures
    bid_hours(empty, TUESDAY, [1])
    assert budget_kw(empty, "01:00") == pytest.approx(peak_kw, rel=0.2)
    run(empty, "02:15")
    assert bill(empty)[["peak_kw", "plain_peak_kw"]].to_list() == pytest.approx([billed_kw] * 2)


@pytest.mark.parametrize(
    ("old", "new", "bills"),
    [
        (1, 28, [("2024-10", "2024-10-01", "2024-11-27", 4)]),
        (28, 1, [("2024-09", "2024-09-28", "2024-10-25", 2), ("2024-10", "2024-10-26", "2024-10-31", 2)]),
    ],
)
def test_a_new_start_day_leaves_each_day_in_one_bill(empty, old, new, bills):
    """The building draws 240 kWh a day from the 24th to the 27th. The 26th is planned after the edit."""
    starts = pd.date_range(when("2024-10-24 00:00"), periods=4 * 24, freq="h", name="start")
    pd.Series(10.0, starts, name="power_kw").to_csv("building.csv")
    for day, start_day in zip(range(23, 27), (old, old, new, new), strict=True):
        configure(bill_start_day=start_day, building_load="building.csv", fleet=None, bid_in_shadow=False)
        assert not empty.plan(f"2024-10-{day} 16:00").failures
        if day == 25:
            run(empty, "2024-10-25 16:15")
    run(empty, "2024-10-28 00:15")
    stored = empty.read(BILLS).itertuples()
    assert [
        (b.month, str(b.starts_on), str(b.ends_on), round(b.energy_kwh / 240, 6)) for b in stored
    ] == bills
