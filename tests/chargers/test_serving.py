"""Who is let in, what a broken charger can do, and what the operator sees."""

import asyncio
import json
import signal
import ssl
import sys
import time
from pathlib import Path

import httpx
import pytest
import time_machine
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from evagg_chargers.ocpp import link
from evagg_chargers.roster import add_charger, read_roster
from evagg_chargers.server import tls_context
from tests.chargers.rig import certify, configure, inbox_rows, list_drivers, post_bid, problems
from tests.chargers.simulated import Car, Charger, basic
from tests.support import fleet_file

pytestmark = pytest.mark.anyio


async def test_only_a_listed_charger_with_its_own_key_gets_in(rig):
    one, two = rig.add(), rig.add()
    await rig.start()

    async def status(name, headers, version="ocpp1.6"):
        address = f"ws://127.0.0.1:{rig.port}/{name}"
        try:
            async with connect(address, subprotocols=[version], additional_headers=headers, proxy=None):
                return 101
        except InvalidStatus as error:
            return error.response.status_code

    assert await status("CP9", basic("CP9", one.key)) == 404
    for wrong in ({}, basic("CP1", two.key), basic("CP2", two.key), basic("CP2", one.key), basic("CP1", "")):
        assert await status("CP1", wrong) == 401
    assert await status("CP1", {"Authorization": "Basic ???"}) == 401
    assert await status("CP1", basic("CP1", one.key), "ocpp2.1") == 400
    assert await status("CP1", basic("CP1", one.key)) == 101
    assert await status("ocpp/CP1", basic("CP1", bytes.fromhex(one.key))) == 101


async def test_a_new_charger_and_a_new_key_take_effect_without_a_restart(rig):
    old, new = await rig.open("1.6"), rig.add()
    add_charger(Path("chargers"), old.name, "default", replace=True)
    await rig.tick()
    await old.reader
    await new.connect(rig.port)
    with pytest.raises(InvalidStatus, match="401"):
        await old.connect(rig.port)
    assert read_roster(Path("chargers"))[old.name].volts == 208


async def test_tls(rig):
    certify()
    charger = rig.add()
    await rig.start(tls_context("127.0.0.1", Path("cert.pem"), Path("key.pem"), False))
    await charger.connect(rig.port, ssl=ssl.create_default_context(cafile="cert.pem"))
    assert "currentTime" in await charger.call("Heartbeat", {})


async def test_nonsense_is_answered_and_disturbs_no_other_charger(rig):
    broken, sound = await rig.open("1.6", "2.0.1")
    broken.is_strict = False
    for text in ("", "{", "[]", "[2]", "[3, [], {}]", '[4, "x", 1, 2, 3]', "[" * 5000, b"\xff", "[9, 1, 2]"):
        await broken.socket.send(text)
    names = ("connectorId", "evse", "transactionId", "transactionInfo", "meterValue", "timestamp", "status")
    for junk in (None, [], {"id": []}, "x", -1, 1e99, [{"sampledValue": [{"value": {}, "phase": []}]}]):
        for action in ("StartTransaction", "StopTransaction", "MeterValues", "StatusNotification"):
            assert isinstance(await broken.call(action, dict.fromkeys(names, junk)), dict)
        assert await broken.call("TransactionEvent", dict.fromkeys(names, junk)) == {}
    assert await broken.call("Invented", {}) == "NotImplemented"
    await broken.socket.send("x" * (link.MOST_MESSAGE_BYTES + 1))
    await broken.reader
    await sound.plug_in(Car("A1"))
    assert len(await rig.stays()) == 1


async def test_a_flood_is_read_slowly_and_in_full(rig, monkeypatch):
    pauses_s, sleep = [], asyncio.sleep
    charger = await rig.open("1.6", is_strict=False)
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: sleep(pauses_s.append(seconds) or 0))
    replies = [await charger.call("Heartbeat", {}) for _ in range(link.BURST_MESSAGES + 100)]
    assert all(replies)
    assert sum(pauses_s) == pytest.approx(100 / link.MESSAGES_PER_S, rel=0.1)


async def test_each_kind_of_trouble_is_a_problem(rig):
    class Refusing(Charger):
        def take_profile(self, sent):
            return "Rejected"

    class Deaf(Charger):
        def offered_amps(self):
            return 32

    list_drivers([("A1", "18:00", 5)])
    lost, _, deaf = rig.add(), rig.add(kind=Refusing), rig.add(kind=Deaf)
    assert "has not run" in problems(rig)["no_gateway"]
    await rig.open()
    post_bid(regulation_mw=0.003, charge_mw=0.003, site_limit_kw=2)
    await deaf.plug_in(Car("A1"))
    await lost.cut()
    await rig.run(200)
    assert "chargers_offline" not in problems(rig)
    Path("drivers.csv").write_text("card,departure,wanted_kwh\nA1,soon,5\n")
    await rig.run(120)
    found = problems(rig)
    assert "Offline: CP1." in found["chargers_offline"]
    assert "by CP2, CP3." in found["limits_ignored"]
    assert "signal_file has no sample" in found["gateway_fault"]
    assert "drivers.csv, row 2" in found["gateway_fault"]
    rig.time += 200
    assert list(problems(rig)) == ["no_gateway"]


