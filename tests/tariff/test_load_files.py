import random
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

from evagg_core import InputError
from evagg_core.tariff import bill_cautions, monthly_bills, read_load, tariff_of

EASTERN = "America/New_York"


def read(text):
    """Rows are separated by |. Return the power by UTC start, and the notes."""
    Path("load.csv").write_text(text.replace("|", "\n") + "\n")
    load, notes = read_load(Path("load.csv"), EASTERN)
    return {f"{start:%d %H:%M}": round(kw, 9) for start, kw in load.power_kw.items()}, " ".join(notes)


def on(day, header, rows):
    return "|".join([header, *(f"{day} {row}" for row in rows.split())])


@pytest.mark.parametrize(
    "text",
    [
        on("2018-06-14", "time,power_kw", "12:00,8 12:15,4"),
        on("2018-06-14", "time,power_kw", "12:15,4 12:00,8"),
        on("2018-06-14", "Timestamp,Usage (kWh)", "12:00:02,2 12:14:58,1"),
        on("2018-06-14", "Interval End,Wh", "12:15,2000 12:30,1000"),
        on("2018-06-14", "IntervalEnding,LoadKW", "12:14:59,8 12:29:59,4"),
        on("2018-06-14", "time,load_mw", "12:00,0.008 12:15,0.004"),
        on("2018-06-14", "time,kW", "12:00-04:00,8 12:15-04:00,4"),
        on("2018-06-14", "time,kW,kWh,kVARh,cost_per_kwh", "12:00,9,2,5,1 12:15,9,1,5,1"),
        on("2018-06-14", "time,Delivered kWh,Received kWh", "12:00,3,1 12:15,1,"),
        on("2018-06-14", "time,kWh", "12:00,2 12:15,1") + "|Total,3",
        "Date;Time;kW|14.06.2018;12:00;8,0|14.06.2018;12:15;4,0",
        "Date,End Time,kW|6/14/2018,12:15 PM,8|6/14/2018,12:30 PM,4",
        "End,Start,kW|2018-06-14 12:15,2018-06-14 12:00,8|2018-06-14 12:30,2018-06-14 12:15,4",
        "Start Date,End Date,End Time,Start Time,kW"
        "|2018-06-14,2018-06-14,12:15,12:00,8|2018-06-14,2018-06-14,12:30,12:15,4",
        "Name,A Site||TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST"
        "|Electric usage,2018-06-14,12:00,12:14,2,kWh,$1|Electric usage,2018-06-14,12:15,12:29,1,kWh,$1",
    ],
)
def test_layouts(text):
    assert read(text) == ({"14 16:00": 8, "14 16:15": 4}, "")


@pytest.mark.parametrize(
    "text",
    [
        "Date,Hour Ending,kWh|2018-06-14,23,1|2018-06-14,24,2|2018-06-15,1,3",
        "Date,Hour,kWh|2018-06-14,23,1|2018-06-14,24,2|2018-06-15,1,3",
        "Date,Hour,kWh|2018-06-14,22,1|2018-06-14,23,2|2018-06-15,0,3",
        "time,kWh|2018-06-14 23:00,1|2018-06-14 24:00,2|2018-06-15 01:00,3",
        "Date,End,kWh|2018-06-14,23:00,1|2018-06-14,00:00,2|2018-06-15,01:00,3",
    ],
)
def test_midnight(text):
    assert read(text) == ({"15 02:00": 1, "15 03:00": 2, "15 04:00": 3}, "")


def test_a_column_named_utc():
    power_kw, notes = read(on("2018-06-14", "time_utc,kw", "16:00,8 16:15,4"))
    assert power_kw == {"14 16:00": 8, "14 16:15": 4}
    assert "converted to America/New_York" in notes


def test_a_file_that_ends_each_day_at_midnight_is_of_interval_ends():
    ends = pd.date_range("2018-06-14 01:00", periods=24, freq="h")
    power_kw, notes = read("time,kw|" + "|".join(f"{end},1" for end in ends))
    assert (min(power_kw), max(power_kw)) == ("14 04:00", "15 03:00")
    assert "interval ends" in notes


@pytest.mark.parametrize(
    ("day", "header", "rows", "first"),
    [
        ("2018-03-11", "start,kw", "00:00,1 01:00,2 03:00,3 04:00,4", 5),
        ("2018-03-11", "start,kw", "00:00,1 01:00,2 02:00, 03:00,3 04:00,4", 5),
        ("2018-03-11", "end,kw", "01:00,1 03:00,2 04:00,3 05:00,4", 5),
        ("2018-03-11", "end,kw", "01:00,1 02:00,2 04:00,3 05:00,4", 5),
        ("2018-11-04", "start,kw", "00:00,1 01:00,2 01:00,3 02:00,4", 4),
        ("2018-11-04", "start,kw", "02:00,4 01:00,3 01:00,2 00:00,1", 4),
        ("2018-11-04", "end,kw", "01:00,1 01:00,2 02:00,3 03:00,4", 4),
        ("2018-11-04", "end,kw", "01:00,1 02:00,2 02:00,3 03:00,4", 4),
        ("2018-11-04", "start,kw", "00:00-04,1 01:00-04,2 01:00-05,3 02:00-05,4", 4),
    ],
)
def test_clock_changes(day, header, rows, first):
    assert read(on(day, header, rows)) == ({f"{day[-2:]} {first + n:02}:00": n + 1 for n in range(4)}, "")


