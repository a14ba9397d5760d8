import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from tests.chargers.rig import NINE, configure, inbox_rows, list_drivers, post_bid
from tests.chargers.simulated import FULL_KW, Car, Charger, iso

pytestmark = pytest.mark.anyio
DRAWN_KW = 0.95 * FULL_KW


async def lot(rig, ports, cars, leaves="18:00", **settings):
    list_drivers([(f"card{number}", leaves, 15) for number in range(ports)], **settings)
    chargers = await rig.open(*(["1.6", "2.0.1"] * ports)[:ports], is_strict=ports < 5)
    for number, charger in enumerate(chargers[:cars]):
        await charger.plug_in(Car(f"card{number}"))
    return chargers


async def test_with_no_bid_and_no_limit_cars_charge_in_full_and_nothing_is_written(rig):
    chargers = await lot(rig, 2, 2)
    await rig.run(700)
    assert rig.power_kw == pytest.approx(2 * DRAWN_KW)
    assert [len(charger.written) for charger in chargers] == [1, 1]


async def test_the_budget_goes_to_the_least_slack_and_a_car_with_none_gets_its_power_anyway(rig):
    list_drivers([("late", "18:00", 10), ("soon", "13:00", 10), ("now", "10:00", 10)])
    post_bid(site_limit_kw=4)
    late, soon, now = await rig.open("1.6", "2.0.1", "1.6")
    await late.plug_in(Car("late"))
    await soon.plug_in(Car("soon"))
    await rig.run(90)
    assert (late.power_kw, soon.power_kw) == (0, pytest.approx(4, abs=0.1))
    await now.plug_in(Car("now"))
    await rig.run(60)
    assert (late.power_kw, soon.power_kw, now.power_kw) == (0, 0, pytest.approx(DRAWN_KW))


async def test_a_guessed_car_gets_its_first_energy_at_once_and_then_waits(rig, version):
    configure(first_energy_kwh=0.2, default_stay_hours=8)
    post_bid(site_limit_kw=0)
    charger = await rig.open(version)
    await charger.plug_in(car := Car("stranger"))
    await rig.run(10)
    assert charger.power_kw == pytest.approx(DRAWN_KW)
    await rig.run(170)
    assert charger.power_kw == 0
    assert 0.2 <= car.taken_kwh < 0.25


async def test_set_points_bind_only_their_own_cars_and_the_highest_revision_wins(rig):
    known, other = await lot(rig, 2, 2)
    await rig.tick()
    vehicle_id, rig.signal = inbox_rows("stays")["vehicle_id"].iloc[0], lambda _: 0.5

    def post(revision, regulation_kw, **more):
        points = [{"vehicle_id": vehicle_id, "base_kw": 4, "regulation_kw": regulation_kw}]
        post_bid(revision=revision, regulation_mw=regulation_kw / 1000, set_points=points, **more)

    post(1, 2)
    post(2, 4, starts_at=iso(NINE + 100))
    await rig.run(90)
    assert (known.power_kw, other.power_kw) == pytest.approx((3, DRAWN_KW), abs=0.11)
    await rig.run(60)
    assert (known.power_kw, other.power_kw) == pytest.approx((2, DRAWN_KW), abs=0.11)
    post_bid(revision=3, status="charge_only", site_limit_kw=None)
    await rig.run(30)
    assert known.power_kw == pytest.approx(DRAWN_KW)


async def test_a_lot_follows_the_signal_with_a_few_moves_a_tick_and_within_its_writes(rig):
    chargers = await lot(rig, 16, 16, charger_writes_per_hour=90)
    post_bid(charge_mw=0.045, regulation_mw=0.03)
    rig.signal = lambda time: 0.7 * math.sin(time / 80)
    await rig.run(60)
    began, errors_kw = rig.time, []
    for _ in range(60):
        await rig.run(10)
        errors_kw.append(abs(rig.power_kw - (45 - 30 * rig.signal(rig.time - 8))))
    assert np.mean(errors_kw) < 1.5
    assert max(len(charger.written) for charger in chargers) <= 10 + 90 * (rig.time - NINE) / 3600 + 1
    moves = Counter(each.sent_at for charger in chargers for each in charger.written if each.sent_at > began)
    assert max(moves.values()) <= 8  # four moves, and as many renewals
    await rig.stop()
    assert len(inbox_rows("signal")) == 330


@pytest.mark.slow
async def test_a_wild_signal_cannot_spend_more_than_the_budget_of_writes(rig):
    chargers = await lot(rig, 2, 2)
    post_bid(charge_mw=0.006, regulation_mw=0.006)
    rig.signal = lambda time: 1 if time % 28 < 14 else -1
    await rig.run(900)
    assert all(15 < len(charger.written) <= 10 + 15 + 1 for charger in chargers)


async def test_with_a_stale_signal_cars_go_on_charging(rig):
    await lot(rig, 2, 2)
    post_bid(charge_mw=0.006, regulation_mw=0.006)
    rig.signal = lambda _: 1
    await rig.run(30)
    assert rig.power_kw == 0
    rig.signal = None
    await rig.run(30)
    assert rig.power_kw == pytest.approx(2 * DRAWN_KW)


