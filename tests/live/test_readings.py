"""Readings that cannot be true are set aside at the inbox. Unusual ones are billed, and alerted."""

import gzip
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evagg_core.clock import EASTERN
from evagg_core.day.site import site_tariff
from evagg_core.errors import EvaggError
from evagg_core.live.inbox import intake
from evagg_core.live.inbox.rejected import rejected_files
from evagg_core.metering.checks import Ratings, meter_doubts, meter_faults
from evagg_core.store import Store
from evagg_core.store.tables.reports import AWARDS, METERS
from evagg_core.store.tables.results import SETTLEMENTS
from evagg_core.store.tables.retail import BUILDING_LOADS, LOADS
from evagg_core.store.tables.setup import OBSERVED_CARS
from evagg_core.tariff import Load, monthly_bills
from tests.live.billed import (
    TUESDAY,
    WEDNESDAY,
    alerts,
    bill,
    budget_kw,
    configure,
    lot_readings,
    run,
    ten_stays,
)
from tests.live.reports import award, drop, reading, report, stay, when
from tests.support import a_few

approx = pytest.approx
NOON = 20  # the place of 12:00 among `lot_readings`
TEN_CARS = Ratings(charger_kw=7, lot_kw=70, feed_kw=0)


def next_morning(world, rows):
    """Send the day's readings, and return the bill and the next day's budget."""
    drop(world, rows)
    run(world, "18:15")
    run(world, f"{WEDNESDAY} 08:15")
    return bill(world)["bill_usd"], budget_kw(world, f"{WEDNESDAY} 09:00")


def judged(check, past_kw=(), **columns):
    rows = pd.DataFrame(columns).reindex(columns=["energy_kwh", "power_kw", "building_kw", "offered_kw"])
    rows = rows.assign(vehicle_id="", time_utc=pd.date_range(when("08:00"), periods=len(rows), freq="15min"))
    found = check(rows, TEN_CARS, pd.Series(past_kw, dtype=float))
    return dict(found[found != ""])


@pytest.mark.parametrize(
    ("check", "columns", "place", "cause"),
    [
        (meter_faults, {"power_kw": [20, 65_535, 20]}, 1, "far too much"),
        (meter_faults, {"power_kw": [20, 20_000, 20]}, 1, "may be in W."),
        (meter_faults, {"power_kw": [20, -20, 20]}, 1, "cannot feed back"),
        (meter_faults, {"building_kw": [30_000], "past_kw": [30] * 4}, 0, "may be in W."),
        (meter_doubts, {"power_kw": [20, 300, 20]}, 1, "well over its chargers' rating"),
        (meter_doubts, {"energy_kwh": [0, 5, 65, 70]}, 2, "risen well over"),
        (meter_doubts, {"energy_kwh": [0, 5, 510, 15, 20]}, 2, "does not follow"),
        (meter_doubts, {"energy_kwh": [0, 5, 510, 515, 520]}, 2, "a new meter's first count"),
        (meter_doubts, {"energy_kwh": [900, 905, 0.91, 915]}, 2, "does not follow"),
        (meter_doubts, {"building_kw": [30, 31, 29, 30, 120, 31] + [30] * 30}, 4, "usual peak"),
        (meter_doubts, {"building_kw": [2, 150], "past_kw": [2] * 30}, 1, "usual peak"),
    ],
)
def test_one_odd_reading_is_named_with_its_cause_and_only_an_impossible_one_is_a_fault(
    check, columns, place, cause
):
    found = judged(check, **columns)
    assert list(found) == [place]
    assert cause in found[place]
    assert bool(judged(meter_faults, **columns)) is (check is meter_faults)


@pytest.mark.parametrize(
    "columns",
    [
        {"power_kw": [0, 75, -0.1]},
        {"energy_kwh": [900, 905, 3, 8]},
        {"building_kw": [20] * 20 + [300] * 20},
        {"building_kw": np.random.default_rng(0).uniform(-300, 100, 200)},
    ],
    ids=["a little over", "a reset", "morning", "clouds"],
)
def test_what_real_meters_do_is_let_in_with_no_word(columns):
    assert not judged(meter_faults, **columns)
    assert not judged(meter_doubts, **columns)