@pytest.mark.parametrize(
    ("day", "rows", "kept", "said"),
    [
        (
            "2018-03-11",
            "01:00,1 02:00,2 03:00,3",
            [1, 3],
            "1 reading(s) in the hour that the clocks skip, from row 3",
        ),
        ("2018-11-04", "00:00,1 01:00,2 02:00,3", [1, 2, 3], "begins at 2018-11-04 01:00 EST"),
        ("2018-06-14", "00:00,1 01:00, 02:00,2 03:00,3 06:00,4", [1, 2, 3, 4], "2 gap(s), 3 hour(s) in all"),
        ("2018-06-14", "00:00, 01:00,1 02:00,2", [1, 2], "1 reading(s) are blank, from row 2"),
        ("2018-06-14", "00:00,1 01:00,2 01:00,2", [1, 2], "1 row(s) that repeat"),
        ("2018-06-14", "00:00-05:00,1 01:00-05:00,2", [1, 2], 'set "timezone"'),
    ],
)
def test_what_is_missing_or_left_out_is_said(day, rows, kept, said):
    power_kw, notes = read(on(day, "time,kw", rows))
    assert list(power_kw.values()) == kept
    assert said in notes


def test_daily_readings_are_spread_over_each_days_own_hours():
    power_kw, notes = read("date,kwh|2018-03-10,24|2018-03-11,46|2018-03-12,72")
    assert list(power_kw.values()) == [1] * 24 + [2] * 23 + [3] * 24
    assert "gap" not in notes


def test_a_load_that_climbs_each_morning_is_no_running_total():
    day_kwh = [100] * 6 + [*range(101, 113)] + [110, 108, 106, 104, 102, 100]
    starts = pd.date_range("2018-06-14", periods=72, freq="h")
    power_kw, _ = read("time,kwh|" + "|".join(f"{start},{day_kwh[start.hour]}" for start in starts))
    assert list(power_kw.values()) == day_kwh * 3


QUARTERS = " ".join(f"{n // 4:02}:{n % 4 * 15:02},{n}" for n in range(48))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "no table"),
        ("time,kw", "no rows"),
        (on("2018-06-14", "time,load", "12:00,8 12:15,4"), "has the columns time, load.*power_kw"),
        (on("2018-06-14", "time,lot_kw,office_kw", "12:00,8,1 12:15,4,1"), "lot_kw, office_kw. Keep one"),
        (on("2018-06-14", "time,usage,units", "12:00,8,kWh 12:15,4,therms"), "units kwh, therms"),
        (on("2018-06-14", "time,kw", "12:00,8"), "two times or more"),
        (on("2018-06-14", "time,kw", "12:00, 12:15,"), "no readings"),
        (on("2018-06-14", "time,kw", "12:00,8 12:15,high"), "row 3: kw is 'high'"),
        (on("2018-06-14", "time,kw", "12:00,8 12:15,1e30"), "row 3: no meter"),
        (on("2018-06-14", "time,kw", "12:00,8 12:15,4") + "|,12", "row 4: the reading has no time"),
        (on("2018-06-14", "time,kw", "12:00,8 12:15,4 12:15,5"), "row 4: row 3 has another reading"),
        (on("2018-06-14", "time,kw", "12:00,8 12:15,4 12:30,4 12:37,5"), "row 5: it comes 7 minutes"),
        (
            on("2018-06-14", "time,kw", QUARTERS + "".join(f" {h}:00,1" for h in range(12, 24))),
            "60 minutes after",
        ),
        (on("2018-06-14", "time,kwh", QUARTERS), "running total"),
        (
            on("2018-06-14", "time,kwh", " ".join(f"{h}:00,{5000 + 10 * h}" for h in range(24))),
            "running total",
        ),
        (
            on("2018-06-14", "time,kwh", "12:00,8 12:15,4 12:22,2 12:30,4 12:45,4 13:00,4"),
            "row 4: it comes 7",
        ),
        ("date,interval,kw|2018-06-14,29,1|2018-06-14,30,1", "neither 24, 48"),
        ("date,kwh|2018-01-01,9|2018-02-01,8|2018-03-01,9", "not interval data"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_file_is_explained(text, said):
    with pytest.raises(InputError, match=said):
        read(text)


@pytest.mark.parametrize("step", ["15min", "7min", "90min", "2h", "D"])
def test_no_mutated_file_gives_a_traceback(step):
    junk = [
        "",
        "x",
        "-1",
        "1e400",
        "24:00",
        "2018-03-11 02:30",
        "2018-11-04 01:00",
        "2099-01-01",
        "end",
        "date",
    ]
    junk += ["2018-03-11 01:00Z", "kwh", "time", "hour", "units", "usage", "7"]
    tariff, chance, billed = tariff_of({"flatdemandstructure": [[{"rate": 1}]]}), random.Random(step), 0
    for _ in range(30):
        first = chance.choice(["2018-03-11 00:00", "2018-11-04 00:00"])
        rows = [
            ["time", "kw", "note"],
            *([str(t), "5", ""] for t in pd.date_range(first, periods=4, freq=step)),
        ]
        for _ in range(chance.randint(1, 3)):
            chance.choice(rows)[chance.randrange(3)] = chance.choice(junk)
        Path("load.csv").write_text("\n".join(map(",".join, rows)))
        with suppress(InputError):
            load, _ = read_load(Path("load.csv"), EASTERN)
            assert list(bill_cautions(tariff, load))
            assert monthly_bills(tariff, load).notna().all(axis=None)
            billed += 1
    assert billed
