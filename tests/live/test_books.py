"""A live tariff site's bill and budget, when data is late, lost or edited; and what its drivers are due."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import time_machine

from evagg_core import query
from evagg_core.books import building
from evagg_core.clock import DAY, calendar_days
from evagg_core.store import layout
from evagg_core.store.tables.decisions import BIDS, PLANS
from evagg_core.store.tables.results import DAYS, DEPARTURES
from evagg_core.store.tables.retail import BUILDING_LOADS, LOADS
from tests.live.billed import (
    NO_CHARGE,
    THURSDAY,
    TUESDAY,
    WEDNESDAY,
    alerts,
    bid_hours,
    bill,
    budget_kw,
    configure,
    lot_readings,
    run,
    ten_stays,
)
from tests.live.reports import drop, reading, report, settle, stay, when
from tests.retail import DEAR_AFTERNOON, lot, rate_file, saving
from tests.support import TUESDAY as MARCH_20
from tests.support import car, fleet_file, fleet_of

approx = pytest.approx


@pytest.mark.parametrize("lot_kwh", [6, 5])
def test_the_peak_comes_from_the_cars_registers_and_the_energy_from_the_lots(empty, lot_kwh):
    configure()
    report(empty, "08:05", ten_stays(count=4, power_kw=6, wanted_kwh=1.5))
    minutes = range(0, 61)
    cars = [
        reading("08:00", str(n), energy_kwh=min(1.5, minute / 10))
        | {"time_utc": when("08:00") + pd.Timedelta(minutes=minute)}
        for n in range(4)
        for minute in minutes
    ]
    # The lot's samples of power come as often, and are a few minutes late.
    samples = [
        reading("08:00", power_kw=24.0 * (3 <= minute < 18))
        | {"time_utc": when("08:00") + pd.Timedelta(minutes=minute)}
        for minute in minutes[1:-1]
    ]
    ends = [
        reading(time, energy_kwh=kwh, power_kw=0) for time, kwh in (("08:00", 100), ("09:00", 100 + lot_kwh))
    ]
    drop(empty, [*cars, *samples, *ends])
    run(empty, "09:15")
    assert (bill(empty)["peak_kw"], bill(empty)["energy_kwh"]) == approx((4 * lot_kwh, lot_kwh))
    assert empty.read(LOADS)["cars_kw"].min() >= 0
    assert empty.read(LOADS).query("cars_kw > 1")["energy_basis"].item() == "meter"


def test_a_gap_in_the_cars_readings_invents_no_peak(empty):
    """The lot's register shows that four cars drew 24 kW all hour. Their own readings stop at half past."""
    configure()
    report(empty, "08:05", ten_stays(count=4, power_kw=6, wanted_kwh=6))
    cars = [
        reading(f"08:{minute:02}", str(n), energy_kwh=minute / 10) for n in range(4) for minute in range(31)
    ]
    drop(empty, [*cars, reading("08:00", energy_kwh=100), reading("09:00", energy_kwh=124)])
    run(empty, "09:15")
    assert (bill(empty)["peak_kw"], bill(empty)["energy_kwh"]) == approx((24, 24))


def test_an_hourly_register_alone_gives_the_energy_and_no_metered_peak(retail):
    drop(retail, lot_readings(every="h").drop(columns="power_kw"))
    run(retail, "18:15")
    assert bill(retail)["energy_kwh"] == approx(160)
    assert set(retail.read(LOADS).query("cars_kw > 1")["energy_basis"]) == {"model"}


def building_file(power_kw, until="2024-11-05 00:00"):
    starts = pd.date_range(when("2024-10-27 00:00"), when(until), freq="h", name="start")
    pd.Series(power_kw, starts, name="power_kw").to_csv("building.csv")


def test_the_buildings_meter_reaches_the_bill_however_late_and_outranks_its_file(retail):
    building_file(30.0)
    configure(building_load="building.csv")
    run(retail, "2024-11-02 08:15")
    assert bill(retail)["month"] == "2024-11"
    times = pd.date_range(when("10:00"), when("14:00"), freq="15min")
    drop(retail, pd.DataFrame({"time_utc": times, "building_kw": 80.0}))
    for time, power_kw in (("2024-11-02 09:15", 30.0), ("2024-11-04 09:15", 31.0)):
        building_file(power_kw)
        run(retail, time)
        assert query("SELECT peak_kw FROM bills WHERE month = '2024-10'")["peak_kw"].item() == approx(
            100, abs=0.1
        )
    assert set(retail.read(BUILDING_LOADS)["power_kw"]) == {31, 80}


