"""A budget keeps to the service level and to what the wiring is known to carry, on lots made for the test."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from evagg_core.clock import DAY, calendar_days
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.retail import BILLS, LOADS
from tests.retail import rate_file, saving
from tests.support import backtest, car, fleet_file, fleet_of, site

CHEAP_FROM_TWO = [[0] * 14 + [1] * 10] * 12


def regulars(first, last, leaves_at=lambda day: 17, seed=0):
    """Twenty drivers who come at about eight and take 10 to 23 kWh. A point of charge is one kWh."""
    rng, rows = np.random.default_rng(seed), []
    for day in (each for each in calendar_days(first, last) if each.weekday() < 5):
        for n in range(20):
            own = {"day": day, "driver_id": f"card{n}", "discharge_kw": 0}
            minutes = {"arrival_minute": rng.integers(60), "departure_minute": rng.integers(60)}
            want = 20 + n / 2 + rng.integers(4)
            rows.append(car(f"{day} {n}", 7 + n % 2, leaves_at(day), 10, want, 95, 7, **own, **minutes))
    return fleet_file(fleet_of(*rows))


def test_waiting_for_cheap_energy_never_passes_the_peak_of_plain_charging(store):
    # Ten cars come every two hours, and each takes 14 kWh. So plain charging never draws over 70 kW.
    cars = [car(f"{at} {n}", at, 19, 10, 24, 95, 7, discharge_kw=0) for at in (7, 9, 11) for n in range(10)]
    own = {"fleet": fleet_file(fleet_of(*cars)), "tariff": rate_file(0.0, (0.3, 0.1), CHEAP_FROM_TWO)}
    totals = saving(**own, run="unset")
    (bill,) = store.read(BILLS, run="unset").to_dict("records")
    assert (bill["peak_kw"], bill["plain_peak_kw"]) == pytest.approx((70, 70))
    assert (totals["value_usd"], totals["short_stays"]) == (pytest.approx(5 * 70 * 0.2, abs=0.02), 0)
    # A limit says what the wiring carries, so all 420 kWh can then wait.
    assert saving(**own, import_limit_kw=200, run="set")["value_usd"] == pytest.approx(420 * 0.2, abs=0.02)


def test_unknown_drivers_wait_for_much_cheaper_energy_under_that_peak_too(store):
    last = date(2019, 6, 7)
    rate = rate_file(0.0, (0.3, 0.1), CHEAP_FROM_TWO)
    backtest(
        store, last - DAY, last, site(fleet=regulars(last - 14 * DAY, last), tariff=rate, regulation=False)
    )
    days = store.read(DAYS)
    assert store.read(LOADS)["cars_kw"].max() <= 140  # twenty chargers
    assert days["value_usd"].sum() > 0.2 * days["stays"].sum() * 10
    assert days["short_stays"].sum() == 0


@pytest.mark.parametrize(
    "monday", [date(2019, 6, 3), pytest.param(date(2019, 6, 24), marks=pytest.mark.slow)]
)
def test_a_week_in_which_everyone_leaves_at_one_is_served_from_its_second_day(store, monday):
    friday = monday + 4 * DAY
    fleet = regulars(monday - 42 * DAY, friday, lambda day: 12 if day >= monday else 17)
    backtest(store, monday, friday, site(fleet=fleet, tariff=rate_file(), regulation=False))
    days = store.read(DAYS)
    assert days["short_stays"].iloc[0] > 5
    assert (days["short_stays"] <= days["stays"] / 10).iloc[1:].all()


def test_a_logs_first_day_is_managed_on_the_default_stay(store):
    first = date(2019, 6, 3)
    fleet = regulars(first, first + 4 * DAY)
    totals = backtest(store, first, first + 4 * DAY, site(fleet=fleet, tariff=rate_file(), regulation=False))
    (bill,) = store.read(BILLS).to_dict("records")
    # Twenty stays of 15 kWh in four hours come to 75 kW, where plain charging needs over 120.
    assert bill["peak_kw"] <= 75 < 120 < bill["plain_peak_kw"]
    assert totals["short_stays"] == 0


def test_a_crowd_that_no_recent_day_had_gets_a_new_peak_at_once(store):
    day = date(2019, 6, 4)
    usual = pd.read_csv(regulars(day - 14 * DAY, day), parse_dates=["day"]).assign(
        day=lambda t: t["day"].dt.date
    )
    today = usual[usual["day"] == day]
    visitors = [today.assign(vehicle_id=today["vehicle_id"] + name, driver_id=None) for name in "abc"]
    fleet = fleet_file(fleet_of(*pd.concat([usual, *visitors]).to_dict("records")))
    totals = backtest(store, day, day, site(fleet=fleet, tariff=rate_file(), regulation=False))
    assert totals["stays"] == 80
    assert totals["short_stays"] < 20  # the usual level carries only the twenty regulars, so sixty would be
    assert totals["bill_usd"] < totals["plain_bill_usd"]