async def test_a_few_cars_may_use_the_share_of_empty_ports(rig):
    await lot(rig, 6, 2, import_limit_kw=14)
    await rig.run(60)
    for _ in range(70):  # through a renewal
        await rig.run(10)
        assert rig.power_kw == pytest.approx(2 * DRAWN_KW, abs=0.2)


@pytest.mark.parametrize(
    "dies_after_s", [2, 60, 480, *(pytest.param(s, marks=pytest.mark.slow) for s in (476, 590))]
)
async def test_with_the_gateway_dead_every_car_charges_and_the_limit_holds_however_many_come(
    rig, dies_after_s
):
    chargers = await lot(rig, 6, 2, import_limit_kw=14)
    await rig.run(dies_after_s)
    await rig.stop()
    await chargers[0].unplug()
    for charger in chargers:
        if not charger.car:
            await charger.plug_in(Car("new", share=1))
    await rig.run(760)
    assert all(charger.power_kw > 2 for charger in chargers)
    assert rig.peak_kw <= 14


async def test_a_restarted_gateway_remembers_what_a_charger_out_of_reach_may_be_drawing(rig):
    first, *others = await lot(rig, 4, 1, import_limit_kw=10)
    await rig.run(30)
    assert first.power_kw == pytest.approx(DRAWN_KW)
    await rig.stop()
    await rig.start()
    await rig.reconnect(*others)
    await others[0].plug_in(Car("card1", share=1))
    await rig.run(700)
    assert rig.peak_kw <= 10
    assert (first.power_kw, others[0].power_kw) == pytest.approx((0.95 * 2.5, FULL_KW), abs=0.05)


async def test_a_lowered_import_limit_binds_without_a_restart(rig):
    await lot(rig, 2, 2)
    await rig.run(30)
    list_drivers([], import_limit_kw=5)
    await rig.run(60)
    assert 4 < rig.power_kw <= 5


async def test_a_full_car_gives_up_its_power(rig):
    list_drivers([("full", "12:00", 15), ("other", "18:00", 15)], import_limit_kw=7)
    full, other = await rig.open("1.6", "2.0.1")
    await full.plug_in(Car("full", room_kwh=0.1))
    await other.plug_in(Car("other"))
    await rig.run(240)
    assert other.power_kw == pytest.approx(DRAWN_KW)
    assert rig.peak_kw <= 7


@pytest.mark.slow
@pytest.mark.parametrize("is_metered_at_rest", [True, False])
async def test_a_sleeping_car_is_tried_again(rig, is_metered_at_rest):
    list_drivers([("asleep", "11:42", 15), ("other", "18:00", 15)], import_limit_kw=7)
    asleep, other = await rig.open("1.6", "1.6", is_strict=False)
    await asleep.plug_in(car := Car("asleep", room_kwh=0))
    await other.plug_in(Car("other"))
    if not is_metered_at_rest:
        asleep.sample_s = math.inf
        await asleep.call("StatusNotification", {"connectorId": 1, "status": "SuspendedEV"})
    await rig.run(240)
    assert other.power_kw == pytest.approx(DRAWN_KW)
    car.room_kwh, asleep.sample_s = 50, 10
    await rig.run(1800)
    assert asleep.power_kw > 3


async def test_others_make_room_for_a_charger_that_ignores_its_limits(rig):
    class Deaf(Charger):
        def offered_amps(self):
            return 32

    list_drivers([("deaf", "18:00", 10), ("sound", "13:00", 15)], import_limit_kw=10)
    deaf, sound = rig.add(kind=Deaf), rig.add()
    await rig.open()
    await deaf.plug_in(Car("deaf"))
    await sound.plug_in(Car("sound"))
    await rig.run(180)
    assert 9 < rig.power_kw <= 10


async def test_a_charger_that_stops_answering_holds_up_no_other(rig):
    mute, sound = await lot(rig, 2, 2)
    await rig.run(30)
    mute.answer, rig.gateway.patience_s = lambda *_: None, 0.02
    post_bid(site_limit_kw=0)
    await rig.run(30)
    assert (mute.power_kw, sound.power_kw) == (pytest.approx(DRAWN_KW), 0)


async def test_an_hour_with_no_bid_keeps_to_the_last_bids_fallback(rig):
    list_drivers([(f"card{n}", "20:00", 10) for n in range(3)])
    post_bid(NINE - 7200, site_limit_kw=0, fallback_limits_kw=[0, 0, 5] + [20] * 21)
    for number, charger in enumerate(await rig.open("1.6", "1.6", "2.0.1")):
        await charger.plug_in(Car(f"card{number}"))
    await rig.run(120)
    assert rig.power_kw == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("where", ["site", "rate"])
async def test_a_listed_departure_is_on_the_sites_own_clock(rig, where):
    Path("rate.json").write_text('{"flatdemandstructure": [[{"rate": 1}]], "timezone": "America/Chicago"}')
    list_drivers(
        [("card", "17:00", 10)],
        **{"timezone": "America/Chicago"} if where == "site" else {"tariff": "rate.json"},
    )
    await (await rig.open("1.6")).plug_in(Car("card"))
    await rig.run(20)
    assert (await rig.stays())[0].departure_utc == "2024-10-29T22:00:00Z"
