"""What drivers, their cars and the operator can say, and how soon it acts."""

import asyncio
import html
import re
import ssl
from pathlib import Path

import httpx
import pytest
import time_machine

from evagg_chargers.page import app
from evagg_chargers.server import tls_context
from tests.chargers.rig import (
    NINE,
    certify,
    configure,
    inbox_rows,
    list_drivers,
    post_bid,
    post_notice,
    problems,
)
from tests.chargers.simulated import Brisk, Car, iso

pytestmark = pytest.mark.anyio


@pytest.fixture
async def web():
    async with httpx.AsyncClient(follow_redirects=True, trust_env=False, verify=False) as client:
        yield client


def words(response):
    body = response.text.partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<.*?>", "", body)).split())


async def held(rig, cars=2, ports=2, version="2.0.1", **settings):
    """Cards A and B are listed for the evening, and the budget is 0."""
    list_drivers([("A", "18:00", 10), ("B", "18:00", 10)], **settings)
    post_bid(site_limit_kw=0)
    await rig.open(*[version] * ports, kind=Brisk)
    await rig.serve_pages()
    for charger, card in zip(rig.chargers[:cars], "AB", strict=False):
        await charger.plug_in(Car(card, share=1))
    await rig.run(40, tick_s=4)
    assert amps(rig)[:cars] == [0] * cars
    return rig.chargers


def amps(rig):
    return [charger.offered_amps() for charger in rig.chargers]


def need(departure, kwh, action="today"):
    return {"action": action, "departure": departure, "kwh": kwh}


async def test_an_edit_to_the_drivers_file_reaches_a_car_that_is_held(rig):
    await held(rig)
    list_drivers([("A", "10:00", 10)], first_energy_kwh=0)
    await rig.run(4)
    assert amps(rig) == [32, 0]
    stays = await rig.stays()
    assert [each.basis for each in stays] == ["listed", "default"]
    assert stays[0].departure_utc == iso(NINE + 3600)


@pytest.mark.parametrize(("fallback_kw", "paused_amps"), [([], 64), ([4.16] * 24, 20)])
async def test_a_pause_frees_the_cars_at_once_up_to_the_peak_that_is_paid_for(
    rig, evagg, fallback_kw, paused_amps
):
    await held(rig)
    post_bid(revision=2, site_limit_kw=0, fallback_limits_kw=fallback_kw)
    for command, expected_amps in (("pause", paused_amps), ("resume", 0)):
        with time_machine.travel(rig.time):
            assert evagg(command).returncode == 0
        await rig.run(2 if command == "pause" else 12)
        assert sum(amps(rig)) == pytest.approx(expected_amps)


async def test_a_declaration_acts_on_the_next_tick_and_outlasts_a_restart_and_the_drivers_file(rig, web):
    await held(rig)
    assert "Promised: 6.5 kWh by 10:00 am" in words(await web.post(rig.link("a "), data=need("10:00", 6.5)))
    await rig.run(2)
    assert amps(rig) == [32, 0]
    await rig.stop()
    await rig.start()
    await rig.reconnect()
    list_drivers([("A", "20:00", 1), ("B", "20:00", 1)])
    await rig.run(60, tick_s=4)
    assert amps(rig) == [32, 0]
    stay = (await rig.stays())[0]
    assert (stay.basis, stay.departure_utc, stay.wanted_kwh) == ("declared", iso(NINE + 3600), 6.5)


async def test_todays_word_lasts_for_today_and_the_usual_until_it_is_forgotten(rig, web):
    charger, _ = await held(rig, cars=0)
    link = rig.link("A")
    await web.post(link, data=need("16:00", 8, "usual"))
    assert "you ask for 5 kWh by 12:00 pm" in words(await web.post(link, data=need("12:00", 5)))
    for day in range(3):
        rig.time = NINE + 86_400 * day + 60
        await charger.plug_in(Car("A"))
        rig.time += 60
        await charger.unplug()
        if day:
            await web.post(link, data={"action": "forget"})
    await rig.stop()
    first = inbox_rows("stays").drop_duplicates("arrival_utc")
    assert first[["basis", "departure_utc", "wanted_kwh"]].to_numpy().tolist() == [
        ["declared", "2024-10-29T16:00:00Z", 5],
        ["declared", "2024-10-30T20:00:00Z", 8],
        ["listed", "2024-10-31T22:00:00Z", 10],
    ]