@pytest.mark.parametrize("wrong_kw", a_few([65_535, 20_000], ["20000"]))
def test_a_wild_reading_sets_no_bill_and_no_budget_and_its_correction_gets_in(retail, wrong_kw):
    rows = lot_readings().drop(columns="energy_kwh")
    rows.loc[NOON, "power_kw"] = wrong_kw
    assert next_morning(retail, rows) == approx((216, 20), rel=0.01)
    assert f"row {NOON + 2}: power_kw is {wrong_kw:,}" in alerts(retail, "rejected_files")[0]
    assert not report(retail, f"{WEDNESDAY} 08:20", rows[NOON : NOON + 1].assign(power_kw=20))
    run(retail, f"{WEDNESDAY} 09:15")
    assert set(retail.read(SETTLEMENTS, operating_day=when("12:00").date())["energy_basis"]) == {"meter"}


@pytest.mark.parametrize(
    ("row", "table"),
    [(reading("12:00", power_kw=900), METERS), (stay("lorry", power_kw=1000), OBSERVED_CARS)],
)
def test_a_wild_row_is_stored_once_a_person_confirms_it_and_never_by_a_retry(retail, row, table):
    for time in ("16:20", "16:21"):
        (note,) = report(retail, time, [row])
        assert "add a column is_confirmed" in note
    assert row["power_kw"] not in set(retail.store.read(table)["power_kw"])
    kept = pd.read_csv(retail.settings.inbox / "rejected/report.csv", dtype=str)
    other = kept.assign(power_kw=5000, vehicle_id="other", is_confirmed="")
    sound = row | {name: 20 for name in row if name.endswith("_kw")} | {"vehicle_id": "sound"}
    drop(retail, [sound], "a.csv")
    (note,) = report(retail, "16:30", pd.concat([other, kept.assign(is_confirmed="TRUE")]))
    assert note.startswith("1 row(s) were set aside")
    assert set(retail.store.read(table)["power_kw"]) - {7} == {20, row["power_kw"]}


def test_a_car_over_its_rating_is_stored_and_noted_once(retail):
    for time in ("16:20", "16:25"):
        assert not report(retail, time, [reading("12:00", "0", power_kw=11.5)])
    assert retail.store.read(METERS)["power_kw"].item() == 11.5
    run(retail, "17:15")
    (text,) = alerts(retail, "unusual_readings")
    assert "1 reading(s)" in text
    assert "2024-10-29T16:00:00Z, 0: power_kw is 11.5" in text


def test_a_file_that_breaks_the_screening_costs_only_itself(world, monkeypatch):
    def break_on_13(rows, *more):
        if (rows["power_kw"] == 13).any():
            raise TypeError
        return meter_faults(rows, *more)

    monkeypatch.setattr(intake, "meter_faults", break_on_13)
    drop(world, [reading("08:00", power_kw=13)], "unlucky.csv")
    drop(world, [award("09:00", "09:30", 0.1)], "award.csv")
    (note,) = report(world, "08:10", [reading("08:05", power_kw=12)])
    assert "unlucky.csv is unreadable: TypeError" in note
    assert (world.store.read(METERS)["power_kw"].item(), len(world.store.read(AWARDS))) == (12, 1)


@pytest.mark.parametrize(("limit_kw", "severities"), [(40, ["critical"]), (70, [])])
def test_a_lot_that_passes_its_import_limit_is_billed_and_is_critical(retail, limit_kw, severities):
    configure(import_limit_kw=limit_kw)
    rows = lot_readings().drop(columns="energy_kwh")
    rows.loc[NOON, "power_kw"] = 70
    drop(retail, rows)
    run(retail, "18:15")
    assert bill(retail)["peak_kw"] == approx(70)
    told = [body for body in retail.alarm.accepted("alert") if body["problem"] == "over_limit"]
    assert [body["severity"] for body in told] == severities


