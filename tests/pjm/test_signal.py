import zipfile
from datetime import UTC, date, time, timedelta

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

from evagg_core import InputError
from evagg_core.pjm.importing import import_files
from evagg_core.store.tables.market import OBSERVATIONS, SIGNAL_SAMPLES
from tests.pjm.made_up import at, export, held

HOUR = at("2020-07-16 10:00")
TIMES = pd.date_range(HOUR, periods=1800, freq="2s")
# A third of the hour at 0.6 and the rest at -0.3: up 0.2, down 0.2, and one step of 0.9.
VALUES = np.repeat([0.6, -0.3], [600, 1200])


@pytest.fixture
def send(store, tmp_path):
    def send(times, values, header=("timestamp", "value"), **options):
        pd.DataFrame(dict(zip(header, (times, values), strict=True))).to_csv(tmp_path / "t.csv", index=False)
        return import_files(store, [tmp_path / "t.csv"], **options)

    return send


def hourly(store):
    rows = store.read(OBSERVATIONS)
    return dict(zip(rows["series"], rows["value"].round(9), strict=True)), set(rows["is_complete"])


def samples(store):
    return store.read(SIGNAL_SAMPLES).set_index("time_utc")["value"]


def workbook(path, tabs):
    with xlsxwriter.Workbook(path) as book:
        formats = {date: "m/d/yyyy", time: "h:mm:ss", timedelta: "[h]:mm:ss"}
        formats = {kind: book.add_format({"num_format": text}) for kind, text in formats.items()}
        for name, rows in tabs.items():
            tab = book.add_worksheet(name)
            for number, row in enumerate(rows):
                for position, cell in enumerate(row):
                    tab.write(number, position, cell, formats.get(type(cell)))
    return path


@pytest.mark.parametrize("every", [1, 5])
def test_hourly_parts_and_mileage_outrank_an_estimate(send, store, tmp_path, every):
    send(TIMES[::every], VALUES[::every])
    import_files(store, [export(tmp_path / "e.csv", [HOUR], signal_up=0.5, signal_down=0.1)])
    assert hourly(store) == ({"signal_up": 0.2, "signal_down": 0.2, "signal_mileage": 0.9}, {True})
    assert list(samples(store)) == list(VALUES[::every])


def test_an_hour_may_arrive_live_in_pieces(send, store):
    send(TIMES[900:], VALUES[900:], known_at=at("2020-07-16 11:00"))
    assert hourly(store) == ({"signal_up": 0, "signal_down": 0.3, "signal_mileage": 0}, {False})
    send(TIMES[:901], VALUES[:901], known_at=at("2020-07-16 11:05"))

    assert hourly(store) == ({"signal_up": 0.2, "signal_down": 0.2, "signal_mileage": 0.9}, {True})
    assert list(held(store, "signal_up")["known_at"]) == [at("2020-07-16 11:05")]
    stamps = store.read(SIGNAL_SAMPLES)["known_at"]
    assert list(stamps) == [at("2020-07-16 11:05")] * 900 + [at("2020-07-16 11:00")] * 900


def test_history_for_an_hour_seen_live_is_stamped(send, store):
    send(TIMES[:10], VALUES[:10], known_at=at("2020-07-16 10:01"))
    send(TIMES, VALUES)
    assert (store.read(SIGNAL_SAMPLES)["known_at"][10:] > at("2021-01-01")).all()
    assert held(store, "signal_up")["known_at"].item() > at("2021-01-01")


@pytest.mark.parametrize(
    ("lost", "is_complete"), [(range(50, 53), True), (range(50, 80), False), (range(1790, 1800), False)]
)
def test_a_gap_makes_the_hour_incomplete(send, store, lost, is_complete):
    send(TIMES.delete(lost), np.delete(VALUES, lost))
    assert hourly(store)[1] == {is_complete}


@pytest.mark.parametrize(
    ("header", "text", "zone", "is_warned"),
    [
        (("Timestamp", "RegD"), "2020-07-16 10:00:00", None, True),
        (("time", "signal"), "2020-07-16 14:00:00", UTC, False),
        (("time_utc", "value"), "7/16/2020 2:00:00 PM", None, False),
        (("timestamp", "value"), "2020-07-16T14:00:00Z", None, False),
        (("timestamp", "value"), "1594908000", None, False),
    ],
)
def test_the_zone_of_telemetry_is_never_guessed_silently(send, store, caplog, header, text, zone, is_warned):
    send([text], [0.5], header, zone=zone)
    assert dict(samples(store)) == {HOUR: 0.5}
    assert ("--timezone" in caplog.text) == is_warned


