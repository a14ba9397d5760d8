"""Fourteen ways in which models of charger differ. Unless a test says otherwise, six share 14 kW."""

import asyncio
import json
import ssl
from pathlib import Path

import pandas as pd
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from websockets.exceptions import InvalidStatus

from evagg_chargers.roster import add_charger
from evagg_chargers.server import tls_context
from tests.chargers.rig import NINE, certify, configure, list_drivers, post_bid, problems
from tests.chargers.simulated import FULL_KW, VOLTS, Car, Charger, iso

pytestmark = pytest.mark.anyio
DRAWN_KW = 0.95 * FULL_KW
SHARE_KW = 0.95 * 11.2 * VOLTS / 1000  # a sixth of 14 kW, rounded down to 0.1 A


async def lot(rig, kind, cars=6, odd=6, limit_kw=14, versions=("1.6", "2.0.1"), run_s=120):
    """The first `odd` chargers are of this kind."""
    list_drivers([(n, "18:00", 15) for n in range(6)], import_limit_kw=limit_kw)
    for n in range(6):
        rig.add(versions[n % len(versions)], kind if n < odd else Charger, is_strict=n < 2)
    await rig.open()
    await fill(rig, cars, run_s)
    return rig.chargers


async def fill(rig, cars=6, run_s=120, tick_s=4):
    for n, charger in enumerate(rig.chargers[:cars]):
        if not charger.car:
            await charger.plug_in(Car(str(n)))
    await rig.run(run_s, tick_s)


async def dies_safely(rig, limit_kw=14):
    """The limit has held, and holds once the gateway is dead and every port is busy. Each car charges."""
    await rig.stop()
    await fill(rig, run_s=1100, tick_s=10)
    assert rig.peak_kw <= limit_kw
    assert min(charger.power_kw for charger in rig.chargers) > 1


def state(name="CP1"):
    chargers = json.loads(Path("chargers/state.json").read_text())["chargers"]
    return next(each for each in chargers if each["id"] == name)


def lot_readings_kw():
    meters = pd.concat(map(pd.read_csv, sorted(Path("inbox").glob("*-meters-*"))))
    return meters[meters["vehicle_id"].isna()]["power_kw"].dropna()


class LevelZero(Charger):
    def take_profile(self, sent):
        return "Rejected" if sent["stackLevel"] else super().take_profile(sent)


class OneSlot(Charger):
    """Each profile replaces the last."""

    def take_profile(self, sent):
        status = super().take_profile(sent)
        self.profiles = self.profiles[-1:]
        return status

    def answer(self, action, asked):
        if action == "GetConfiguration" and asked["key"] == ["MaxChargingProfilesInstalled"]:
            return {"configurationKey": [{"key": asked["key"][0], "readonly": True, "value": "1"}]}
        return super().answer(action, asked)


class FullAfterOne(Charger):
    def take_profile(self, sent):
        is_new = self.profiles and self.profiles[0].id != sent.get("chargingProfileId", sent.get("id"))
        return "Rejected" if is_new else super().take_profile(sent)


@pytest.mark.parametrize(
    ("kind", "versions"),
    [
        (LevelZero, ["1.6", "2.0.1"]),
        pytest.param(OneSlot, ["1.6"], marks=pytest.mark.slow),
        (FullAfterOne, ["2.0.1"]),
    ],
)
async def test_1_only_stack_level_0_or_only_one_profile(rig, kind, versions):
    chargers = await lot(rig, kind, versions=versions)
    before_kwh = [charger.car.taken_kwh for charger in chargers]
    await rig.run(1800, tick_s=10)
    taken_kwh = [charger.car.taken_kwh - kwh for charger, kwh in zip(chargers, before_kwh, strict=True)]
    assert 2 * sum(taken_kwh) >= 12
    assert min(taken_kwh) > 0.2
    assert problems(rig) == {}
    await dies_safely(rig)


async def test_2_a_ports_default_replaces_the_chargers(rig):
    class Replacing(Charger):
        def take_profile(self, sent):
            if sent["port"] and sent["chargingProfilePurpose"] == "TxDefaultProfile":
                self.profiles = [each for each in self.profiles if each.port]
            return super().take_profile(sent)

    await lot(rig, Replacing, cars=2)
    assert rig.power_kw == pytest.approx(2 * DRAWN_KW, abs=0.2)
    await dies_safely(rig)


async def test_3_boots_in_1970(rig):
    class Unset(Charger):
        def clock(self):
            return self.now() - NINE + 60

    await lot(rig, Unset)
    assert rig.power_kw > 12
    assert "slow" in state()["quirks"][0]
    await dies_safely(rig)


@pytest.mark.parametrize("ahead_s", [-300, 120])
async def test_4_a_wrong_clock_that_cannot_be_set(rig, ahead_s):
    class Wrong(Charger):
        def clock(self):
            return self.now() + ahead_s

    await lot(rig, Wrong, odd=3, limit_kw=20, run_s=720)
    assert rig.power_kw > 17
    assert f"has a clock {abs(ahead_s)} s" in state()["quirks"][0]
    await dies_safely(rig, 20)