def test_the_buildings_file_is_parsed_only_when_it_has_changed(retail, monkeypatch):
    parsed, read_load = [], building.read_load
    monkeypatch.setattr(building, "read_load", lambda *given: parsed.append(1) or read_load(*given))
    building_file(30.0)
    configure(building_load="building.csv")
    bid_hours(retail, TUESDAY, [18, 19])
    assert len(parsed) == 1
    building_file(30.0, until="2024-11-06 00:00")
    bid_hours(retail, TUESDAY, [20])
    assert len(parsed) == 2


def test_loads_that_a_repair_set_aside_are_worked_out_again(retail, evagg):
    rows = lot_readings().drop(columns="energy_kwh")
    drop(retail, rows.assign(power_kw=rows["power_kw"].mask(rows.index == 20, 60)))
    run(retail, f"{THURSDAY} 05:15")
    before, loads = bill(retail), retail.read(LOADS)
    layout.files(retail.store.root, LOADS, {})[0].write_bytes(b"")
    assert evagg("check", "--repair").returncode == 0
    run(retail, f"{THURSDAY} 05:20")
    assert before["peak_kw"] == approx(60)
    pd.testing.assert_series_equal(bill(retail), before)
    pd.testing.assert_frame_equal(retail.read(LOADS), loads)


def test_a_working_day_with_no_report_puts_no_modelled_car_on_a_real_bill(retail):
    configure(fleet=lot(200, name="many.csv").name, import_limit_kw=None)
    run(retail, "18:15")
    run(retail, f"{THURSDAY} 08:15")
    assert (bill(retail)["peak_kw"], bill(retail)["energy_kwh"]) == approx((20, 160), abs=0.1)
    assert list(retail.read(DAYS)["cars"]) == [10, 0]


def test_days_in_shadow_leave_the_bill_once_real_cars_are_reported(empty):
    configure(fleet=lot(200, name="many.csv").name, import_limit_kw=None)
    assert not empty.plan("2024-10-28 16:00").failures
    run(empty, f"{WEDNESDAY} 00:15")
    assert bill(empty)["peak_kw"] == approx(1400)
    drop(empty, ten_stays(WEDNESDAY, count=2))
    run(empty, f"{THURSDAY} 00:15")
    assert (bill(empty)["peak_kw"], bill(empty)["energy_kwh"]) == approx((14, 32))
    saved_usd = bill(empty)["plain_bill_usd"] - bill(empty)["bill_usd"]
    assert empty.read(DAYS)["value_usd"].sum() == approx(saved_usd, abs=0.01)


def test_a_rate_that_is_edited_prices_only_the_days_that_were_planned_on_it(retail):
    configure(tariff=rate_file(20.0, (0.3,)).name)
    run(retail, "16:20")
    bid_hours(retail, WEDNESDAY, [8])
    report(retail, f"{WEDNESDAY} 08:05", ten_stays(WEDNESDAY))
    run(retail, f"{THURSDAY} 00:15")
    month = bill(retail)
    assert month["energy_usd"] == approx(160 * 0.1 + 160 * 0.3, abs=0.02)
    assert month["plain_bill_usd"] == approx(64 + 70 * 10, abs=0.02)
    assert retail.read(DAYS)["value_usd"].sum() == approx(
        month["plain_bill_usd"] - month["bill_usd"], abs=0.011
    )


@pytest.mark.parametrize("where", ["rate", "site"])
@pytest.mark.parametrize("dates", [{}, {"day": MARCH_20}], ids=["daily", "logged"])
def test_a_site_in_chicago_keeps_its_fleet_and_its_rate_on_that_clock(store, where, dates):
    rate = rate_file(0.0, (0.1, 0.3), DEAR_AFTERNOON)
    zone = {"timezone": "America/Chicago"}
    rate.write_text(json.dumps(json.loads(rate.read_text()) | (zone if where == "rate" else {})))
    totals = saving(tariff=rate, fleet=lot(arrive=12, **dates), **zone if where == "site" else {})
    assert totals["plain_bill_usd"] == approx(160 * 0.3, abs=0.01)  # they come at noon there
    assert set(store.read(DEPARTURES)["arrival_utc"]) == {when("2018-03-20 13:00")}


