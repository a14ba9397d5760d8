"""Readings and requests as OCPP and real chargers word them."""

import pytest

from evagg_chargers.ocpp.link import MOST_MESSAGE_BYTES
from evagg_chargers.ocpp.readings import CURRENT, POWER, VOLTAGE, read_meter_values
from tests.chargers.rig import configure, inbox_rows
from tests.chargers.simulated import Car, Charger, iso

pytestmark = pytest.mark.anyio


def sample(value, measurand=POWER, **more):
    return {"value": value, "measurand": measurand} | more


async def send(charger, kind, sequence, *samples, ago_s=0):
    stamp = iso(charger.now() - ago_s)
    about = {"transactionInfo": {"transactionId": "t"}, "evse": {"id": 1}, "idToken": {"idToken": "A"}}
    values = [{"timestamp": stamp, "sampledValue": list(samples)}]
    await charger.call(
        "TransactionEvent",
        about | {"eventType": kind, "seqNo": sequence, "timestamp": stamp, "meterValue": values},
    )


async def charge_for_an_hour(rig, registers):
    """At 7.2 kW, with the registers evenly spaced. Return the energy that was booked."""
    charger = await rig.open("2.0.1", is_strict=False)
    kinds = ["Started", *["Updated"] * (len(registers) - 2), "Ended"]
    for sequence, (kind, register) in enumerate(zip(kinds, registers, strict=True)):
        await send(charger, kind, sequence, {"value": register}, sample(7200))
        rig.time += 3600 / (len(registers) - 1)
    return (await rig.stays())[0].energy_kwh


@pytest.mark.parametrize(
    ("samples", "power_kw"),
    [
        ([sample(3000, location="Outlet"), sample(9000, location="Inlet")], 3),
        ([sample(9000, location="Inlet"), sample(15, CURRENT), sample(200, VOLTAGE, location="Inlet")], 3),
        ([sample(30, CURRENT, phase="L1-L2"), sample(208, VOLTAGE, phase="L1-L2")], 6.24),
        (
            [sample(30, CURRENT), sample(120, VOLTAGE, phase="L1-N"), sample(208, VOLTAGE, phase="L1-L2")],
            6.24,
        ),
        ([sample(6240, phase="L1-L2")], 6.24),
        ([sample(6240, phase="L1-L2"), sample(3120, phase="L1"), sample(3120, phase="L2-N")], 6.24),
    ],
)
def test_locations_and_phases_between_lines(samples, power_kw):
    (reading,) = read_meter_values([{"sampledValue": samples}], volts=240)
    assert reading.power_kw == pytest.approx(power_kw)


async def test_the_inlet_counts_only_at_a_charger_that_has_shown_no_outlet(rig):
    charger = await rig.open("2.0.1")
    for sequence, (power_w, location) in enumerate([(5000, "Inlet"), (3000, "Outlet"), (9000, "Inlet")]):
        rig.time += 10
        await send(charger, "Updated", sequence, sample(power_w, location=location))
    await rig.stop()
    assert list(inbox_rows("meters")["power_kw"]) == [5, 3]


@pytest.mark.parametrize(
    ("registers", "energy_kwh"),
    [
        ([90 + 0.12 * minute for minute in range(61)], 7.2),
        ([int(90 + 0.12 * minute) for minute in range(61)], 7),
        ([90_000 + 120 * minute for minute in range(61)], 7.2),
        ([90_000 + 1000 * int(0.12 * minute) for minute in range(61)], 7),
    ],
    ids=["kWh", "whole kWh", "Wh", "Wh in steps"],
)
async def test_the_power_shows_whether_a_register_is_in_kwh(rig, registers, energy_kwh):
    assert await charge_for_an_hour(rig, registers) == pytest.approx(energy_kwh)


@pytest.mark.parametrize(
    ("registers", "energy_kwh"),
    [
        ([0, *(90_000 + 120 * minute for minute in range(1, 61))], 7.08),
        ([120 * minute for minute in range(61)], 7.2),
        ([0, 7200], 7.2),
        ([0, 97_200], 0),
    ],
    ids=["placeholder", "true", "true, read twice", "placeholder, read twice"],
)
async def test_a_first_register_of_zero_counts_only_if_it_can_be_true(rig, registers, energy_kwh):
    assert await charge_for_an_hour(rig, registers) == pytest.approx(energy_kwh)


@pytest.mark.parametrize(("register_wh", "energy_kwh"), [(90_120, 0), (120, 0.12)])
async def test_so_does_a_zero_that_comes_late(rig, register_wh, energy_kwh):
    charger = await rig.open("2.0.1")
    await send(charger, "Updated", 1, {"value": register_wh})
    await send(charger, "Started", 0, {"value": 0}, ago_s=60)
    assert (await rig.stays())[0].energy_kwh == energy_kwh


@pytest.mark.parametrize("settings", [{}, {"import_limit_kw": 7}])
async def test_a_car_that_states_its_needs_is_sent_a_profile(rig, settings):
    configure(**settings)
    charger, other = await rig.open("2.0.1", "2.0.1")
    await charger.plug_in(Car("A"))
    await other.plug_in(Car("B"))
    await rig.run(60)
    charger.written.clear()
    needs = {"requestedEnergyTransfer": "AC_single_phase"}
    reply = await charger.call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs})
    await rig.run(10)
    assert (reply["status"], [each.purpose for each in charger.written]) == ("Accepted", ["TxProfile"])


@pytest.mark.parametrize(
    ("lacks", "asked_for"), [("Frequency", ["Voltage", "SoC"]), ("Voltage", ["SoC"]), ("SoC", ["Voltage"])]
)
async def test_the_state_of_charge_is_asked_for_with_whatever_else_a_charger_has(rig, lacks, asked_for):
    class Choosy(Charger):
        def answer(self, action, asked):
            if asked.get("key") == "MeterValuesSampledData":
                if lacks in asked["value"]:
                    return {"status": "Rejected"}
                self.measurands = asked["value"].split(",")
            return super().answer(action, asked)

    charger = await rig.open("1.6", kind=Choosy)
    assert [name for name in charger.measurands if name in ("Voltage", "SoC")] == asked_for


async def test_a_state_of_charge_is_kept_even_if_it_comes_alone(rig):
    charger = await rig.open("2.0.1")
    await send(charger, "Started", 0, {"value": 1000}, sample(41, "SoC", location="EV"))
    for sequence in (1, 2):
        await send(charger, "Updated", sequence, sample(42, "SoC", location="EV"))
    await rig.stop()
    assert list(inbox_rows("meters")["soc_pct"]) == [41, 42]


@pytest.mark.parametrize(("compression", "agreed"), [("deflate", ["permessage-deflate"]), (None, [])])
async def test_compression_is_agreed_if_asked_for_and_hides_no_long_message(rig, compression, agreed):
    charger = rig.add("2.0.1")
    await rig.start()
    await charger.connect(rig.port, compression=compression)
    assert [each.name for each in charger.socket.protocol.extensions] == agreed
    assert "currentTime" in await charger.call("Heartbeat", {})
    assert await charger.call("DataTransfer", {"data": " " * MOST_MESSAGE_BYTES}) is None
