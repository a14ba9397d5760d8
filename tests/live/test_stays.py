"""Stays as a site reports them. Unless a test says otherwise, a car has 20 of 50 kWh and wants 40."""

from datetime import date
from itertools import permutations

import pandas as pd
import pytest

from evagg_core.clock import DAY, local_time, plan_time
from evagg_core.live.inbox.report_files import read_report
from evagg_core.live.inbox.report_rows import record_report
from evagg_core.live.run import LiveRun, ReplayClock
from evagg_core.stays.attendance import Attendance
from evagg_core.stays.history import History
from evagg_core.stays.reported import later_of, merge_stays, reported_cars
from evagg_core.store.tables.decisions import BIDS, PLANS, SET_POINTS
from evagg_core.store.tables.results import CAR_HOURS, DAYS, DEPARTURES
from evagg_core.store.tables.setup import OBSERVED_CARS
from tests.live.reports import bid, drop, report, settle, six_cars, stay, when
from tests.live.world import CARS, check_live_equals_backtest, write_config
from tests.support import backtest, fleet_of, site

TUESDAY = date(2024, 10, 29)
NO_CHARGE = dict.fromkeys(["arrival_soc_pct", "departure_soc_pct", "capacity_kwh"])


def stays_of(*rows):
    """Merge rows that came in this order."""
    table = pd.DataFrame(rows).assign(known_at=range(len(rows)), revision=1)
    for name in ("left_utc", "reported_utc"):
        table[name] = pd.to_datetime(table[name], utc=True)
    return merge_stays(table)


def spans(stays):
    return list(zip(stays["arrival_utc"], stays["end"], strict=True))


def test_reports_of_one_stay_agree_in_any_order():
    rows = [
        stay("a", reported="08:00"),
        stay("a", departure="15:00", reported="09:00"),
        stay("a", departure="15:00", left="11:30", reported="11:30"),
    ]
    rows = pd.DataFrame(rows).to_dict("records")
    for first, second, third in permutations(rows):
        merged = later_of(later_of(later_of(first, second), third), first)
        assert (merged["departure_utc"], merged["left_utc"]) == (when("15:00"), when("11:30"))


def test_an_arrival_within_an_hour_is_a_correction_and_a_later_one_is_a_return():
    assert spans(stays_of(stay("a", "08:20"), stay("a"))) == [(when("08:00"), when("13:00"))]
    assert spans(stays_of(stay("a", "09:01"), stay("a"))) == [
        (when("08:00"), when("09:01")),
        (when("09:01"), when("13:00")),
    ]
    assert len(stays_of(stay("a", left="08:10"), stay("a", "08:20"))) == 2


def test_a_correction_keeps_the_leaving_and_overlaps_of_other_cars_are_no_return():
    rows = stay("a", left="11:00"), stay("a", "08:20"), stay("a", "12:00"), stay("b", "09:30")
    kept = [("08:20", "11:00"), ("12:00", "13:00"), ("09:30", "13:00")]
    assert spans(stays_of(*rows)) == [(when(arrival), when(end)) for arrival, end in kept]


def test_a_car_that_goes_out_to_lunch_keeps_its_morning(world):
    report(world, "08:10", six_cars(arrival="07:30"))
    assert bid(world, "08:15")["regulation_mw"] > 0
    before = settle(world, "11:15")
    morning = world.read(CAR_HOURS, vehicle_id="card-0")["metered_kwh"].sum()
    report(world, "12:35", [stay("card-0", "12:30", "14:00"), stay("card-0", "07:30", left="11:30")])
    after = settle(world, "14:15")

    hours = world.read(CAR_HOURS, vehicle_id="card-0")
    assert hours["metered_kwh"][hours["hour_utc"] < when("11:00")].sum() == pytest.approx(morning)
    assert morning >= 20 / 0.95 - 1e-9
    assert after["score"].get(9, before["score"][9]) == before["score"][9]
    left = world.read(DEPARTURES, vehicle_id="card-0")
    assert list(left["left_utc"]) == [when("11:30"), when("14:00")]
    assert left["final_kwh"].iloc[1] == pytest.approx(40)
    assert world.read(DAYS)["cars"].item() == 6


def history_of(*rows):
    return History(reported_cars(stays_of(*rows), 0.95), site(), "America/New_York", is_reported=True)


def test_a_plug_in_row_sent_again_does_not_bring_back_a_car_that_left(world):
    report(world, "08:05", six_cars())
    report(world, "08:10", [stay("card-0", left="08:08")])
    report(world, "08:12", six_cars())
    bid(world, "08:15")
    assert set(world.read(SET_POINTS)["vehicle_id"]) == {f"card-{number}" for number in range(1, 6)}


def test_cars_under_new_names_take_the_place_of_the_plans_that_are_not_yet_due():
    planned = fleet_of(*CARS).at(0)  # six, due at 08:00
    here = history_of(*six_cars(arrival="07:00")[:4]).on(TUESDAY)
    seen = Attendance(planned, here, has_own_ids=False).seen_at(7.25)
    assert list(seen.is_seen) == [True] * 4 + [False] * 2


