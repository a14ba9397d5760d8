"""Logs as networks and spreadsheets really write them."""

from datetime import date, timedelta
from pathlib import Path

import pandas as pd
import pytest

from tests.fleet.made_up import HEADER, NEW_YORK, STAY, USUAL, daily, stays

GOOD = ["2024-05-13 08:05,2024-05-13 17:00,10", "2024-05-15 09:00,2024-05-15 17:30,8"]
MAY = daily(date(2018, 5, 1), [2] * 15)


def drawn_kwh(fleet):
    return round((fleet.steps.wanted_kwh - fleet.steps.arrival_kwh).sum() / 0.95, 3)


def arrivals(fleet):
    return [
        f"{row.day} {row.arrival_hour:02.0f}:{row.arrival_minute:02.0f}" for row in fleet.rows.itertuples()
    ]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        *(
            (f"2024-05-14 08:30,{never},12", "as unfinished")
            for never in (
                "",
                "NA",
                "NaT",
                "0",
                "1/1/1970 0:00",
                "0001-01-01T00:00:00Z",
                "0000-00-00 00:00:00",
            )
        ),
        ("2024-05-14 08:30,2024-05-14 16:30,NaN", "for a blank time or energy"),
        ("2024-05-14 08:30,2024-05-14 16:30,1e30", "for over 1,000 kWh"),
        ("2036-02-07 06:28,2036-02-07 09:00,4", "for a date far from the rest"),
    ],
)
def test_an_unusable_row_is_left_out_counted_and_named(build, row, cause):
    fleet, said = build(HEADER, GOOD[0], row, GOOD[1])
    assert (len(fleet.rows), drawn_kwh(fleet)) == (2, 18)
    assert f"3 rows read 1 left out {cause} 2 sessions kept" in said
    assert f"Left out {cause}: row 3" in said


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("2024-05-14 08:30,2024-05-14 16:30,lots", "energy_kwh is 'lots'"),
        ("2024-05-14 08:30,2024-05-14 16:30,inf", "energy_kwh is 'inf'"),
        ("2024-05-14 08:30,2024-05-14 16:30,10²", "energy_kwh is '10²'"),
        ("2024-05-14 08:30,in progress,12", "departure is 'in progress'"),
        ("2024-02-30 08:30,2024-05-14 16:30,12", "arrival is '2024-02-30 08:30'"),
        ("2024-05-14 08:30 XYZ,2024-05-14 16:30,12", "arrival is '2024-05-14 08:30 XYZ', whose zone"),
        ("2024-05-14 08:30,2024-05-14 16:30,12,5", "it has 4 cells"),
        ("2024-05-14 08:30,12", "it has 2 cells"),
        ('2024-05-14 08:30,"2024-05-14 16:30,12', "a quoted cell runs on"),
        ("2024-05-14 08:30,2024-05\0\0\0 16:30,12", "departure is '2024-05\\x00"),
        ("Total,,18", "arrival is 'Total'"),
    ],
)
def test_an_unreadable_row_is_left_out_with_its_reason(build, row, reason):
    fleet, said = build(HEADER, GOOD[0], row, GOOD[1])
    assert (len(fleet.rows), drawn_kwh(fleet)) == (2, 18)
    assert "3 rows read 1 left out as unreadable 2 sessions kept" in said
    assert f"log.csv, row 3: {reason}" in said


def test_two_stray_quotation_marks_do_not_swallow_the_rows_between(build):
    fleet, said = build(f"note,{HEADER}", f'"a,{STAY},1', f"b,{STAY},2", f'c",{STAY},4', f"d,{STAY},8")
    assert drawn_kwh(fleet) == 2 + 4 + 8
    assert "Left out as unreadable: row 2" in said


def test_na_among_decimal_commas(build):
    rows = ["13.05.2024 08:05;13.05.2024 17:00;10,5", "14.05.2024 08:30;NA;12,0"]
    fleet, _ = build("Start;End;kWh", *rows, "15.05.2024 09:00;15.05.2024 17:30;8,0")
    assert (len(fleet.rows), drawn_kwh(fleet)) == (2, 18.5)


@pytest.mark.parametrize("flags", [(), ("--arrival-column", "Start Date")])
def test_one_odd_cell_does_not_hide_that_date_and_time_are_apart(build, flags):
    rows = ["2019-05-01,08:30,17:15,20"] * 3 + ["2019-05-01,?,17:15,20", "n:a,08:30,17:15,20"]
    lines = (f"{row},2019-05-01" for row in rows)
    fleet, said = build("Start Date,Start Time,End Time,kWh,End Date", *lines, flags=flags)
    assert stays(fleet) == USUAL * 3
    assert "Left out as unreadable: rows 5, 6" in said


def test_an_odd_row_in_utc_costs_only_itself(build):
    fleet, said = build(HEADER, *MAY, "2018-05-02 12:00Z,2018-05-02 20:00Z,5")
    assert len(fleet.rows) == 30
    assert "row 32: arrival is in UTC. Give the site's zone" in said


