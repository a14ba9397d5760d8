import gzip
import json
import zipfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from evagg_core import InputError
from evagg_core.clock import EASTERN
from evagg_core.files import read_table, unpack

TABLE = "Car ID,Power (kW)\nZoë,7.5\n007,11\n"


@pytest.fixture
def read(tmp_path):
    def read(content, required=("a",)):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, required)

    return read


def zipped(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path.read_bytes()


def column(*cells):
    return "a;b\n" + "".join(f"{cell};x\n" for cell in cells)


@pytest.mark.parametrize(
    "content",
    [
        *(TABLE.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        TABLE.replace("\n", "\r"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", " | "),
        TABLE.replace("ë", "e\u0308"),
        TABLE.replace("\n", ",,\r\n").replace("Car ID", "CAR_ID"),
        "sep=;\n" + TABLE.replace(",", ";").replace(".", ","),
        "Our cars, by Ann\n\n" + TABLE.replace("\n007", "\n,\n# moved\nCar ID,Power (kW)\n007"),
        gzip.compress(TABLE.encode()),
        json.dumps([{"car_id": "Zoë", "power_kw": 7.5}, {"power_kw": "11", "car_id": "007"}]),
        '{"car_id": "Zoë", "power_kw": 7.5}\n{"car_id": "007", "power_kw": 11}\n',
    ],
)
def test_every_way_of_saving_reads_the_same(read, content):
    sheet = read(content, ["car_id", "Power kW"])
    assert list(sheet.texts("car_id")) == ["Zoë", "007"]
    assert list(sheet.numbers("power_kw")) == [7.5, 11]


def test_a_workbook_in_a_zip_keeps_its_row_numbers(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    tab = book.create_sheet("Cars")
    for row in (
        ["Title"],
        [],
        [None, "a", "b"],
        [None, 7.0, datetime(2018, 6, 4, 16)],
        [],
        [None, "x", None],
    ):
        tab.append(row)
    book.save(tmp_path / "cars.xlsx")
    members = {"cars.xlsx": (tmp_path / "cars.xlsx").read_bytes(), "__MACOSX/._cars.xlsx": b"\0\5"}

    sheet = read(zipped(tmp_path / "cars.zip", **members))

    assert list(sheet.texts("a")) == ["7", "x"]
    assert sheet.times("b", EASTERN, allow_blank=True)[0] == datetime(2018, 6, 4, 20, tzinfo=UTC)
    with pytest.raises(InputError, match=r"cars\.xlsx, sheet Cars, row 6: a is 'x'"):
        sheet.numbers("a")


@pytest.mark.parametrize("days", [1e11, -1e308])
def test_a_workbook_with_an_impossible_time_is_explained(read, tmp_path, days):
    book = openpyxl.Workbook()
    book.active.append(["a"])
    book.active.cell(2, 1, days).number_format = "[h]:mm:ss"
    book.save(tmp_path / "times.xlsx")
    with pytest.raises(InputError, match="is damaged"):
        read((tmp_path / "times.xlsx").read_bytes())


@pytest.mark.parametrize("cells", [["Z1048576"], ["A1", "XFD1048576"], ["A1", "A900000", "ZZ2"]])
def test_a_workbook_with_a_stray_cell_is_refused_unread(read, cells):
    book = openpyxl.Workbook()
    for cell in cells:
        book.active[cell] = "a"
    book.save("stray.xlsx")
    with pytest.raises(InputError, match=r"has a stray cell at [A-Z]+\d{6}"):
        read(Path("stray.xlsx").read_bytes())


def test_a_far_cell_that_is_only_formatted_is_no_stray(read):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A2"], book.active["Z1048576"].number_format = "a", 5, "0.0"
    book.save("formatted.xlsx")
    assert list(read(Path("formatted.xlsx").read_bytes()).numbers("a")) == [5]


def test_an_assumed_code_page_is_announced(read, caplog):
    read("a\nZoë\n".encode("cp1252")).texts("a")
    assert "save the file as UTF-8" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("b,c\n1,2\n", "no column a. Its header has b, c"),
        ("a,A\n1,2\n", "more than one column named a"),
        ("a,b\n1,2\n\n1,5,2\n", "row 4: it has 3 cells"),
        ("a,b,c\n1,2,3\n1,2\n1,2,3\n", "row 3: it has 2 cells"),
        ('a,b\n1,"2\n3,4\n5,6\n', "row 2: .* quotation marks"),
        ("a,b\n1,2\n,3\n", "row 3: a is blank"),
        ("a\n1\nNaN\n", "row 3: a is 'NaN'"),
        ('[{"a": 1.7e308}]', "not a finite number"),
        ("a\n1e999\n", "not a finite number"),
        ('[{"a": true}]', "item 1: a is 'True'"),
        ("a\n1.5\n2.5-\n", "row 3: a is '2.5-', which is not a finite number"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1", "not CSV, JSON or a workbook"),
        ("a\n50%\n", "not a finite number"),
        (column("1,234"), "decimals or thousands"),
        (column("1.234"), "decimals or thousands"),
        (column("1.5", "2.5", "1,5"), "row 4"),
        ('{"items": [{"a": 1}', "not valid JSON"),
        *(("a,b\n1,2\n".encode(name), "rare encoding") for name in ("utf-32", "utf-16-le")),
        ("a\n\uff11\uff10\n", "row 2: .* not a finite number"),
        ("<html>Sign in</html>", "not CSV, JSON or a workbook"),
        (gzip.compress(b"a\n1\n" * 99)[:-9], "cut short"),
        (b"PK\x03\x04 and no more", "cut short"),
    ],
)
def test_a_bad_table_is_explained(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).numbers("a")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (column("1,234", "0,5"), [1.234, 0.5]),
        (column("1,234", "0.5"), [1234, 0.5]),
        (column("1.234", "1.234,5"), [1234, 1234.5]),
        ("a;b\n1,234;2,5\n", [1.234]),
        ("a,b\n1.234,1\n", [1.234]),
        (
            column("$1,234.50", "($2.00)", "\u22123", "1\u00a0000", "1E-2", "n/a"),
            [1234.5, -2, -3, 1000, 0.01, np.nan],
        ),
    ],
)
def test_numbers_follow_the_files_own_marks(read, content, expected):
    np.testing.assert_array_equal(read(content).numbers("a", allow_blank=True), expected)


@pytest.mark.parametrize(
    "text",
    [
        "2018-06-14 16:00",
        "2018-06-14T20:00:00.000Z",
        "2018-06-14 13:00:00-07:00",
        "6/14/2018 4:00:00 PM",
        "6/14/18 4:00\u202fpm",
        "14/06/2018 16:00",
        "14.06.2018 16:00",
        "2018/06/14 16:00 EDT",
        "Thu, 14 Jun 2018 20:00:00 GMT",
        "June 14, 2018 4:00 PM",
        "43265.6666666667",
        "1529006400",
        "1529006400000",
    ],
)
def test_times_in_any_spelling(read, text):
    assert read(column(text)).times("a", EASTERN)[0] == datetime(2018, 6, 14, 20, tzinfo=UTC)


@pytest.mark.parametrize(
    ("cells", "day"),
    [
        (["01/02/2018 05:00", "13/02/2018 05:00"], "2018-02-01"),
        (["01.02.2018 05:00", "1/13/2018 5:00:00 AM"], "2018-01-02"),
        (["01/02/2018 23:00", "02/02/2018 00:00"], "2018-02-01"),
        (["1/2/2018 5:00:00 AM"], "2018-01-02"),
    ],
)
def test_the_file_settles_day_and_month(read, cells, day):
    assert str(read(column(*cells)).times("a", UTC)[0].date()) == day


@pytest.mark.parametrize(
    ("text", "zone", "message"),
    [
        ("01/02/2018 05:00", UTC, "day or month comes first"),
        ("2018-11-04 01:30", EASTERN, "came twice"),
        ("2018-03-11 02:30", EASTERN, "skipped"),
        ("2018-06-14 16:00", None, "no UTC offset"),
        ("2018-06-14 16:00 IST", UTC, "zone is unclear"),
        ("2018-02-30 16:00", UTC, "not a date"),
        ("2018-06-14 25:00", UTC, "not a date"),
        ("16:00", UTC, "not a date"),
    ],
)
def test_an_unclear_time_is_refused(read, text, zone, message):
    with pytest.raises(InputError, match=f"row 2: .*{message}"):
        read(column(text)).times("a", zone)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("step", ["h", "5min"])
def test_the_repeated_hour_is_told_by_row_order(read, step, direction):
    moments = pd.date_range("2018-11-04 04:00Z", "2018-11-04 08:00Z", freq=step)[::direction]
    sheet = read(column(*moments.tz_convert(EASTERN).strftime("%Y-%m-%d %H:%M")))
    assert list(sheet.times("a", EASTERN)) == list(moments)


def test_shuffled_rows_do_not_tell_the_repeated_hour(read):
    sheet = read(column(*(f"2018-11-04 0{hour}:00" for hour in (0, 3, 1, 1, 2))))
    with pytest.raises(InputError, match=r"row 4: .*came twice"):
        sheet.times("a", EASTERN)


def test_written_offsets_are_kept(read):
    offsets = read(column("2018-06-14 13:00-07:00", "2018-06-14 13:00")).written_times("a")["offset"]
    assert offsets[0] == timedelta(hours=-7)
    assert pd.isna(offsets[1])


def test_size_limits_count_unpacked_bytes(read, tmp_path, monkeypatch):
    monkeypatch.setattr(unpack, "TABLE_LIMIT_BYTES", 1000)
    monkeypatch.setattr(unpack, "FILE_LIMIT_BYTES", 2000)
    large, small = b"a\n" + b"1\n" * 500, b"a\n" + b"1\n" * 499
    assert len(read(gzip.compress(small))) == 499
    for content in (large, gzip.compress(large), zipped(tmp_path / "one.zip", x=large)):
        with pytest.raises(InputError, match="limit for one table"):
            read(content)
    with pytest.raises(InputError, match="limit for one archive"):
        read(zipped(tmp_path / "three.zip", x=small, y=small, z=small))


def test_a_lenient_sheet_keeps_good_rows_and_gives_each_bad_one_its_first_reason(tmp_path):
    lines = ["a,b", "1,2018-06-14 16:00", "x,y", "3,2018-11-04 01:30", "4,5,6", ",2018-06-14 16:00"]
    (tmp_path / "t").write_text("\n".join([*lines, "-7,2018-06-14 17:00"]))
    sheet = read_table(tmp_path / "t", ["a"], is_lenient=True)

    numbers, times = sheet.numbers("a"), sheet.times("b", EASTERN)
    sheet.where(numbers < 0).reject(np.array([True]), "a is negative.")

    np.testing.assert_array_equal(numbers, [1, np.nan, 3, 4, np.nan, -7])
    assert list(times.dt.hour.fillna(-1)) == [20, -1, -1, -1, 20, 21]
    assert list(sheet.is_usable) == [True] + [False] * 5
    expected = {3: "a is 'x'", 4: "came twice", 5: "it has 3 cells", 6: "a is blank", 7: "a is negative."}
    assert list(sheet.reasons) == list(expected)
    assert all(expected[row] in reason for row, reason in sheet.reasons.items())


def test_leniency_leaves_the_strict_sheet_strict(read):
    sheet = read("a\n1\nx\n")
    assert sheet.lenient().numbers("a")[0] == 1
    with pytest.raises(InputError, match="row 3"):
        sheet.numbers("a")


def test_a_quoted_cell_may_hold_lines(read):
    sheet = read('a,b,c\n1,"High St, 4\nYork",3\n4,5,6\n')
    assert (list(sheet.row_numbers), list(sheet.numbers("c"))) == ([2, 3], [3, 6])


def test_parquet_columns_of_any_type(read):
    moment = pd.Timestamp("2018-06-14 16:00", tz=EASTERN)
    columns = {
        "a": np.array([1.234, np.nan], "float32"),
        "name": pd.Categorical([None, "007"]),
        "zoned": [moment, None],
        "milliseconds": [1529006400000.0, np.nan],
        "clock": pd.to_timedelta(["13:00:02", None]),
    }
    content = pd.DataFrame(columns).to_parquet()
    sheet = read(gzip.compress(content))
    np.testing.assert_array_equal(sheet.numbers("a", allow_blank=True), [1.234, np.nan])
    assert list(sheet.texts("name")) == ["", "007"]
    assert [sheet.times(name, None, allow_blank=True)[0] for name in ("zoned", "milliseconds")] == [
        moment
    ] * 2
    assert sheet.seconds_of_day("clock")[0] == 13 * 3600 + 2
    with pytest.raises(InputError, match="Parquet file that is damaged or cut short"):
        read(content[:-20])


def test_parquet_is_measured_unpacked(read, monkeypatch):
    content = pd.DataFrame({"a": np.zeros(100_000)}).to_parquet()
    monkeypatch.setattr(unpack, "TABLE_LIMIT_BYTES", 10 * len(content))
    with pytest.raises(InputError, match="limit for one table"):
        read(content)