@pytest.mark.parametrize(("limit_kw", "count"), [(10, 1), (14, 0)])
def test_cars_that_pass_their_circuits_limit_are_critical(empty, limit_kw, count):
    configure()
    with Path("evagg.toml").open("a") as file:
        file.write(f'\n[[circuits]]\nname = "west"\nlimit_kw = {limit_kw}\nchargers = ["W*"]\n')
    assert not empty.plan("2024-10-28 16:00").failures
    stays = [own | {"charger_id": at} for own, at in zip(ten_stays(), ("W1", "W2", "E1"), strict=False)]
    drop(empty, stays, "stays.csv")
    times = {when(f"{TUESDAY} 08:00"): 0, when(f"{TUESDAY} 09:00"): 7}
    drop(empty, [{"vehicle_id": n, "time_utc": at, "energy_kwh": times[at]} for n in "012" for at in times])
    run(empty, "09:15")
    assert sum("the circuit west at 14.0 kW" in text for text in alerts(empty, "over_limit")) == count


def test_a_building_that_is_read_hourly_is_billed_on_its_readings_alone(retail):
    hours_kw = np.where(np.arange(19) < 8, 2.0, 150.0)
    times = pd.date_range(when("00:00"), periods=19, freq="h")
    rows = pd.DataFrame({"time_utc": times, "building_kw": hours_kw})
    assert not report(retail, "16:20", rows[:8])
    drop(retail, pd.concat([lot_readings(), rows[8:]]))
    run(retail, "18:15")
    assert bill(retail)[["energy_kwh", "peak_kw"]].tolist() == approx([160 + 8 * 2 + 10 * 150, 170])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["office-2018.csv", "office-solar-2018.csv"])
def test_an_office_sent_a_day_at_a_time_is_billed_its_true_peak_in_every_month(empty, shared, name):
    configure()
    office = pd.read_csv(shared / "data/buildings" / name, parse_dates=["time"])
    times = office["time"].dt.tz_localize(EASTERN, ambiguous=False, nonexistent="NaT")
    rows = pd.DataFrame({"time_utc": times, "building_kw": office["power_kw"]}).dropna()
    for day, own in rows.groupby(rows["time_utc"].dt.date):
        assert not report(empty, f"{day + timedelta(1)} 00:15", own)
    tariff = site_tariff(empty.settings.sites[0])
    power_kw = empty.store.read(BUILDING_LOADS).set_index("time_utc")["power_kw"]
    bills = monthly_bills(tariff, Load(power_kw, tariff.window))
    peaks_kw = office["power_kw"].groupby(office["time"].dt.month).max()
    assert bills["peak_kw"].tolist() == approx(peaks_kw.tolist())
    assert bills["demand_usd"].tolist() == approx((10 * peaks_kw).tolist(), abs=0.01)
    print(len(list(empty.settings.inbox.glob("unusual/*"))), "days had an unusual reading")


def counted(kwh, count_kwh):
    return np.floor(kwh / count_kwh + 1e-9) * count_kwh