def test_bad_rows_are_set_aside_to_mend_and_the_good_ones_get_in(world):
    rows = [
        stay("good"),
        stay("blank", arrival_soc_pct=None),
        stay("ac", wanted_kwh=12, **NO_CHARGE),
        stay("backwards", departure="07:00"),
        stay("to-come", "09:00"),
    ]
    (note,) = report(world, "08:15", rows)
    assert note.startswith("3 row(s) were set aside")
    assert list(world.read(OBSERVED_CARS)["vehicle_id"]) == ["ac", "good"]
    aside = world.settings.inbox / "rejected"
    reasons = (aside / "report.csv.reason.txt").read_text()
    assert all(cause in reasons for cause in ("arrival_soc_pct is blank", "before arrival", "not come yet"))

    bad = pd.read_csv(aside / "report.csv")
    assert list(bad["vehicle_id"]) == ["blank", "backwards", "to-come"]
    assert not report(world, "09:15", bad.assign(arrival_soc_pct=30, departure_utc=when("13:00")))
    assert len(world.read(OBSERVED_CARS)) == 5


def test_a_car_with_no_charge_known_draws_what_it_asked_and_gives_nothing_back(world):
    report(world, "08:10", [*six_cars(), stay("ac", wanted_kwh=30, power_kw=11, **NO_CHARGE)])
    for time in ("08:15", "09:15"):
        bid(world, time)
    settle(world, "13:15")
    hours = world.read(CAR_HOURS, vehicle_id="ac")
    assert (hours["metered_kwh"].sum(), hours["throughput_kwh"].sum()) == pytest.approx((30, 0))


def test_tomorrows_cars_are_those_of_a_usual_day_once_three_have_been_seen():
    counts = {"2024-10-24": 2, "2024-10-25": 9, "2024-10-28": 4}
    rows = [
        stay(f"{day} {number}", f"{day} 06:30", f"{day} 15:00")
        for day, count in counts.items()
        for number in range(count)
    ]
    assert history_of(*rows[2:]).expected(date(2024, 10, 30), lambda cars: cars) is None
    cars = history_of(*rows).expected(date(2024, 10, 30), lambda cars: cars).at(0)
    assert list(zip(cars.arrival_h, cars.departure_h, cars.wanted_kwh, strict=True)) == [(6.5, 15, 40)] * 4


def test_a_plan_counts_on_the_sites_own_history_but_not_on_what_came_after_it(unplanned):
    world, days = unplanned, ("2024-10-23", "2024-10-24", "2024-10-25")
    rows = [stay(f"{day} {n}", f"{day} 07:00", f"{day} 14:00") for day in days for n in range(30)]
    report(world, "2024-10-28 16:05", rows)
    for day in ("2024-10-28", "2024-10-29"):
        assert not world.plan(f"{day} 16:10").failures
    six_cars_usd, thirty_usd = world.read(PLANS)["expected_profit_usd"]
    assert thirty_usd > 3 * six_cars_usd > 0


def test_a_night_across_a_months_end_is_one_stay_and_its_backtest_equals_live(unplanned):
    world, first, last = unplanned, date(2024, 9, 30), date(2024, 10, 1)
    world.ingest("2024-10-28 15:30")
    write_config(first_hour=9, last_hour=10)
    (own,), store = world.settings.sites, world.store
    rows = six_cars(arrival="2024-09-30 08:00", departure="2024-10-01 12:00")
    # It takes 1.9 kWh an hour from 18:00: 11.4 by midnight, and the rest of its 20 by morning.
    rows.append(stay("slow", "2024-09-30 18:00", "2024-10-01 07:00", power_kw=2))
    for row in read_report(drop(world, rows), ["default"], None).rows.groupby("arrival_utc"):
        record_report(store, OBSERVED_CARS, row[1], row[0])

    def run(moment):
        return LiveRun(world.settings, ReplayClock(moment))

    for day in (first, last):
        run(plan_time(day)).plan("default")
        for hour in (8.25, 9.25):
            run(local_time(day, hour)).bid("default")
    run(local_time(last + 60 * DAY)).settle("default")

    assert list(world.read(DAYS)["cars_basis"]) == ["observed"] * 2
    assert list(world.read(DAYS)["shortfall_kwh"]) == [0, 0]
    assert list(world.read(DEPARTURES, vehicle_id="slow")["final_kwh"]) == pytest.approx([31.4, 40])
    assert world.read(CAR_HOURS, vehicle_id="slow")["metered_kwh"].sum() == pytest.approx(20 / 0.95)
    assert (world.read(BIDS).groupby("operating_day")["regulation_mw"].sum() > 0).all()
    backtest(store, first, last, own)
    check_live_equals_backtest(store)
