"""Readings that cannot be true are set aside at the inbox, and none of them raises a budget."""

import gzip
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from evagg_core.live import inbox
from evagg_core.metering.checks import Ratings, meter_faults
from evagg_core.store import Store
from evagg_core.store.tables.reports import METERS
from evagg_core.store.tables.results import SETTLEMENTS
from evagg_core.store.tables.retail import LOADS
from evagg_core.store.tables.setup import OBSERVED_CARS
from tests.live.billed import TUESDAY, WEDNESDAY, alerts, bill, budget_kw, lot_readings, run, ten_stays
from tests.live.reports import drop, reading, report, stay, when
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


def faults(past_kw=(), **columns):
    rows = pd.DataFrame(columns).reindex(columns=["energy_kwh", "power_kw", "building_kw", "offered_kw"])
    rows = rows.assign(vehicle_id="", time_utc=pd.date_range(when("08:00"), periods=len(rows), freq="15min"))
    past = pd.Series(past_kw, pd.date_range(end=when("07:45"), periods=len(past_kw), freq="15min"), float)
    found = meter_faults(rows, TEN_CARS, past)
    return dict(found[found != ""])


@pytest.mark.parametrize(
    ("columns", "place", "cause"),
    [
        ({"power_kw": [20, 65_535, 20]}, 1, "too much for the lot"),
        ({"power_kw": [20, 300, 20]}, 1, "too much for the lot"),
        ({"power_kw": [20, 20_000, 20]}, 1, "may be in W."),
        ({"power_kw": [20, -20, 20]}, 1, "cannot feed back"),
        ({"energy_kwh": [0, 5, 510, 15, 20]}, 2, "does not follow"),
        ({"energy_kwh": [0, 5, 510, 515, 520]}, 2, "a new meter's first count"),
        ({"energy_kwh": [900, 905, 0.91, 915]}, 2, "does not follow"),
        ({"building_kw": [30, 31, 29, 30, 120, 31] + [30] * 30}, 4, "far from the readings around it"),
        ({"building_kw": [30, 31, 29, 30, -30, 31] + [30] * 30}, 4, "far from the readings around it"),
        ({"building_kw": [30_000], "past_kw": [30] * 4}, 0, "may be in W."),
        ({"building_kw": [30, 200], "past_kw": [20, 60] * 100}, 1, "far from the readings around it"),
    ],
)
def test_one_wrong_reading_is_named_with_its_cause(columns, place, cause):
    found = faults(**columns)
    assert list(found) == [place]
    assert cause in found[place]


@pytest.mark.parametrize(
    "columns",
    [
        {"power_kw": [0, 75, -0.1]},
        {"energy_kwh": [900, 905, 3, 8]},
        {"building_kw": [20] * 20 + [300] * 20},
        {"building_kw": [200, 210], "past_kw": [20, 60] * 100},
        {"building_kw": np.random.default_rng(0).uniform(-300, 100, 200)},
    ],
    ids=["a little over", "a reset", "morning", "a new chiller", "clouds"],
)
def test_what_real_meters_do_is_let_in(columns):
    assert not faults(**columns)


@pytest.mark.parametrize("wrong_kw", a_few([65_535, 300, 20_000], ["300"]))
def test_a_wild_reading_sets_no_bill_and_no_budget_and_its_correction_gets_in(retail, wrong_kw):
    rows = lot_readings().drop(columns="energy_kwh")
    rows.loc[NOON, "power_kw"] = wrong_kw
    assert next_morning(retail, rows) == approx((216, 20), rel=0.01)
    assert f"row {NOON + 2}: power_kw is {wrong_kw:,}" in alerts(retail, "rejected_files")[0]
    assert not report(retail, f"{WEDNESDAY} 08:20", rows[NOON : NOON + 1].assign(power_kw=20))
    run(retail, f"{WEDNESDAY} 09:15")
    assert set(retail.read(SETTLEMENTS, operating_day=when("12:00").date())["energy_basis"]) == {"meter"}


def test_a_register_that_jumps_leaves_a_gap_for_the_model_and_no_zero(retail):
    rows = lot_readings().drop(columns="power_kw")
    rows.loc[NOON:, "energy_kwh"] += 60
    assert next_morning(retail, rows) == approx((216, 20), rel=0.01)
    assert bill(retail)["energy_kwh"] == approx(160, abs=0.1)
    assert "energy_kwh is 5,140" in alerts(retail, "rejected_files")[0]


def test_a_reading_that_could_be_true_is_billed_and_alerted_and_still_raises_no_budget(retail):
    rows = lot_readings().drop(columns="energy_kwh")
    rows.loc[NOON, "power_kw"] = 60
    assert next_morning(retail, rows) == approx((600 + 17, 20), rel=0.01)
    assert "60.0 kW from 2024-10-29T16:00:00Z" in alerts(retail, "over_budget")[0]


def test_cars_energy_in_wh_is_set_aside_and_the_model_stands_in(retail):
    rows = [
        reading(f"{hour:02}:00", str(n), energy_kwh=2000 * (hour - 8))
        for n in range(10)
        for hour in range(8, 17)
    ]
    assert next_morning(retail, rows)[0] == approx(216, rel=0.01)
    assert bill(retail)["energy_kwh"] == approx(160, abs=0.1)
    assert set(retail.read(LOADS).query("cars_kw > 0")["energy_basis"]) == {"model"}
    assert "It may be in Wh" in alerts(retail, "rejected_files")[0]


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
    read_report = inbox.read_report

    def read_or_die(path, *more):
        if path.name == "large.csv":
            raise KeyboardInterrupt  # which nothing catches, as nothing can a kill
        return read_report(path, *more)

    monkeypatch.setattr(inbox, "read_report", read_or_die)
    for stored in (0, 1):
        with pytest.raises(KeyboardInterrupt):
            report(world, "08:10", [stay("a")])
        assert len(world.read(OBSERVED_CARS)) == stored
    (note,) = report(world, "08:11", [stay("b")])
    assert "has ended 2 runs" in note
    assert [path.name for path in world.settings.inbox.iterdir()] == ["rejected"]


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
    said = " ".join(alerts(retail, "over_budget"))
    aside = " ".join(path.read_text() for path in retail.settings.inbox.glob("rejected/*.reason.txt"))
    is_set_aside = f"row {at + 2}:" in aside and alerts(retail, "rejected_files")
    assert is_unmoved or is_set_aside or any(time in said for time in times)