@pytest.mark.parametrize("other", [{"action": "charge_now"}, need("09:30", 3)])
async def test_a_later_wish_breaks_neither_a_promise_nor_the_import_limit(rig, web, other):
    first, second = await held(rig, import_limit_kw=6.656)
    await web.post(rig.link("A"), data=need("09:20", 1.5))
    await rig.run(10)
    answer = words(await web.post(rig.link("B"), data=other))
    if (
        "kwh" in other
    ):  # 6.656 kW for 29 minutes is 3.23 kWh. The first car is owed 1.48, and 0.22 to be early.
        assert "3 kWh by 9:30 am cannot be met. Expect about 1.5 kWh" in answer
    await rig.run(NINE + 1200 - rig.time, tick_s=10)
    assert first.car.taken_kwh >= 1.5
    await rig.run(600, tick_s=10)
    assert second.car.taken_kwh >= 1.4
    assert rig.peak_kw <= 6.656


@pytest.mark.parametrize("is_before_the_start", [False, True])
async def test_a_cars_own_needs_are_declared(rig, is_before_the_start):
    charger, _ = await held(rig, cars=int(not is_before_the_start))
    taken_kwh = charger.car.taken_kwh if charger.car else 0
    power = {"energyAmount": 6500, "evMinCurrent": 6, "evMaxCurrent": 32, "evMaxVoltage": 240}
    needs = {"requestedEnergyTransfer": "AC_single_phase", "acChargingParameters": power}
    for more in ({"departureTime": iso(NINE + 3600)}, {}, {"departureTime": iso(NINE - 3600)}):
        reply = await charger.call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs | more})
        assert reply == {"status": "Processing" if is_before_the_start else "Accepted"}
    if is_before_the_start:
        await charger.plug_in(Car("A"))
    await rig.run(2)
    assert charger.offered_amps() == 32
    (stay,) = await rig.stays()
    assert (stay.basis, stay.departure_utc) == ("declared", iso(NINE + 3600))
    assert stay.wanted_kwh == pytest.approx(6.5 + taken_kwh, abs=0.002)


async def test_notices_are_put_in_words(rig, web):
    await held(rig, cars=0)
    link = rig.link("A")
    assert "Tomorrow: no notice yet." in words(await web.get(link))
    peaks = [iso(NINE + 3600 * hours) for hours in (31, 32)]
    post_notice("2024-10-30", is_active=True, incentive_usd=250, rewards_usd=1250, peak_hours_utc=peaks)
    post_notice("2024-10-29", site="elsewhere", is_active=True, peak_hours_utc=[iso(NINE + 3600)])
    post_bid(revision=2, peak_hours_utc=[iso(NINE - 7200), iso(NINE + 8 * 3600)])
    await rig.run(32, tick_s=32)
    text = words(await web.get(link))
    assert "from 7:00 am to 8:00 pm. Drivers are paid by the hours that they are plugged in." in text
    assert re.findall(r"between (.*?)\.", text) == ["5:00 pm and 6:00 pm", "4:00 pm and 6:00 pm tomorrow"]
    assert "Today" not in text