def test_a_logged_evening_in_chicago_runs_on_into_the_next_eastern_day(store):
    days = calendar_days(MARCH_20, MARCH_20 + 7 * DAY)
    fleet = fleet_file(fleet_of(*(car(str(day), 20, 24, 50, 88, 40, 7, day=day) for day in days)))
    saving(MARCH_20, MARCH_20 + DAY, fleet=fleet, timezone="America/Chicago")
    left = store.read(DEPARTURES, vehicle_id=str(MARCH_20))
    assert list(left["left_utc"]) == [when("2018-03-21 01:00")] * 2
    assert (left["final_kwh"] - left["arrival_kwh"]).iloc[-1] == approx(16 * 0.95)


def test_a_live_evening_in_chicago_is_billed_whole(empty):
    configure(fleet=lot(1, 20, 24, power=4, name="late.csv").name, timezone="America/Chicago")
    assert not empty.plan("2024-10-28 16:00").failures
    assert not empty.plan(f"{TUESDAY} 16:00").failures
    run(empty, f"{WEDNESDAY} 02:15")
    # Monday's last hour, and all four of Tuesday's.
    assert bill(empty)["energy_kwh"] == approx(4 + 16)


def asks_less_for(incentive_usd):
    """Each of ten cars asks for 8 kWh in place of 16, which takes 10 kW off the peak."""
    steps = ((0, 88), (incentive_usd, 69))
    cars = (car(str(n), 8, 16, 50, want, 40, 7, usd) for n in range(10) for usd, want in steps)
    return fleet_file(fleet_of(*cars))


def test_a_day_that_does_not_run_gets_none_of_the_incentives_behaviour(store):
    totals = saving(fleet=asks_less_for(1), fixed_reward_usd=1000)  # which would pay, but for that reward
    assert (store.read(PLANS)["incentive_usd"].item(), totals["active_days"]) == (1, 0)
    assert store.read(LOADS)["cars_kw"].sum() / 4 == approx(160)


@pytest.mark.parametrize(("day", "days_left"), [(MARCH_20, 9), (date(2018, 3, 30), 1)])
def test_a_plan_credits_a_day_with_its_share_of_the_months_demand_charge(store, day, days_left):
    saving(day, day, fleet=asks_less_for(5), fixed_reward_usd=0)
    # The 80 kWh are worth $8, and a little more for the hours that they would have waited.
    assert store.read(PLANS)["expected_profit_usd"].item() == approx(8 + 100 / days_left - 5, abs=1)


def test_closed_days_are_not_among_the_days_that_a_logs_cars_are_expected_from(store):
    days = [day for day in calendar_days(MARCH_20 - 8 * DAY, MARCH_20) if day.weekday() < 5]
    closed = days[1:5]
    stays = [
        car(f"{day} {n}", 8, 16, 50, 88, 40, 7, day=day)
        for day in days
        if day not in closed
        for n in range(10)
    ]
    saving(fleet=fleet_file(fleet_of(*stays)), closed_days=closed)
    assert store.read(BIDS, hour_utc=when("2018-03-20 08:00"))["site_limit_kw"].item() >= 20


def test_with_no_history_no_car_waits_for_power_that_a_later_one_may_need(store):
    early = [car(f"early {n}", 6, 16, 50, 88, 40, 7, day=MARCH_20) for n in range(5)]
    late = [car(f"late {n}", 12, 16, 50, 88, 40, 7, day=MARCH_20) for n in range(5)]
    totals = saving(fleet=fleet_file(fleet_of(*early, *late)), import_limit_kw=21)
    assert (totals["shortfall_kwh"], totals["out_of_reach_kwh"]) == (0, 0)


