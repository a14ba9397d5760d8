"""Fleet files, and the generator that writes them."""

import io
from datetime import date
from pathlib import Path

import pandas as pd
import pytest
import xlsxwriter

from evagg_core import InputError
from evagg_core.stays.fleet_file import fleet_csv, read_fleet
from evagg_core.stays.generate import generate_fleet
from tests.support import BENCHMARK_FLEET, car


def read(*cars, **options):
    pd.DataFrame(list(cars)).to_csv("fleet.csv", index=False, **options)
    return read_fleet(Path("fleet.csv"))


def test_without_optional_columns_a_car_is_two_way_with_a_floor_of_a_fifth():
    cars = read(car(soc=40, want=90, capacity=60, power=11)).at(0)
    assert (*cars.arrival_kwh, *cars.wanted_kwh, *cars.floor_kwh) == pytest.approx((24, 54, 12))
    assert (*cars.discharge_kw, *cars.arrival_h, *cars.departure_h) == (11, 7, 17)


def test_optional_columns_may_be_blank_for_some_cars():
    own = {"discharge_kw": 0, "floor_soc_pct": 30, "arrival_minute": 15, "departure_minute": 45}
    cars = read(car("a", **own), car("b")).at(0)
    assert list(cars.discharge_kw) == [0, 50]
    assert list(cars.floor_kwh) == [15, 10]
    assert (*cars.arrival_h, *cars.departure_h) == (7.25, 7, 17.75, 17)


@pytest.mark.parametrize(("incentive_usd", "hour"), [(0, 9), (99.99, 9), (100, 8), (250, 7), (1e6, 7)])
def test_a_row_holds_from_its_incentive_up_in_any_order(incentive_usd, hour):
    fleet = read(car(arrive=7, incentive=250), car(arrive=9), car(arrive=8, incentive=100))
    assert list(fleet.at(incentive_usd).arrival_h) == [hour]


def test_names_stay_text():
    names = ["007", "1e3", "7", "=A1", "NA", "Zoë, bay 2"]
    fleet = read(*map(car, names))
    Path("again.csv").write_text(fleet_csv(fleet), encoding="utf-8")
    assert list(read_fleet(Path("again.csv")).at(0).vehicle_id) == names


def test_a_spreadsheets_copies_are_the_same_fleet():
    cars = [car("a", soc=40.5), car("b", power=7.2)]
    expected = read(*cars).fleet_id
    pd.DataFrame(cars).to_json("fleet.json", orient="records")
    pd.DataFrame(cars).to_parquet("fleet.parquet")
    with xlsxwriter.Workbook("fleet.xlsx") as book:
        sheet = book.add_worksheet()
        header = [name.replace("_", " ").title() for name in cars[0]]
        for number, cells in enumerate([["North lot"], [], header, *(list(c.values()) for c in cars)]):
            sheet.write_row(number, 0, cells)
    assert read(*cars, sep=";", decimal=",", encoding="utf-16").fleet_id == expected
    assert [read_fleet(Path(name)).fleet_id for name in ("fleet.json", "fleet.xlsx")] == [expected] * 2
    assert read_fleet(Path("fleet.parquet")).fleet_id == expected
    assert read(car("a", soc="40.5%"), car("b", power=7.2)).fleet_id == expected
    assert read(cars[0], car("b", power=7.3)).fleet_id != expected


def test_rows_with_a_day_come_on_that_day_only():
    fleet = read(car("a", day="2019-05-01"), car("a", arrive=9, day="2019-05-02"))
    assert list(fleet.on(date(2019, 5, 2)).at(0).arrival_h) == [9]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (car(" "), "vehicle_id is blank"),
        (car("b", soc=101), "arrival_soc_pct is 101. It must be from 0 to 100"),
        (car("b", capacity=0), "capacity_kwh is 0"),
        (car("b", capacity=60_000), "capacity_kwh is 60000"),
        (car("b", power="fast"), "power_kw is 'fast'"),
        (car("b", power=None), "power_kw is blank"),
        (car("b", discharge_kw=-7), "discharge_kw is -7"),
        (car("b", arrive=7.5), "Put minutes in arrival_minute"),
        (car("b", arrive=9, leave=5), "leaves before it arrives"),
        (car("b", leave=7, arrival_minute=30, departure_minute=10), "leaves before it arrives"),
        (car("b", leave=24, departure_minute=1), "leaves after midnight"),
        (car("a"), "already has a row"),
        (car("b", incentive=10), "no row for an incentive of 0"),
        (car("b", floor_soc_pct=0.2), "every floor_soc_pct is at most 1"),
    ],
)
def test_a_bad_row_is_named(bad, message):
    with pytest.raises(InputError, match=f"fleet.csv, row 3: .*{message}"):
        read(car("a"), bad)