async def test_a_link_reaches_one_card_is_kept_hashed_and_can_be_replaced(rig, web, evagg):
    await held(rig)
    await rig.run(10)
    old = evagg("chargers", "link", "A").stdout
    assert re.fullmatch(rf"{rig.gateway.page_url}/[\w-]{{32}}\n", old)
    response = await web.get(old := old.strip())
    assert ("CP1" in response.text, "CP2" in response.text) == (True, False)
    assert (response.headers["referrer-policy"], response.headers["cache-control"]) == (
        "no-referrer",
        "no-store",
    )
    assert not any(old[-32:].encode() in path.read_bytes() for path in Path("chargers").iterdir())
    again = evagg("chargers", "link", "A")
    assert (again.returncode, again.stdout, "--replace" in again.stderr) == (2, "", True)
    new = evagg("chargers", "link", "A", "--replace").stdout.strip()
    assert "There is no such page." in (unknown := await web.get(f"{rig.gateway.page_url}/never-made")).text
    for wrong in (old, new[:-1], rig.gateway.page_url, f"{new}/x"):
        response = await web.post(wrong, data={"action": "charge_now"})
        assert (response.status_code, response.text) == (404, unknown.text)
    await rig.run(2)
    assert amps(rig) == [0, 0]
    assert (await web.get(new)).status_code == 200
    Path("chargers/links.json").write_text("[")
    assert (await web.get(new)).status_code == 404
    await rig.tick()
    assert "links.json" in problems(rig)["gateway_fault"]


def test_a_link_begins_as_page_url_says(evagg):
    Path("evagg.toml").write_text('page_url = "https://lot.example/charge/"')
    assert re.fullmatch(r"https://lot.example/charge/[\w-]{32}\n", evagg("chargers", "link", "A").stdout)
    assert evagg("chargers", "link", " ").returncode == 2


async def test_a_bad_form_is_named_and_changes_nothing(rig, web):
    await held(rig)
    link = rig.link("A")
    for form, message in (
        (need("soon", 5), "such as 17:30"),
        (need("25:00", 5), "such as 17:30"),
        (need("08:00", 5), "has passed"),
        (need("10:00", "nan"), "above 0"),
        (need("10:00", 1001), "at most 1000"),
        (need("10:00", '"><script>'), "above 0"),
        ({}, "buttons"),
    ):
        response = await web.post(link, data=form)
        assert (response.status_code, message in words(response)) == (400, True)
        assert "<script>" not in response.text
    assert (await web.post(link, data=need("10:00", "5" + " " * 2000))).status_code == 413
    assert (await rig.stays())[0].basis == "listed"


async def test_one_busy_link_is_rationed_and_others_are_not(rig, web):
    await held(rig, cars=0)
    busy, other = rig.link("A"), rig.link("B")
    assert [(await web.get(busy)).status_code for _ in range(32)] == [200] * 30 + [429] * 2
    assert (await web.get(other)).status_code == 200
    rig.time += 2
    assert (await web.get(busy)).status_code == 200


async def test_a_save_is_either_stored_and_shown_or_refused_and_not_stored(rig, web):
    await held(rig, cars=0)
    link = rig.link("A")
    answers = [await web.post(link, data=need("12:00", kwh)) for kwh in range(1, 13)]
    assert [each.status_code for each in answers] == [200] * 10 + [429] * 2
    rig.time += 2
    assert "you ask for 10 kWh" in words(await web.get(link))


async def test_a_slow_car_that_has_only_run_under_a_budget_gets_its_promise(rig, web):
    configure()
    post_bid(site_limit_kw=2)
    charger = await rig.open("1.6", kind=Brisk)
    await rig.serve_pages()
    await charger.plug_in(car := Car("A", most_amps=16))
    await rig.run(300, tick_s=10)
    await web.post(rig.link("A"), data=need("10:00", 2.9))
    await rig.run(NINE + 3600 - rig.time, tick_s=20)
    assert car.taken_kwh >= 2.9


async def test_a_caller_that_never_finishes_is_cut_off(rig, monkeypatch):
    monkeypatch.setattr(app, "CONNECTION_S", 0.05)
    await held(rig, cars=0)
    reader, writer = await asyncio.open_connection("127.0.0.1", httpx.URL(rig.gateway.page_url).port)
    writer.write(b"GET /")
    assert await asyncio.wait_for(reader.read(), 10) == b""
    writer.close()


async def test_the_page_is_served_over_tls(rig):
    certify()
    await rig.open("1.6")
    await rig.serve_pages(tls_context("127.0.0.1", Path("cert.pem"), Path("key.pem"), False))
    async with httpx.AsyncClient(
        verify=ssl.create_default_context(cafile="cert.pem"), trust_env=False
    ) as web:
        assert "Not plugged in" in words(await web.get(rig.link("A")))