def test_a_missed_gate_falls_back_to_the_peak_that_is_paid_for(retail):
    run(retail, "17:15")
    assert retail.hook.accepted("bid")[-1]["fallback_limits_kw"] == approx([20] * 24, abs=0.1)
    drop(retail, ten_stays(WEDNESDAY))
    run(retail, f"{WEDNESDAY} 17:15")
    assert retail.read(BIDS, hour_utc=when(f"{WEDNESDAY} 09:00"))["status"].item() == "not_bid"
    assert (bill(retail)["peak_kw"], bill(retail)["energy_kwh"]) == approx((20, 320), abs=0.2)


def test_a_pause_keeps_a_budget_and_so_does_the_withdrawal_that_it_sends(retail, evagg):
    run(retail, f"{WEDNESDAY} 07:15")
    with time_machine.travel(when(f"{WEDNESDAY} 07:20")):
        assert "within the peak that is already paid for" in evagg("pause").stdout
    drop(retail, ten_stays(WEDNESDAY))
    run(retail, f"{WEDNESDAY} 08:15")
    withdrawal, paused = retail.hook.accepted("bid")[-2:]
    assert [(body["status"], body["revision"]) for body in (withdrawal, paused)] == [
        ("charge_only", 2),
        ("charge_only", 1),
    ]
    assert all(20 <= kw < 23 for kw in (withdrawal["site_limit_kw"], budget_kw(retail, f"{WEDNESDAY} 09:00")))


def hourly(name, energies_kwh, **more):
    return [reading(f"{8 + n:02}:00", name, energy_kwh=kwh, **more) for n, kwh in enumerate(energies_kwh)]


@pytest.mark.parametrize(
    ("energies_kwh", "offered_kw", "short_kwh"),
    [([0] * 9, None, 16), ([0] * 9, 0, 16), ([0] * 9, 7, 0), ([0, 6] + [6] * 7, 7, 0)],
    ids=["no offer known", "never offered", "asleep", "full early"],
)
def test_a_car_is_blamed_only_for_power_that_it_was_offered(retail, energies_kwh, offered_kw, short_kwh):
    drop(retail, hourly("0", energies_kwh, offered_kw=offered_kw))
    run(retail, f"{WEDNESDAY} 00:15")
    left = retail.read(DEPARTURES, vehicle_id="0").iloc[0]
    assert left["shortfall_kwh"] == approx(0.95 * short_kwh, abs=0.51)
    assert left["shortfall_kwh"] + left["out_of_reach_kwh"] == approx(0.95 * (16 - energies_kwh[-1]))
    assert bool(alerts(retail, "shortfall")) == bool(short_kwh)


def test_a_starved_car_is_a_shortfall_under_set_points_too(world):
    report(world, "08:10", [stay("a", departure="17:00", power_kw=7, wanted_kwh=20, **NO_CHARGE)])
    report(world, "17:10", hourly("a", np.zeros(10)))
    settle(world, "17:15")
    assert world.read(DEPARTURES)["shortfall_kwh"].item() == approx(19, abs=0.51)


def test_a_car_that_outstays_its_departure_is_there_and_is_paid_for_it(unplanned, monkeypatch):
    monkeypatch.setenv("EVAGG_FIXED_REWARD_USD", "100")
    assert not unplanned.plan("2024-10-28 16:00").failures
    stays = [stay("a", "08:00", "12:00", left="17:00"), stay("b", "08:00", "17:00", left="17:00")]
    report(unplanned, "17:10", stays)
    settle(unplanned, "17:15")
    left = unplanned.read(DEPARTURES)
    assert (list(left["reward_usd"]), set(left["left_utc"])) == ([50, 50], {when("17:00")})


def test_energy_that_the_limit_rules_out_is_shown_in_the_report_and_explained(evagg):
    totals = saving(import_limit_kw=16, run="tight")  # 128 of the 160 kWh can pass
    assert totals["out_of_reach_kwh"] + totals["shortfall_kwh"] == approx(32 * 0.95, abs=0.01)
    assert evagg("report", "--output", "page.html").returncode == 0
    assert "<td>10 <small>32.0 kWh in all</small></td>" in Path("page.html").read_text()
    assert "Limited stays: 10, by 32.0 kWh." in evagg("explain", "2018-03-20", "--run", "tight").stdout