@pytest.mark.parametrize("seed", a_few(range(96), ["0", "5", "26"]))
def test_no_row_of_a_sound_day_is_set_aside_and_its_bill_is_right(retail, seed):
    """Ten cars each draw a steady power from 08:00 to 16:00, on one register or on their own."""
    rng = np.random.default_rng(seed)
    count_kwh, step_s = [1, 0.1, 0.01, 0.001][seed % 4], [10, 60, 300, 900, 1800, 3600][seed // 4 % 6]
    times = pd.date_range(when("07:00"), when("17:00"), freq=f"{step_s}s")
    hours = np.array((times - when("08:00")) / pd.Timedelta(hours=1)).clip(0, 8)
    cars_kw = rng.uniform(1.4, 11, 10)
    meters_kw = {str(n): kw for n, kw in enumerate(cars_kw)} if seed // 24 % 2 else {"": cars_kw.sum()}
    rows = [
        pd.DataFrame({"time_utc": times, "vehicle_id": name}).assign(
            energy_kwh=counted(rng.uniform(5000, 9000) + kw * hours, count_kwh)
        )
        for name, kw in meters_kw.items()
    ]
    building = pd.DataFrame({"time_utc": pd.date_range(when("00:00"), periods=72, freq="15min")})
    building["building_kw"] = rng.uniform(2, 30, 72)
    building.loc[rng.integers(0, 72, 3), "building_kw"] = rng.uniform(60, 300, 3)
    building_kw, is_parked = building["building_kw"], building.index.isin(range(32, 64))
    drop(retail, pd.concat([*rows, building]))
    run(retail, "18:15")

    assert not rejected_files(retail.settings.inbox)
    # Each register is unsure by one count, at each end of the day and over the peak's own reading.
    unsure_kwh, billed = count_kwh * len(meters_kw), bill(retail)
    energy_kwh, peak_kw = (
        8 * cars_kw.sum() + building_kw.sum() / 4,
        (building_kw + cars_kw.sum() * is_parked).max(),
    )
    unsure_kw = unsure_kwh * 3600 / max(step_s, 900) + 0.01
    assert billed["energy_kwh"] == approx(energy_kwh, abs=unsure_kwh + 0.01)
    assert billed["peak_kw"] == approx(peak_kw, abs=unsure_kw)
    assert billed["bill_usd"] == approx(10 * peak_kw + 0.1 * energy_kwh, abs=10 * unsure_kw + unsure_kwh)


def test_a_register_that_jumps_leaves_a_gap_for_the_model_and_no_zero(retail):
    rows = lot_readings().drop(columns="power_kw")
    rows.loc[NOON:, "energy_kwh"] += 6000
    assert next_morning(retail, rows) == approx((216, 20), rel=0.01)
    assert bill(retail)["energy_kwh"] == approx(160, abs=0.1)
    assert "energy_kwh is 11,080" in alerts(retail, "unusual_readings")[0]


def test_a_reading_that_could_be_true_is_billed_and_alerted_and_still_raises_no_budget(retail):
    rows = lot_readings().drop(columns="energy_kwh")
    rows.loc[NOON, "power_kw"] = 60
    assert next_morning(retail, rows) == approx((600 + 17, 20), rel=0.01)
    assert "60.0 kW from 2024-10-29T16:00:00Z" in alerts(retail, "over_budget")[0]


def test_cars_energy_in_wh_is_alerted_and_the_model_stands_in(retail):
    rows = [
        reading(f"{hour:02}:00", str(n), energy_kwh=2000 * (hour - 8))
        for n in range(10)
        for hour in range(8, 17)
    ]
    assert next_morning(retail, rows)[0] == approx(216, rel=0.01)
    assert bill(retail)["energy_kwh"] == approx(160, abs=0.1)
    assert set(retail.read(LOADS).query("cars_kw > 0")["energy_basis"]) == {"model"}
    assert "It may be in Wh" in alerts(retail, "unusual_readings")[0]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"power_kw": 3680, "wanted_kwh": 9000}, "power_kw is 3,680, which is too much for any charger"),
        ({"power_kw": 7200}, "It may be in W."),
        ({"wanted_kwh": 9000}, "It may be in Wh."),
        ({"left_utc": when(f"{WEDNESDAY} 16:00")}, "left_utc 2024-10-30T20:00:00Z has not come yet"),
        ({"reported_utc": when("2036-10-29 08:00")}, "reported_utc 2036"),
    ],
)
def test_stays_that_cannot_be_true_are_set_aside(retail, wrong, cause):
    (note,) = report(retail, f"{WEDNESDAY} 08:10", [row | wrong for row in ten_stays(WEDNESDAY)])
    assert cause in note
    assert len(retail.read(OBSERVED_CARS)) == 10


def test_a_stored_row_from_the_future_no_longer_outranks_its_correction(world):
    report(world, "08:10", [stay("a")])
    stored = world.read(OBSERVED_CARS).drop(columns=["revision", "is_current"])
    world.store.write({OBSERVED_CARS: stored.assign(reported_utc=when("2036-10-29 08:00"))})
    report(world, "08:20", [stay("a", departure="15:00", reported="08:19")])
    assert world.read(OBSERVED_CARS)["departure_utc"].item() == when("15:00")


def test_a_stray_date_is_refused_or_reads_only_its_own_day(world, monkeypatch):
    report(world, "08:10", [reading("2024-10-15 08:00", power_kw=1)])
    read, original = [], Store.read

    def spy(store, table, *bounds, **more):
        rows = original(store, table, *bounds, **more)
        read.extend(rows["time_utc"] if table is METERS else ())
        return rows

    monkeypatch.setattr(Store, "read", spy)
    rows = [reading(time, power_kw=2) for time in ("2000-01-01 00:00", "2024-10-01 08:00", "08:00")]
    (note,) = report(world, "08:12", rows)
    assert "row 2: time_utc is over 400 days ago" in note
    assert not read
    assert len(world.read(METERS)) == 3


