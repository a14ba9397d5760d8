"""The gateway, with simulated chargers, does what the backtest's simulator does."""

import json
from fnmatch import fnmatch

import numpy as np
import pytest

from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.results import CAR_HOURS, CIRCUIT_LOADS
from evagg_core.store.tables.retail import BILLS
from tests.chargers.rig import NINE, list_drivers, post_bid
from tests.chargers.simulated import FULL_KW, Brisk, Car
from tests.retail import saving
from tests.support import car, fleet_file, fleet_of

pytestmark = pytest.mark.anyio


CIRCUITS = {
    "west": (17, "CP?"),
    "east": (19, "CP1?"),
    "transformer": (36, "CP[12]?"),
    "phases": (18, "CP*[159]"),
}


@pytest.mark.parametrize("circuits", [{}, pytest.param(CIRCUITS, marks=pytest.mark.slow)])
async def test_a_day_of_thirty_stays_has_the_simulators_peaks_and_energies(rig, store, circuits):
    rng = np.random.default_rng(0)
    comes, leaves = 9 * 60 + rng.integers(1, 90, 30), 12 * 60 + rng.integers(0, 120, 30)
    wanted_kwh = (rng.uniform(0.15, 0.6, 30) * FULL_KW * (leaves - comes) / 60).round(2)
    stays = [
        car(
            str(n),
            come // 60,
            leave // 60,
            0,
            kwh,
            95,
            FULL_KW,
            arrival_minute=come % 60,
            departure_minute=leave % 60,
            charger_id=f"CP{n + 1}",
        )
        for n, (come, leave, kwh) in enumerate(zip(comes, leaves, wanted_kwh, strict=True))
    ]
    tables = [{"name": name, "limit_kw": kw, "chargers": [own]} for name, (kw, own) in circuits.items()]
    saving(
        "2024-10-29", "2024-10-29", fleet=fleet_file(fleet_of(*stays)), least_power_kw=1.25, circuits=tables
    )
    simulated_kwh = store.read(CAR_HOURS).groupby("vehicle_id")["metered_kwh"].sum()
    bill = store.read(BILLS).iloc[0]
    assert circuits or bill["peak_kw"] < 0.6 * bill["plain_peak_kw"]

    for bid in store.read(BIDS).itertuples():
        post_bid(
            bid.hour_utc.timestamp(),
            site_limit_kw=bid.site_limit_kw,
            fallback_limits_kw=json.loads(bid.fallback_limits_kw),
        )
    listed = [(n, f"{leave // 60}:{leave % 60:02}", wanted_kwh[n]) for n, leave in enumerate(leaves)]
    list_drivers(listed, circuits=circuits)
    chargers, cars = (
        await rig.open(*["1.6", "2.0.1"] * 15, kind=Brisk),
        [Car(str(n), kwh, share=1) for n, kwh in enumerate(wanted_kwh)],
    )
    rig.time, registers_kwh = NINE + 60, []
    for minute in range(9 * 60 + 1, 14 * 60 + 1):
        for n in np.flatnonzero(comes == minute):
            await chargers[n].plug_in(cars[n])
        for n in np.flatnonzero(leaves == minute):
            await chargers[n].unplug()
        if minute % 15 == 0:
            registers_kwh.append([each.taken_kwh for each in cars])
        await rig.run(60, tick_s=10)
    quarters_kw = 4 * np.diff(registers_kwh, axis=0, prepend=0)
    assert quarters_kw.sum(axis=1).max() == pytest.approx(bill["peak_kw"], rel=0.05)
    for name, (_, pattern) in circuits.items():
        steps_kw = store.read(CIRCUIT_LOADS, circuit=name).sort_values("time_utc")["cars_kw"].to_numpy()
        peak_kw = (quarters_kw @ [fnmatch(each.name, pattern) for each in chargers]).max()
        assert peak_kw == pytest.approx(steps_kw.reshape(-1, 3).mean(axis=1).max(), rel=0.05), name
    taken_kwh = [each.taken_kwh for each in cars]
    if circuits:  # they cannot carry every wish, and only the gateway serves the oldest promises first
        assert sum(taken_kwh) == pytest.approx(simulated_kwh.sum(), rel=0.05)
    else:
        assert taken_kwh == pytest.approx([simulated_kwh[each.card] for each in cars], abs=1)


@pytest.mark.parametrize("regulation_kw", [0, 1.5])
async def test_each_car_follows_its_own_set_point(rig, regulation_kw):
    # By slack alone, the car that leaves first would take all that it could.
    list_drivers([(n, f"{15 + n}:00", 10) for n in range(4)])
    chargers, cars = await rig.open(*["1.6"] * 4, kind=Brisk), [Car(str(n)) for n in range(4)]
    for charger, each in zip(chargers, cars, strict=True):
        await charger.plug_in(each)
    bases_kw = [3.0, 4.5, 3.5, 4.0] if regulation_kw else [0.8, 5.0, 0.0, 3.0]
    names = [rig.gateway.stations[charger.name].ports[1].stay.vehicle_id for charger in chargers]
    points = zip(names, bases_kw, strict=True)
    post_bid(
        set_points=[
            {"vehicle_id": name, "base_kw": kw, "regulation_kw": regulation_kw} for name, kw in points
        ]
    )
    rig.signal = lambda time: 0.6 * np.sin(2 * np.pi * (time - NINE) / 600)
    await rig.run(3590, tick_s=5)
    assert [each.taken_kwh for each in cars] == pytest.approx(bases_kw, abs=0.3)


@pytest.mark.parametrize("has_set_points", [True, False])
@pytest.mark.parametrize(
    ("base_kw", "up_kw", "down_kw", "expected_kw"),
    [(0, 0, 4, [0, 0, 16, 8, 0]), (6, 4, 0, [24, 8, 24, 24, 16])],
    ids=["down from rest", "up while charging"],
)
async def test_one_way_cars_follow_an_offer_in_one_direction(
    rig, has_set_points, base_kw, up_kw, down_kw, expected_kw
):
    list_drivers([(n, "17:00", 20) for n in range(4)])
    chargers, cars = await rig.open(*["1.6"] * 4, kind=Brisk), [Car(str(n)) for n in range(4)]
    for charger, each in zip(chargers, cars, strict=True):
        await charger.plug_in(each)
    names = [rig.gateway.stations[charger.name].ports[1].stay.vehicle_id for charger in chargers]
    point = {"base_kw": base_kw, "regulation_kw": 0, "up_kw": up_kw, "down_kw": down_kw}
    post_bid(
        charge_mw=4 * base_kw / 1000,
        regulation_up_mw=4 * up_kw / 1000,
        regulation_down_mw=4 * down_kw / 1000,
        set_points=[point | {"vehicle_id": name} for name in names if has_set_points],
    )
    drawn_kw = []
    for signal in (0, 1, -1, -0.5, 0.5):
        rig.signal = lambda _, signal=signal: signal
        await rig.run(120, tick_s=5)
        before_kwh = sum(each.taken_kwh for each in cars)
        await rig.run(60, tick_s=5)
        drawn_kw.append(60 * (sum(each.taken_kwh for each in cars) - before_kwh))
    # These amounts leave no car a remainder under the 6 A that a charger cannot give.
    assert drawn_kw == pytest.approx(expected_kw, abs=0.8)