@pytest.mark.parametrize(
    ("cars", "message"),
    [
        ([car(soc=0.5)], "every arrival_soc_pct is at most 1"),
        ([car(soc=0, want=1)], "every departure_soc_pct is at most 1"),
        ([car(dischage_kw=0)], "Rename it to discharge_kw"),
        ([car("a", day="2019-05-01"), car("b")], "row 3: day is blank"),
        ([car(day="2019-05-01", incentive=5)], "cannot have an incentive"),
        ([{"arrival": "2019-05-01 08:00", "kwh": 5}], "make a fleet of it with `evagg fleet`"),
    ],
)
def test_a_file_that_would_be_misread_is_refused(cars, message):
    with pytest.raises(InputError, match=message):
        read(*cars)


def test_an_unused_column_is_announced_and_not_kept(caplog):
    assert "Pat" not in fleet_csv(read(car(driver="Pat")))
    assert "does not use: driver" in caplog.text


def test_a_charger_is_kept_and_makes_no_log_of_a_fleet():
    fleet = read(car("a", day="2019-05-01", charger_id="007"), car("b", day="2019-05-01"))
    assert list(fleet.rows["charger_id"].fillna("")) == ["007", ""]
    assert not fleet.is_recorded


def test_the_benchmark_fleet():
    fleet = read_fleet(BENCHMARK_FLEET)
    assert (len(fleet.at(0)), len(fleet.levels_usd(1500))) == (200, 1968)


def test_generated_habits_are_the_papers_truncated_gaussians():
    rows = generate_fleet(4000, seed=3).rows
    first = rows[rows["incentive_usd"] == 0]
    names = ["arrival_hour", "departure_hour", "arrival_soc_pct", "departure_soc_pct"]
    assert len(first) == 4000
    assert list(rows[names].min()) == [6, 13, 25, 60]
    assert list(rows[names].max()) == [12, 20, 95, 100]  # arrivals end just before 13:00
    # mean + sd (pdf(a) - pdf(b)) / (cdf(b) - cdf(a)); rounding hours down takes off a half
    assert list(first[names[:2]].mean()) == pytest.approx([9.12 - 0.5, 16.88 - 0.5], abs=0.1)
    assert list(first[names[2:]].mean()) == pytest.approx([67.3, 87.2], abs=0.8)


def test_a_higher_incentive_never_makes_a_car_less_useful():
    fleet = generate_fleet(50, max_incentive_usd=100)
    changes = fleet.rows.drop(columns="day").groupby("vehicle_id").diff()
    assert fleet.step_usd.max() <= 100
    assert (changes["arrival_hour"].max(), changes["departure_hour"].min()) == (0, 0)
    assert (changes["arrival_soc_pct"].min(), changes["departure_soc_pct"].max()) == (0, 0)
    assert (fleet.at(0).arrival_h - fleet.at(100).arrival_h).max() == 3


def test_the_command_writes_the_default_fleet(evagg):
    assert evagg("fleet", "-o", "fleet.csv").returncode == 0
    assert read_fleet(Path("fleet.csv")).fleet_id == generate_fleet().fleet_id


def test_the_command_follows_its_flags(evagg):
    flags = ("fleet", "--cars", 3, "--capacity-kwh", 80, "--power-kw", 7.2, "--discharge-kw", 0)
    first, again, other = (evagg(*flags, "--seed", seed).stdout for seed in (1, 1, 2))
    rows = pd.read_csv(io.StringIO(first))
    assert first == again != other
    assert list(rows["vehicle_id"].unique()) == ["ev001", "ev002", "ev003"]
    assert rows[["capacity_kwh", "power_kw", "discharge_kw"]].drop_duplicates().values.tolist() == [
        [80, 7.2, 0]
    ]


@pytest.mark.parametrize("cars", [0, 1])
def test_the_smallest_fleets_read_back(evagg, cars):
    evagg("fleet", "--cars", cars, "-o", "fleet.csv")
    assert len(read_fleet(Path("fleet.csv")).at(0)) == cars


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cars", "-1"], "--cars"),
        (["--power-kw", "nan"], "--power-kw"),
        (["--power-kw", "inf"], "--power-kw"),
        (["--timezone", "UTC"], "--timezone needs a charging log"),
        (["-o", "fleet.xlsx"], "End --output in .csv"),
        (["-o", "absent/fleet.csv"], "Cannot write absent/fleet.csv"),
    ],
)
def test_bad_flags_are_refused(evagg, tmp_path, flags, message):
    result = evagg("fleet", *flags)
    assert (result.returncode, result.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert message in result.stderr