async def test_the_commands_from_an_empty_folder_to_a_first_stay(evagg):
    added = evagg("chargers", "add", "CP1")
    evagg("chargers", "add", "CP2")
    assert (added.returncode, len(added.stdout), added.stderr) == (0, 41, "")
    command = [sys.executable, "-m", "evagg_cli", "chargers", "serve", "--port", "0", "--page-port", "0"]
    served = await asyncio.create_subprocess_exec(*command, stdout=-1, stderr=-1)
    try:
        line = (await asyncio.wait_for(served.stdout.readline(), 60)).decode()
        assert line.startswith("The gateway is serving 2 charger(s) at ws://127.0.0.1:")
        port = int(line.rpartition(":")[2].partition("/")[0])
        charger = await Charger("CP1", added.stdout.strip(), time.time).connect(port)
        await charger.plug_in(Car("A1"))
        async with asyncio.timeout(60):
            while not charger.profiles:
                await asyncio.sleep(0.05)
        assert b"pages are at http://127.0.0.1:" in await served.stdout.readline()
        link = evagg("chargers", "link", "A1").stdout.strip()
        assert "Charger CP1" in httpx.get(link, trust_env=False).text
        assert "is running on" in evagg("chargers", "serve", "--port", "0").stderr
        assert "Chargers:  1 of 2 online; offline: CP2" in evagg("status").stdout
        (site,) = json.loads(evagg("status", "--json").stdout)["sites"]
        assert [each["is_online"] for each in site["chargers"]] == [True, False]
    finally:
        served.send_signal(signal.SIGTERM)
        _, log = await served.communicate()
    assert served.returncode == 0
    assert b"Traceback" not in log
    assert link[-32:].encode() not in log
    assert len(inbox_rows("stays")) == 1
    assert not Path("parquet_store").exists()
    await charger.reader


async def test_status_shows_the_cars_the_power_and_chargers_in_trouble(rig, evagg):
    class Slow(Charger):
        def clock(self):
            return self.now() - 300

    list_drivers([("soon", "13:00", 10), ("late", "18:00", 10)])
    post_bid(site_limit_kw=4)
    rig.add(kind=Slow)
    slow, soon, late = await rig.open("1.6", "2.0.1", lag_s=0)
    await soon.plug_in(Car("soon", share=1))
    await late.plug_in(Car("late"))
    await rig.run(60, tick_s=10)
    await slow.call(
        "StatusNotification", {"connectorId": 0, "status": "Faulted", "errorCode": "HighTemperature"}
    )
    await rig.tick()
    with time_machine.travel(rig.time):
        printed = evagg("status").stdout
    for line in (
        "Cars:      2 plugged in: 1 charging, 1 waiting",
        "Power:     4.0 kW now, with a budget of 4.0 kW",
        "Trouble:   CP1\n",
        "CP1 reports a fault (HighTemperature)",
        "so it keeps to its own share: CP1\n",
    ):
        assert line in printed


def test_a_charger_is_listed_at_its_own_site_of_a_pool(evagg):
    Path("evagg.toml").write_text("pool = 'east'\n[[sites]]\nname = 'a'\n[[sites]]\nname = 'b'")
    assert evagg("chargers", "add", "CP1", "--site", "b").returncode == 0
    assert read_roster(Path("chargers"))["CP1"].site == "b"


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ("", "add CP1", "already listed. Add --replace"),
        ("", "add a/b", "cannot be a charger's id"),
        ("", "add CP2 --amps 5", "--amps"),
        ("", "add CP2 --site north", "no site 'north'"),
        ("[[sites]]\nname = 'a'\n[[sites]]\nname = 'b'", "add CP2", "Add --site"),
        ("[[sites]]\nname = 'a'", "serve --port 0", "no longer a site"),
        ("export_limit_kw = 50", "add CP2", "one-way"),
        ("export_limit_kw = 50", "serve --port 0", "one-way"),
        ("fleet = 'fleet.csv'", "serve --port 0", "discharge_kw of 0"),
        ("drivers = 'none.csv'", "serve --port 0", "none.csv"),
        ("", "serve --host 0.0.0.0", "--allow-plain-text"),
        ("", "serve --host 0.0.0.0 --page-port 0", "--allow-plain-text"),
        ("page_url = 'lot.example'", "link A1", "page_url"),
        ("", "serve --tls-cert none.pem", "PEM"),
    ],
)
def test_bad_input_is_refused_with_its_cure(evagg, settings, arguments, message):
    configure()
    fleet_file()
    evagg("chargers", "add", "CP1")
    Path("evagg.toml").write_text(settings)
    done = evagg("chargers", *arguments.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