@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "packed"])
def test_a_file_over_the_limit_is_refused_unread_and_blocks_no_other(world, pack):
    world.drop("huge.csv", pack(b"time_utc,power_kw\n" + b"2024-10-29T12:00:00Z,1\n" * 1_500_000))
    (note,) = report(world, "08:10", [stay("a")])
    assert "over 32 MiB" in note
    assert len(world.read(OBSERVED_CARS)) == 1


def test_a_file_that_ends_its_run_goes_last_and_is_then_set_aside(world, monkeypatch):
    world.drop("large.csv", "time_utc,power_kw\n" + "2024-10-29T12:00:00Z,1\n" * 50_000)
    read_report = intake.read_report

    def read_or_die(path, *more):
        if path.name == "large.csv":
            raise KeyboardInterrupt  # which nothing catches, as nothing can a kill
        return read_report(path, *more)

    monkeypatch.setattr(intake, "read_report", read_or_die)
    for stored in (0, 1):
        with pytest.raises(KeyboardInterrupt):
            report(world, "08:10", [stay("a")])
        assert len(world.read(OBSERVED_CARS)) == stored
    (note,) = report(world, "08:11", [stay("b")])
    assert "has ended 2 runs" in note
    assert [path.name for path in world.settings.inbox.iterdir()] == ["rejected"]


def test_a_full_disk_is_not_held_against_a_large_file(world, monkeypatch):
    def fill_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(intake, "_LARGE_BYTES", 10)
    with monkeypatch.context() as full:
        full.setattr(intake, "append_lines", fill_disk)
        drop(world, [reading("08:00", power_kw=5)])
        inbox = intake.Inbox(world.store, world.settings, lambda: when("08:10"))
        for _ in range(2):
            with pytest.raises(EvaggError, match="No space"):
                inbox.take()
    assert not inbox.take()
    assert world.read(METERS)["power_kw"].item() == 5


def corrupt(rows, rng, kind):
    """Spoil one reading of the working day. Return its row in the file."""
    at, name = int(rng.integers(6, 34)), rng.choice(rows.columns[2:])
    if kind == "stamp":
        shifts = [timedelta(days=3650), -timedelta(days=9000), timedelta(hours=4), -timedelta(hours=1)]
        rows.loc[at, "time_utc"] += rng.choice(shifts)
    elif kind == "repeat":  # the same row again, or the last value under a new stamp
        copied = list(rows.columns) if rng.random() < 0.5 else [name]
        rows.loc[at, copied] = rows.loc[at - 1, copied]
    else:
        rows.loc[at, name] *= rng.choice(
            {"unit": [1000, 0.001], "sign": [-1], "size": [0, 0.1, 2, 3, 10]}[kind]
        )
    return at


KINDS = ["unit", "sign", "size", "stamp", "repeat"]


@pytest.mark.parametrize("seed", a_few(range(150), "0123"))
def test_one_corrupt_reading_moves_no_bill_or_budget_unless_an_alert_names_it(retail, seed):
    rng = np.random.default_rng(seed)
    rows = lot_readings().drop(columns=[["energy_kwh"], ["power_kw"], []][seed // 5 % 3])
    building = pd.DataFrame({"time_utc": pd.date_range(when(f"{TUESDAY} 00:00"), periods=73, freq="15min")})
    rows["building_kw"] = 30.0
    sound = rows["time_utc"].copy()
    at = corrupt(rows, rng, KINDS[seed % 5])
    rest = building[~building["time_utc"].isin(sound)].assign(building_kw=30.0)
    # The building adds 30 kW to the peak, and 30 kWh to each of 32 hours.
    is_unmoved = next_morning(retail, pd.concat([rows, rest])) == approx((216 + 300 + 96, 20), rel=0.01)
    times = [f"{time:%Y-%m-%dT%H:%M}" for time in (sound[at - 1], sound[at], rows["time_utc"][at])]
    said = " ".join(alerts(retail, "over_budget") + alerts(retail, "unusual_readings"))
    aside = " ".join(path.read_text() for path in retail.settings.inbox.glob("rejected/*.reason.txt"))
    is_set_aside = f"row {at + 2}:" in aside and alerts(retail, "rejected_files")
    assert is_unmoved or is_set_aside or any(time in said for time in times)