@pytest.mark.parametrize(
    ("times", "values", "header", "message"),
    [
        (TIMES[:2], [0.5, 250], ("time", "value"), "row 3: the signal is 250"),
        (TIMES[[0, 0]], [0.5, 0.6], ("time", "value"), "row 3: .* differs from row 2"),
        (TIMES[:1], [0.5], ("time", "RegA"), "slow signal"),
        (["10:00:00"], [0.5], ("time", "value"), "has no date"),
        (["10:00:00"], [0.5], ("time", "07/01/2020"), "day or month comes first"),
    ],
)
def test_a_bad_signal_is_explained(send, store, times, values, header, message):
    with pytest.raises(InputError, match=message):
        send(times, values, header)
    assert not store.exists


@pytest.mark.parametrize(
    "days", [[date(2020, 7, 1), date(2020, 7, 2)], [date(2020, 7, 1), "=B1+1"], ["=X9", "=B1+1"]]
)
@pytest.mark.parametrize(
    "clock",
    [
        [time(0), time(23, 59, 58), time(0)],
        [timedelta(0), timedelta(seconds=86_398), timedelta(1)],
        [0, 86_398 / 86_400, 1],
        ["12:00:00 AM", "11:59:58 PM", "12:00:00 AM"],
    ],
)
def test_pjms_zipped_workbook(store, tmp_path, days, clock):
    rows = [[None, *days], [clock[0], 0.1, 0.3], [clock[1], 1.33, -0.4], [clock[2], 0.3, 0.9]]
    slow = [rows[0], [clock[0], 0.7, 0.7]]
    with zipfile.ZipFile(tmp_path / "2020.zip", "w") as archive:
        archive.write(
            workbook(tmp_path / "m.xlsx", {"Traditional": slow, "Dynamic": rows}), "2020/07 2020.xlsx"
        )

    import_files(store, [tmp_path / "2020.zip"])

    assert dict(samples(store)) == {
        at("2020-07-01"): 0.1,
        at("2020-07-01 23:59:58"): 1,
        at("2020-07-02"): 0.3,
        at("2020-07-02 23:59:58"): -0.4,
    }


@pytest.mark.parametrize(
    ("day", "blank", "kept"),
    [
        ("2020-03-08", 23, range(23)),
        ("2020-03-08", 2, [0, 1, *range(3, 24)]),
        ("2020-11-01", None, range(24)),
    ],
)
def test_day_columns_when_the_clocks_change(store, tmp_path, day, blank, kept):
    lines = [f",{hour:02}:00:00,{'' if hour == blank else hour / 100}\n" for hour in range(24)]
    (tmp_path / "s.csv").write_text(f",time,{day}\n" + "".join(lines))
    import_files(store, [tmp_path / "s.csv"])
    assert dict(samples(store)) == {at(day) + timedelta(hours=n): hour / 100 for n, hour in enumerate(kept)}


def test_after_the_redesign_the_one_signal_is_called_rega(store, tmp_path):
    tabs = {f"2025-10-0{day}": [["Time", "RegA"], [time(10), day / 10]] for day in (1, 2)}
    import_files(store, [workbook(tmp_path / "new.xlsx", tabs)])
    assert dict(samples(store)) == {at("2025-10-01 10:00"): 0.1, at("2025-10-02 10:00"): 0.2}
    old = workbook(tmp_path / "old.xlsx", {"Traditional": [[None, date(2020, 7, 1)], [time(10), 0.5]]})
    with pytest.raises(InputError, match="slow signal"):
        import_files(store, [old])


def test_date_and_time_in_separate_columns(store, tmp_path):
    (tmp_path / "s.csv").write_text("Date,Time,RegA,RegD\n7/16/2020,10:00:00,0.1,0.5\n")
    import_files(store, [tmp_path / "s.csv"])
    assert dict(samples(store)) == {HOUR: 0.5}