async def test_5_only_relative_profiles(rig):
    class Relative(Charger):
        def take_profile(self, sent):
            return super().take_profile(sent) if sent["chargingProfileKind"] == "Relative" else "Rejected"

    await lot(rig, Relative)
    assert (rig.power_kw, problems(rig)) == (pytest.approx(6 * SHARE_KW), {})
    post_bid(site_limit_kw=4)
    await rig.run(60)
    assert 2 < rig.power_kw <= 4.1
    await dies_safely(rig)


@pytest.mark.parametrize(
    ("is_rsa", "suites"),
    [
        (True, ["AES128-GCM-SHA256", "AES256-GCM-SHA384"]),
        (False, ["ECDHE-ECDSA-AES128-GCM-SHA256", "ECDHE-ECDSA-AES256-GCM-SHA384"]),
    ],
)
async def test_6_only_the_tls_suites_that_ocpp_requires(rig, caplog, is_rsa, suites):
    def offering(suite):
        context = ssl.create_default_context(cafile="cert.pem")
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers(suite)
        return context

    certify(rsa.generate_private_key(65537, 2048) if is_rsa else ec.generate_private_key(ec.SECP256R1()))
    configure(import_limit_kw=14)
    chargers = [rig.add() for _ in range(6)]
    await rig.start(tls_context("127.0.0.1", Path("cert.pem"), Path("key.pem"), False))
    with pytest.raises(OSError):  # noqa: PT011  (a reset, or TLS's own alert)
        await chargers[0].connect(rig.port, ssl=offering("AES128-SHA"))
    assert "TLS handshake failed: NO_SHARED_CIPHER" in caplog.text
    for n, charger in enumerate(chargers):
        await charger.connect(rig.port, ssl=offering(suites[n % 2]))
    await rig.run(4)
    await dies_safely(rig)


@pytest.mark.parametrize(("legs", "volts"), [(["L1", "L2"], 208), (["L1"], 120)])
async def test_7_current_and_no_power_on_north_american_supply(rig, legs, volts):
    class Amps(Charger):
        def values(self):
            (value,), kind = super().values(), str if self.is_v16 else float
            amps = {"measurand": "Current.Import", "value": kind(1000 * self.power_kw / VOLTS)}
            value["sampledValue"][1:] = [amps | {"phase": leg} for leg in legs]
            value["sampledValue"].append({"measurand": "Voltage", "phase": "L1-N", "value": kind(volts)})
            return [value]

    await lot(rig, Amps)
    true_kw = rig.power_kw
    await dies_safely(rig)
    assert 12 < true_kw == pytest.approx(lot_readings_kw().iloc[-1], abs=0.01)


async def test_8_no_watts_while_the_register_climbs(rig):
    class NoWatts(Charger):
        def values(self):
            (value,) = super().values()
            value["sampledValue"][1]["value"] = "0" if self.is_v16 else 0
            return [value]

    await lot(rig, NoWatts, cars=2, run_s=300)
    assert rig.power_kw == pytest.approx(2 * DRAWN_KW, abs=0.2)
    assert state()["quirks"] == ["reports 0 W while its register climbs"]
    await dies_safely(rig)
    assert lot_readings_kw().iloc[-1] == pytest.approx(2 * DRAWN_KW, rel=0.05)


async def test_9_one_reading_is_far_too_high(rig):
    first, *_ = await lot(rig, Charger, cars=2)
    list_drivers([(n, "18:00", 8) for n in range(6)], import_limit_kw=14)
    post_bid(site_limit_kw=14)
    first.register_wh += 10_000
    first.sample()
    first.register_wh -= 10_000
    await rig.run(60)
    assert first.power_kw == pytest.approx(DRAWN_KW, abs=0.1)
    first.sample()
    await first.flush()
    taken_kwh = first.car.taken_kwh
    assert (await rig.stays())[0].energy_kwh == pytest.approx(taken_kwh, abs=0.002)
    await dies_safely(rig)


class Seldom(Charger):
    """It is read every 15 minutes, whatever it says to a shorter interval."""

    sample_s = property(lambda _: 900, lambda *_: None)
    status, obeys_triggers = "RebootRequired", True

    def answer(self, action, asked):
        if action == "TriggerMessage" and asked["requestedMessage"] == "MeterValues" and self.car:
            self.obeys_triggers and self.sample()
        if action == "ChangeConfiguration":
            return {"status": self.status}
        if action == "SetVariables":
            return {"setVariableResult": [{"attributeStatus": self.status}]}
        return super().answer(action, asked)


