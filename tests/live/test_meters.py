"""Meter readings: what they add up to, and what a bid and a settlement make of them."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest
import time_machine

from evagg_core.control.caution import Caution
from evagg_core.metering.counters import Curve, energy_curve
from evagg_core.metering.power import bridged_kw, less_counters_kw
from evagg_core.store.tables.decisions import SET_POINTS
from evagg_core.store.tables.reports import METERS
from evagg_core.store.tables.results import DEPARTURES, SETTLEMENTS
from tests.live.reports import bid, reading, report, settle, six_cars, stay, when
from tests.live.world import signal_csv, stored_bytes

approx = pytest.approx


def counter(kwh_by_hour, zero_h=None):
    """A one-way charger of 10 kW."""
    times_h, counts_kwh = (np.array(list(each), float) for each in (kwh_by_hour, kwh_by_hour.values()))
    return energy_curve(times_h, counts_kwh, np.full(len(times_h), np.nan), 10, 0, zero_h)


@pytest.mark.parametrize(
    ("kwh_by_hour", "gains_kwh"),
    [
        ({1: 5, 2: 12, 3: 20}, [5, 7, 8]),
        ({1: 5, 3: 20}, [5, 7.5, 7.5]),
        ({1: 5, 2: 12, 3: 4}, [5, 7, 4]),
        ({0: 9000, 1: 9005, 2: 0, 3: 9020}, [5, 7.5, 7.5]),
        ({1: 5, 2: 70_000, 3: 70_008}, [5, 0, 8]),
    ],
    ids=["plain", "gap", "reset", "one wrong reading", "new meter"],
)
def test_a_counter_gives_each_hours_energy(kwh_by_hour, gains_kwh):
    assert np.diff(counter(kwh_by_hour, zero_h=0).at(np.arange(4))) == approx(gains_kwh)


@pytest.mark.parametrize(
    "shown_kwh",
    [lambda hours: np.floor(6.2 * hours), lambda hours: 6.2 * np.floor(4 * hours + 1e-9) / 4],
    ids=["whole kWh", "a logger that reads it every 15 minutes"],
)
def test_a_register_that_moves_in_steps_gives_the_true_power_in_each_window(shown_kwh):
    times_h = np.arange(3 * 360 + 1) / 360
    curve = counter(dict(zip(times_h, 5000 + shown_kwh(times_h), strict=True)))
    assert 4 * np.diff(curve.at(np.arange(0.1, 2.7, 0.25))) == approx(6.2, rel=0.02)


def test_hours_around_a_long_silence_are_not_called_measured():
    assert list(counter({0: 0, 1: 5, 3: 20, 4: 21}).measures(np.arange(5.0))) == [True, False, False, True]


def test_power_is_not_held_through_a_silence_and_the_other_hours_are_still_measured():
    times_h, edges_h = np.append(np.arange(5), np.arange(12, 17)) / 4, np.arange(5.0)
    curve = energy_curve(times_h, np.full(10, np.nan), np.full(10, 8.0), 10, 0)
    assert np.diff(curve.at(edges_h)) == approx([8, 0, 0, 8])
    assert curve.covers(edges_h[:-1], edges_h[1:]) == approx([1, 0, 0, 1])
    assert list(curve.measures(edges_h)) == [True, False, False, True]


def test_a_car_that_stops_between_two_readings_is_taken_out_of_the_lots_power_as_it_stops():
    times_h = np.arange(360) / 360
    signal, stopping = np.sin(times_h * 70), counter({0: 0, 0.25: 2, 0.5: 4, 0.75: 4.4, 1: 4.4})
    lot_kw = 60 * signal + 8 * (np.arange(360) < 198)  # 8 kW for 0.55 h
    assert bridged_kw(less_counters_kw(lot_kw, times_h, [stopping]), signal, lot_kw) == approx(60 * signal)


@pytest.mark.parametrize("gain_kw", [0, 95])
def test_a_gap_in_the_power_is_no_better_and_no_worse_than_the_rest(gain_kw):
    signal = np.sin(np.arange(1800) / 20)
    response_kw = 7 + gain_kw * signal
    read_kw = np.where(np.arange(1800) // 60 == 9, np.nan, response_kw)
    assert bridged_kw(read_kw, signal, read_kw) == approx(response_kw)


def test_cars_that_begin_to_follow_late_get_no_response_from_a_gap_that_a_tapering_car_leaves():
    points = np.arange(360)
    signal, other_kw = np.sin(points / 8.5), (40 - points / 12) * (points < 120)
    tapering = Curve(np.arange(13) / 12, np.append(0, other_kw.cumsum())[::30] / 360)
    response_kw = 90 * signal * (points >= 53)
    lot_kw = response_kw + other_kw
    found_kw = bridged_kw(less_counters_kw(lot_kw, points / 360, [tapering]), signal, lot_kw)
    assert np.ptp(found_kw[:50]) == 0
    assert found_kw[60:] == approx(response_kw[60:], abs=3)


def test_the_model_scores_an_hour_that_a_tapering_car_hides():
    points = np.arange(360)
    signal, other_kw = np.sin(points / 8.5), 40 - points / 12
    tapering = Curve(np.arange(13) / 12, np.append(0, other_kw.cumsum())[::30] / 360)
    lot_kw = 90 * signal + other_kw
    assert bridged_kw(less_counters_kw(lot_kw, points / 360, [tapering]), signal, lot_kw) is None


def test_a_gap_is_filled_from_its_own_half_hour():
    points = np.arange(360)
    signal = np.sin(points / 8.5)
    response_kw = signal * np.where(points < 180, 90, 45)
    read_kw = np.where(points // 90 == 1, np.nan, response_kw)
    assert bridged_kw(read_kw, signal, read_kw) == approx(response_kw)


def test_an_hour_is_settled_on_the_meter_and_a_late_reading_adds_a_revision(world):
    report(world, "08:10", [stay("a", power_kw=10)])
    report(world, "09:10", [reading("08:30", "a", energy_kwh=4)])
    first = settle(world, "09:15").loc[8]
    # It took 4 kWh of the first half hour's 5, and is taken to go on so.
    assert (first["metered_mwh"], first["model_mwh"]) == approx((0.008, 0.010))
    assert first["energy_basis"] == "model"

    late = [reading("09:00", "a", energy_kwh=7), reading("08:30", "a", energy_kwh=4)]
    report(world, "09:20", late)
    second = settle(world, "09:25").loc[8]
    assert (second["energy_basis"], second["revision"]) == ("meter", 2)
    assert second["energy_credit_usd"] == approx(-0.007 * second["rt_lmp_usd_mwh"])
    assert len(world.read(SETTLEMENTS, with_superseded=True)) == 2

    before = stored_bytes(world.store)
    report(world, "09:30", late * 2)
    assert stored_bytes(world.store) == before


def test_a_bad_reading_costs_only_itself_and_a_blank_erases_nothing(world):
    rows = [reading("08:00", "a", energy_kwh=1, soc_pct=None), reading("08:05", "a", soc_pct=140)]
    (note,) = report(world, "08:10", rows)
    assert "soc_pct" in note
    assert not report(world, "08:12", [reading("08:00", "a", energy_kwh=None, soc_pct=41)])
    assert world.store.read(METERS)[["energy_kwh", "soc_pct"]].to_numpy().tolist() == [[1, 41]]


def test_a_car_that_takes_half_is_given_more_power_and_less_regulation(world):
    cars = six_cars(arrival="07:00", arrival_soc_pct=20, capacity_kwh=200, departure="14:00")
    report(world, "07:20", cars)
    kwh = {car["vehicle_id"]: 50 for car in cars} | {"card-0": 25}
    report(world, "08:10", [reading("08:00", name, energy_kwh=each) for name, each in kwh.items()])
    assert bid(world, "08:15")["regulation_mw"] > 0
    points = world.read(SET_POINTS).set_index("vehicle_id")
    assert points["regulation_kw"]["card-0"] <= points["regulation_kw"]["card-1"] / 2
    assert points["base_kw"]["card-0"] > points["base_kw"]["card-1"]


def test_getting_all_that_it_wanted_unled_earns_a_car_no_trust(world):
    """It may have taken the whole hour over it, so it is still left alone in its last."""
    report(world, "07:20", [*six_cars(arrival="07:00"), stay("soon", "07:00", "10:20")])
    report(world, "08:10", [reading(time, "soon", soc_pct=80) for time in ("08:00", "08:05")])
    bid(world, "08:15")
    assert set(world.read(SET_POINTS)["vehicle_id"]) == {f"card-{number}" for number in range(6)}


@pytest.mark.parametrize(
    ("given_and_taken_kwh", "uptake", "is_doubted"),
    [
        ([(16, 16), (2, 2.4)], 1, False),
        ([(16, 14.4), (0.6, 3)], 0.9, True),
        ([(16, 14.4), (0.6, 3), (2, 1.8)], 0.9, True),
        ([(16, 16), (0.6, 3)], 1, True),
        ([(16, 16), (0.6, 3), (2, 2)], 1, False),
    ],
    ids=["follows", "slow and astray", "slow, and astray earlier", "astray", "follows again"],
)
def test_a_car_that_misses_its_set_point_earns_no_trust_by_taking_more(
    given_and_taken_kwh, uptake, is_doubted
):
    caution = Caution.of(np.array([True]), np.array(given_and_taken_kwh)[..., None])
    assert (caution.uptake.item(), caution.is_doubted.item()) == (approx(uptake), is_doubted)


def test_a_slow_car_that_was_never_led_is_no_shortfall(world):
    report(world, "08:10", [stay("slow", power_kw=10)])
    counts_kwh = {"09:00": 10, "10:00": 16, "11:00": 18, "12:00": 19, "13:00": 19}
    report(world, "13:10", [reading(time, "slow", energy_kwh=kwh) for time, kwh in counts_kwh.items()])
    settle(world, "13:15")
    left = world.read(DEPARTURES).iloc[0]
    assert (left["shortfall_kwh"], left["out_of_reach_kwh"]) == approx((0, 20 - 19 * 0.95))


def lot_power(offer, share):
    """The lot gives `share` of what the signal asks, from 09:00 to 10:00."""
    samples = pd.read_csv(StringIO(signal_csv(when("09:00"))))[::5]
    base_kw = 1000 * (offer["charge_mw"] - offer["discharge_mw"])
    power_kw = base_kw - share * 1000 * offer["regulation_mw"] * samples["value"]
    return pd.DataFrame({"time_utc": samples["time_utc"], "power_kw": power_kw})


def test_an_hour_is_scored_from_the_lots_power_only_at_ten_seconds(world):
    report(world, "08:10", six_cars())
    rows = lot_power(bid(world, "08:15"), share=0.7)
    world.drop("signal.csv", signal_csv(when("09:00")))
    report(world, "10:10", rows[::6])
    assert settle(world, "10:15")["score_method"][9] == "two_second"
    report(world, "10:20", rows.drop(rows.index[100:112]))
    hour = settle(world, "10:25").loc[9]
    # Accuracy and delay are whole, and precision is 0.7.
    assert (hour["score_method"], hour["score"]) == ("meter", approx((1 + 1 + 0.7) / 3, abs=1e-4))


@pytest.mark.parametrize(("each_kwh", "is_alerted"), [(20, False), (10, True)])
def test_status_shows_the_model_against_the_meter_and_alerts_when_they_part(
    world, evagg, each_kwh, is_alerted
):
    report(world, "09:10", six_cars())
    report(
        world, "09:12", [reading("08:00", energy_kwh=500), reading("09:00", energy_kwh=500 + 6 * each_kwh)]
    )
    assert not world.hour("2024-10-29 09:15").failures
    with time_machine.travel(when("09:16")):
        printed = evagg("status").stdout
    assert f"{6 * each_kwh}.0 kWh against the model's 126.3, over 1 hour(s)" in printed  # 6 x 20 / 0.95
    assert ("meter_mismatch" in world.alerted()) is is_alerted