@pytest.mark.parametrize(
    ("lines", "flags", "message"),
    [
        ([HEADER, *GOOD, *[f"{STAY},yes"] * 2], (), "2 of 4 rows cannot be read"),
        (
            [HEADER, *(f"{day}/5/2024 8:00,{day}/5/2024 17:00,5" for day in (10, 11, 12, 13))],
            ("--date-order", "mdy"),
            "row 5: arrival is '13/5/2024 8:00', which is not a date with the month first",
        ),
        ([f"{HEADER},Time Zone", f"{STAY},5,UTC"], (), "is in UTC. Give the site's zone"),
        (["start,end,meter_start,meter_stop", f"{STAY},100,120"], (), "Set --energy-unit"),
        (["start,end,a,b", f"{STAY},1,2"], ("--meter-start-column", "a"), "--meter-stop-column"),
        ([HEADER], ("--meter-start-column", "a", "--energy-column", "b"), "Leave one out"),
    ],
)
def test_a_column_that_must_be_wrong_is_refused(evagg, lines, flags, message):
    Path("log.csv").write_text("\n".join(lines))
    result = evagg("fleet", "log.csv", *flags)
    assert result.returncode == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("header", "row", "flags"),
    [
        (HEADER, "2019-05-01 08:30:00 CEST,2019-05-01 17:15:00 CEST,20", ()),
        (HEADER, "2019-05-01 14:30:00 CEST,2019-05-01 23:15:00 CEST,20", NEW_YORK),
        (HEADER, "Wed May 01 2019 08:30:00 GMT-0400 (EDT),Wed May 01 2019 17:15:00 GMT-0400 (EDT),20", ()),
        (HEADER, "2019-05-01 08:30 EDT,2019-05-01T17:15-04:00[America/New_York],20", NEW_YORK),
        (f"{HEADER},Time Zone", "2019-05-01 12:30,2019-05-01 21:15,20,UTC", NEW_YORK),
        (f"{HEADER},Time Zone", "2019-05-01 12:30,2019-05-01 21:15,20,UTC.", NEW_YORK),
        (f"{HEADER},tz", "2019-05-01 05:30,2019-05-01 14:15,20,America/Los_Angeles", NEW_YORK),
        (f"{HEADER},timezone", "2019-05-01 07:30,2019-05-01 16:15,20,CDT", NEW_YORK),
        (f"{HEADER},timezone", f"{STAY},20,EST", NEW_YORK),
        (f"{HEADER},timezone", f"{STAY},20,America/Los_Angeles", ()),
        (f"{HEADER},timezone", "2019-05-01 12:30Z,2019-05-01 21:15Z,20,America/Chicago", NEW_YORK),
        ("Start Date/Time,Stop Date/Time,Start Value,Stop Value", f"{STAY},100000,120000", ()),
        ("start,end,meterStart (kWh),meterStop (kWh)", f"{STAY},100.1,120.1", ()),
        (f"{HEADER},meter_start,meter_stop", f"{STAY},20,0,5000", ()),
        (
            "start,end,Anfang,Ende",
            f"{STAY},100,120",
            ("--meter-start-column", "Anfang", "--meter-stop-column", "Ende", "--energy-unit", "kwh"),
        ),
    ],
)
def test_more_layouts_give_the_same_car(build, header, row, flags):
    assert stays(build(header, row, flags=flags)[0]) == USUAL


def test_each_cell_may_have_its_own_unit(build):
    assert drawn_kwh(build(HEADER, f"{STAY},5 kWh", f"{STAY},6 kWh", f"{STAY},700 Wh")[0]) == 11.7


def test_years_without_their_century_are_read_with_a_note(build, caplog):
    fleet, _ = build(HEADER, *(row.replace("2024", "0024") for row in GOOD))
    assert arrivals(fleet) == ["2024-05-13 08:05", "2024-05-15 09:00"]
    assert "has years like 0024, read as 2024" in caplog.text


def test_a_jumping_clock_does_not_stretch_the_log(build):
    strays = daily(date(2000, 1, 1), [1]), daily(date(2018, 11, 1), [1])
    fleet, said = build(HEADER, *strays[0], *MAY, *strays[1])
    assert len(fleet.rows) == 30
    assert "far from the rest: rows 2, 33 From 2018-05-01 to 2018-05-15" in said


def test_a_log_of_two_periods_keeps_both(build):
    assert len(build(HEADER, *MAY, *daily(date(2021, 5, 1), [2] * 3))[0].rows) == 36


@pytest.mark.parametrize(
    ("first", "days", "order"),
    [(date(2024, 5, 1), 61, list), (date(2024, 5, 1), 61, sorted), (date(2023, 1, 1), 365, list)],
)
def test_days_swapped_with_months_are_noticed(build, first, days, order):
    true = [first + timedelta(number) for number in range(days)]
    swapped = [day if day.day > 12 else date(day.year, day.day, day.month) for day in true]
    said = [build(HEADER, *(daily(day, [1])[0] for day in order(dates)))[1] for dates in (true, swapped)]
    assert ["days up to 12 look swapped with months" in words for words in said] == [False, True]


@pytest.mark.parametrize(("zone", "flags"), [(None, ()), ("America/Los_Angeles", ()), ("UTC", NEW_YORK)])
def test_a_log_as_parquet(build, zone, flags):
    times = pd.to_datetime(STAY.split(",")).tz_localize("America/New_York" if flags else zone)
    times = times.tz_convert(zone) if zone else times
    rows = {"start": [times[0]] * 2, "end": [times[1], None], "kwh": [20.0, 5.0], "tags": [[1], []]}
    pd.DataFrame(rows).to_parquet("log.parquet")
    fleet, said = build(path="log.parquet", flags=flags)
    assert stays(fleet) == USUAL
    assert "Left out as unfinished: row 2" in said
