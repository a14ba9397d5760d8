"""What real chargers have done to other OCPP servers. Each test names the public thread that tells of it."""

import asyncio

import pytest
from websockets.asyncio.client import ClientConnection
from websockets.frames import Opcode

from tests.chargers.rig import inbox_rows, list_drivers, post_bid
from tests.chargers.simulated import FULL_KW, Car, Charger, iso

pytestmark = pytest.mark.anyio


def start(rig, **changes):
    return {"connectorId": 1, "idTag": "A1", "meterStart": 1000, "timestamp": iso(rig.time)} | changes


async def begun(rig):
    charger = await rig.open("1.6")
    return charger, (await charger.call("StartTransaction", start(rig)))["transactionId"]


async def send_samples(rig, charger, transaction, *samples, wrap=lambda value: [value]):
    await rig.run(10)
    value = {"timestamp": iso(rig.time), "sampledValue": list(samples)}
    asked = {"connectorId": 1, "transactionId": transaction, "meterValue": wrap(value)}
    assert await charger.call("MeterValues", asked) == {}


async def test_a_start_sent_again_is_the_same_transaction_even_after_a_restart(rig):
    """steve-community/steve#81"""
    charger, asked = await rig.open("1.6"), start(rig)
    first = await charger.call("StartTransaction", asked)
    assert await charger.call("StartTransaction", asked) == first
    await rig.stop()
    await rig.start()
    await charger.connect(rig.port, boot=False)
    assert await charger.call("StartTransaction", asked) == first
    other = await charger.call("StartTransaction", asked | {"connectorId": 2, "idTag": "B2"})
    assert other["transactionId"] != first["transactionId"]
    await rig.stop()
    assert len(inbox_rows("stays")) == 2


async def test_a_stop_with_id_minus_one_ends_its_own_transaction_and_no_later_one(rig):
    """EVerest/libocpp#495"""
    charger, _ = await begun(rig)
    await rig.run(20)
    stop = {"transactionId": -1, "meterStop": 3500, "timestamp": iso(rig.time), "reason": "EVDisconnected"}
    await charger.call("StopTransaction", stop)
    await rig.run(20)
    await charger.call("StartTransaction", start(rig, idTag="B2", meterStart=3500))
    await charger.call("StopTransaction", stop)
    first, second = await rig.stays()
    assert (first.energy_kwh, first.left_utc) == (2.5, stop["timestamp"])
    assert not isinstance(second.left_utc, str)


@pytest.mark.parametrize("error_s", [7200, -7200, -1.7e9])
async def test_stamps_that_are_hours_off_after_boot_give_way_to_our_clock(rig, error_s):
    """steve-community/steve#136"""
    charger, came = await rig.open("1.6"), rig.time
    reply = await charger.call("StartTransaction", start(rig, timestamp=iso(came + error_s)))
    await rig.run(20)
    value = {"timestamp": iso(rig.time + error_s), "sampledValue": [{"value": "1040"}]}
    asked = {"connectorId": 1, "transactionId": reply["transactionId"], "meterValue": [value]}
    await charger.call("MeterValues", asked)
    (stay,) = await rig.stays()
    assert (stay.arrival_utc, stay.energy_kwh) == (iso(came), 0.04)
    assert list(inbox_rows("meters")["time_utc"]) == [iso(came), iso(came + 20)]


async def test_a_charger_that_does_not_boot_is_asked_to_and_is_set_up(rig, version):
    """evcc-io/evcc#28540"""
    charger = rig.add(version)
    await rig.start()
    await charger.connect(rig.port, boot=False)
    await rig.run(12)
    assert [each[1:] for each in charger.asked] == [
        ("TriggerMessage", {"requestedMessage": "BootNotification"})
    ]
    await charger.boot()
    await rig.run(4)
    assert [each.purpose for each in charger.profiles] == ["TxDefaultProfile"]


async def test_nothing_is_asked_of_a_charger_until_it_has_booted(rig, version):
    """lbbrhzn/ocpp#1503"""
    charger = rig.add(version)
    await rig.start()
    await charger.connect(rig.port, boot=False)
    await rig.run(8)
    await charger.boot()
    await rig.tick()
    assert not charger.asked
    await rig.run(2)
    assert charger.profiles


async def test_the_gateway_never_closes_cleanly(rig):
    """lbbrhzn/ocpp#1975: after a clean close, the charger would not call again."""
    charger = await rig.open("1.6")
    replaced, reader = charger.socket, charger.reader
    twin = await Charger(charger.name, charger.key, rig.now).connect(rig.port)
    await reader
    last = twin.socket
    await rig.stop()
    await twin.reader
    assert (replaced.close_code, last.close_code) == (1006, 1006)


