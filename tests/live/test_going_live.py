"""A site that goes live in mid-bill has already paid for a peak, and its cars may use it."""

from datetime import date

import pandas as pd
import pytest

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