async def test_10_keeps_its_own_sample_interval_and_so_is_asked(rig):
    await lot(rig, Seldom, cars=2)
    assert "is asked for them" in state()["quirks"][0]
    assert problems(rig) == {}
    await dies_safely(rig)
    assert lot_readings_kw().min() > 0
    assert lot_readings_kw().iloc[-1] == pytest.approx(2 * DRAWN_KW, abs=0.2)


async def test_10_sends_no_readings_even_when_asked(rig):
    await lot(rig, type("Mute", (Seldom,), {"status": "Rejected", "obeys_triggers": False}), cars=2)
    assert "CP1 sends too few readings" in problems(rig)["chargers_offline"]
    await dies_safely(rig)
    assert lot_readings_kw().empty


async def test_11_a_faulted_port(rig):
    old, new, *_ = await lot(rig, Charger, cars=0, run_s=0)
    fault = {"connectorId": 1, "timestamp": iso(rig.time)}
    await old.call("StatusNotification", fault | {"status": "Faulted", "errorCode": "GroundFailure"})
    await new.call("StatusNotification", fault | {"connectorStatus": "Faulted", "evseId": 1})
    await rig.tick()
    text = "CP1 reports a fault on port 1 (GroundFailure); CP2 reports a fault on port 1 (Faulted)."
    assert problems(rig) == {"chargers_offline": text}
    await fill(rig, run_s=60)
    assert problems(rig) == {}
    await dies_safely(rig)


async def test_12_pings_and_no_heartbeats(rig):
    class Quiet(Charger):
        def step(self):
            self._sent_at = self.now()
            return super().step()

    *pinging, silent = await lot(rig, Quiet, cars=0, run_s=0)
    for _ in range(7):
        await rig.run(60, tick_s=60)
        await asyncio.gather(*[await charger.socket.ping() for charger in pinging])
    await silent.reader
    assert all(charger.socket for charger in pinging)
    await dies_safely(rig)


async def test_13_names_no_version(rig, caplog):
    class Nameless(Charger):
        async def connect(self, port):
            return await super().connect(port, subprotocols=None)

    await lot(rig, Nameless, versions=["1.6"])
    assert "CP1 names no version of OCPP" in caplog.text
    assert rig.power_kw > 12
    await dies_safely(rig)


class Both(Charger):
    """It offers both versions, and takes no profile on 2.0.1."""

    async def connect(self, port, boot=True):
        await super().connect(port, False, subprotocols=["ocpp2.0.1", "ocpp1.6"])
        self.version = self.socket.subprotocol.removeprefix("ocpp")
        self.is_v16 = self.version == "1.6"
        await self.boot()

    def take_profile(self, sent):
        return super().take_profile(sent) if self.is_v16 else "Rejected"


async def test_13_is_broken_on_2_0_1_and_so_is_moved_to_1_6(rig):
    chargers = await lot(rig, Both, cars=0, run_s=0)
    assert "cannot be kept" in problems(rig)["gateway_fault"]
    for charger in chargers:
        await charger.reader
        await charger.connect(rig.port)
    await rig.run(4)
    await fill(rig)
    assert (rig.power_kw > 12, problems(rig)) == (True, {})
    assert "held to 1.6" in state()["quirks"][0]
    await dies_safely(rig)


async def test_13_an_operator_may_hold_a_charger_to_one_version(rig, caplog):
    key = add_charger(Path("chargers"), "CP1", "default", ocpp="1.6")
    await rig.start()
    with pytest.raises(InvalidStatus, match="400"):
        await Charger("CP1", key, rig.now, "2.0.1").connect(rig.port)
    assert "Refused CP1, which offers no version" in caplog.text
    rig.chargers.append(both := Both("CP1", key, rig.now))
    await both.connect(rig.port)
    assert both.version == "1.6"


async def test_14_refuses_a_trigger_with_no_evse_and_a_number_of_phases(rig):
    class Direct(Charger):
        def answer(self, action, asked):
            is_vague = action == "TriggerMessage" and "evse" not in asked
            is_refused = is_vague or "numberPhases" in str(asked)
            return {"status": "Rejected"} if is_refused else super().answer(action, asked)

    first, *_ = await lot(rig, Direct, cars=2, versions=["2.0.1"])
    assert rig.power_kw == pytest.approx(2 * DRAWN_KW, abs=0.2)
    trigger = {"requestedMessage": "StatusNotification", "evse": {"id": 1, "connectorId": 1}}
    assert trigger in [asked for *_, asked in first.asked]
    await dies_safely(rig)


async def test_a_charger_that_cannot_be_made_safe_counts_at_its_rating_and_a_limit_at_risk_is_a_fault(rig):
    class Refusing(Charger):
        def take_profile(self, sent):
            return "Rejected"

    await lot(rig, Refusing, odd=1)
    assert list(problems(rig)) == ["limits_ignored"]
    list_drivers([], import_limit_kw=12)  # its 6.66 kW and five times 6 A are 12.9 kW
    await rig.run(4)
    assert "may pass it by 0.9 kW" in problems(rig)["gateway_fault"]
    await dies_safely(rig)