async def test_the_gateway_sends_no_pings(rig, monkeypatch):
    """mobilityhouse/ocpp#190"""
    frames, sleep = [], asyncio.sleep

    class Watched(ClientConnection):
        def process_event(self, event):
            frames.append(getattr(event, "opcode", None))
            super().process_event(event)

    # A keep-alive, if there were one, would now come at once.
    monkeypatch.setattr(asyncio, "sleep", lambda seconds, *more: sleep(0 if seconds > 1 else seconds, *more))
    charger = rig.add()
    await rig.start()
    await charger.connect(rig.port, create_connection=Watched)
    await rig.run(600)
    assert charger.socket
    assert Opcode.TEXT in frames
    assert Opcode.PING not in frames


async def test_power_that_is_offered_but_does_not_flow_goes_to_other_cars(rig):
    """evcc-io/evcc#31597"""
    list_drivers([("weak", "16:00", 12), ("sound", "18:00", 10)])
    post_bid(site_limit_kw=6)
    weak, sound = await rig.open("1.6", "1.6")
    await weak.plug_in(Car("weak", share=0.3))
    await sound.plug_in(Car("sound"))
    await rig.run(180)
    assert weak.power_kw == pytest.approx(0.3 * FULL_KW)
    assert rig.power_kw == pytest.approx(6, abs=0.3)
    assert min(stay.power_kw for stay in await rig.stays()) == pytest.approx(0.3 * FULL_KW, abs=0.01)


async def test_a_limit_that_is_ignored_after_a_pause_is_sent_again(rig):
    """goecharger/go-eCharger-API-v2#155"""

    class Forgetful(Charger):
        def take_profile(self, sent):
            was_paused, status = self.offered_amps() == 0, super().take_profile(sent)
            if was_paused and self.profiles[-1].amps:
                self.profiles[-1].amps = 32
            return status

    list_drivers([("A1", "18:00", 10)])
    charger = await rig.open("1.6", kind=Forgetful)
    await charger.plug_in(Car("A1"))
    peaks_kw = []
    for revision, budget_kw in enumerate((0, 2, 0, 2), 1):
        post_bid(revision=revision, site_limit_kw=budget_kw)
        rig.peak_kw, began = 0, charger.register_wh
        await rig.run(90)
        peaks_kw.append((rig.peak_kw, charger.register_wh - began))
        assert rig.power_kw == pytest.approx(budget_kw, abs=0.15)
    assert peaks_kw[1][0] > 6
    assert peaks_kw[3][1] < 0.75 * peaks_kw[1][1]  # the second time, it does not wait for the meter


async def test_phases_that_read_zero_do_not_triple_a_limit_in_watts(rig):
    """lbbrhzn/ocpp#2117"""

    class WithEmptyPhases(Charger):
        def values(self):
            (value,) = super().values()
            for phase, watts in (("L1", 1000 * self.power_kw), ("L2", 0), ("L3", 0)):
                value["sampledValue"] += [
                    {"measurand": "Power.Active.Import", "phase": phase, "value": f"{watts:.0f}"},
                    {"measurand": "Current.Import", "phase": phase, "value": f"{watts / 208:.1f}"},
                ]
            return [value]

    list_drivers([("A1", "18:00", 10)])
    post_bid(site_limit_kw=2)
    charger = await rig.open("1.6", kind=WithEmptyPhases, unit="W")
    await charger.plug_in(Car("A1"))
    await rig.run(120)
    assert charger.power_kw == pytest.approx(2, abs=0.1)
    await rig.stop()
    assert inbox_rows("meters")["power_kw"].iloc[-1] == pytest.approx(charger.power_kw, abs=0.001)


async def test_a_register_that_reads_zero_for_a_while_books_nothing(rig):
    """lbbrhzn/ocpp#1756"""
    charger, transaction = await begun(rig)
    for register in (1020, 0, 0, 1060, 1080):
        await send_samples(rig, charger, transaction, {"value": str(register)})
    await rig.stop()
    assert list(inbox_rows("meters")["energy_kwh"]) == [0, 0.02, 0.06, 0.08]


@pytest.mark.parametrize("order", [1, -1])
async def test_a_begin_value_in_a_periodic_sample_is_passed_over(rig, order):
    """lbbrhzn/ocpp#1709"""
    charger, transaction = await begun(rig)
    samples = [
        {"value": "1020", "context": "Sample.Periodic"},
        {"value": "0", "context": "Transaction.Begin"},
    ]
    await send_samples(rig, charger, transaction, *samples[::order])
    assert (await rig.stays())[0].energy_kwh == 0.02


async def test_an_invented_measurand_spoils_nothing_else(rig):
    """mobilityhouse/ocpp#54"""
    charger, transaction = await begun(rig)
    invented = {"value": "9999", "measurand": "Power.Invented", "unit": "Hz"}
    await send_samples(rig, charger, transaction, invented, {"value": "1.02", "unit": "kWh"})
    assert (await rig.stays())[0].energy_kwh == 0.02


async def test_a_meter_value_may_be_an_object(rig):
    """lbbrhzn/ocpp#1144"""
    charger, transaction = await begun(rig)
    await send_samples(rig, charger, transaction, {"value": "1020"}, wrap=lambda value: value)
    assert (await rig.stays())[0].energy_kwh == 0.02
