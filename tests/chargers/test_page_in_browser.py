"""The driver's page in Chromium, at a phone's width. Set SCREENSHOTS to a folder to save each state."""

import os
import shutil

import pytest
from playwright.async_api import async_playwright

from tests.chargers.rig import NINE, configure, list_drivers, post_bid, post_notice, two_sites
from tests.chargers.simulated import FULL_KW, Brisk, Car, iso

pytestmark = pytest.mark.anyio
SHOTS = os.environ.get("SCREENSHOTS")


class Phone:
    def __init__(self, page):
        self.page, self.troubles, self.requests = page, [], []
        page.on("console", lambda said: "status of 4" not in said.text and self.troubles.append(said.text))
        page.on("request", self.requests.append)

    async def see(self, name, address=None):
        """Return the page's text. Nothing may stick out at the side."""
        if address:
            await self.page.goto(address)
        if SHOTS:
            await self.page.screenshot(path=f"{SHOTS}/{name}.png", full_page=True)
        assert await self.page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return (await self.page.inner_text("body")).replace("\N{NO-BREAK SPACE}", " ")

    async def press(self, button, nth=0, **fields):
        for name, value in fields.items():
            await self.page.fill(f"[name={name}]", value)
        async with self.page.expect_navigation():
            await self.page.get_by_role("button", name=button, exact=True).nth(nth).tap()


@pytest.fixture
async def phone():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (program := next(found, None)) is None:
        pytest.skip("needs Chromium on PATH")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program)
        size = {"width": 360, "height": 740}
        phone = Phone(await browser.new_page(viewport=size, is_mobile=True, has_touch=True))
        yield phone
        await browser.close()
    assert not phone.troubles


async def test_one_held_driver_charges_now_and_another_leaves_with_what_they_asked_for(rig, phone):
    list_drivers([], first_energy_kwh=0, default_stay_hours=8, import_limit_kw=14)
    post_bid(site_limit_kw=0)
    hasty, patient = await rig.open("1.6", "2.0.1", kind=Brisk)
    await rig.serve_pages()
    await hasty.plug_in(Car("hasty"))
    await patient.plug_in(car := Car("patient", most_amps=16))
    await rig.run(60, tick_s=10)

    assert "Waiting\n\nYour car has time to spare" in await phone.see("waiting", link := rig.link("hasty"))
    assert hasty.offered_amps() == 0
    await phone.press("Charge now")
    assert "Your car will start in a moment." in await phone.see("pressed")
    await rig.run(2)
    assert (hasty.offered_amps(), patient.offered_amps()) == (32, 0)
    await rig.run(60, tick_s=10)
    assert f"Charging at {0.95 * FULL_KW:.1f} kW" in await phone.see("charge-now", link)

    await phone.see("guessed", rig.link("patient"))
    await phone.press("Set for today", departure="09:32", kwh="9")
    assert "9 kWh by 9:32 am cannot be met. Expect about 3.3 kWh" in await phone.see("cannot-be-met")
    await phone.press("Set for today", kwh="1")
    assert "Promised: 1 kWh by 9:32 am." in await phone.see("promised")
    await rig.run(150, tick_s=10)
    assert patient.power_kw == 0  # it need not start until 09:07
    await rig.run(NINE + 32 * 60 - rig.time, tick_s=10)
    await patient.unplug()
    assert 1 <= car.taken_kwh < 1.15

    assert (await phone.see("wrong-link", link[:-1])).startswith("There is no such page.")
    assert await phone.page.evaluate("innerWidth") == 360  # and not a desktop's page, shrunk
    assert all(request.url.startswith(rig.gateway.page_url) for request in phone.requests)
    assert not any(request.headers.get("referer") for request in phone.requests)
    stay = (await rig.stays())[1]
    assert (stay.basis, stay.departure_utc) == ("declared", iso(NINE + 32 * 60))


async def test_the_next_driver_after_an_outage_has_a_stay_of_their_own(rig, phone):
    charger = await rig.open("2.0.1", kind=Brisk)
    await rig.serve_pages()
    await charger.plug_in(first := Car("first"))
    await rig.run(60, tick_s=10)
    await phone.see("before-outage", rig.link("first"))
    await charger.cut()
    charger._event("Ended", "StopAuthorized", idToken={"idToken": "first", "type": "ISO14443"})
    charger.car, charger.power_kw = None, 0
    await rig.run(120, tick_s=10)
    charger.car, charger.transaction = (second := Car("second")), {"id": "next"}
    charger._event("Started", "CablePluggedIn")
    charger._event("Updated", "Authorized", idToken={"idToken": "second", "type": "ISO14443"})
    await rig.run(180, tick_s=10)
    await rig.reconnect()

    await phone.press("Charge now")  # on the page that was left open
    text = await phone.see("after-outage")
    assert ("no longer plugged in" in text, "Not plugged in" in text, "CP1" in text) == (True, True, False)
    assert "Charger CP1" in await phone.see("next-driver", rig.link("second"))
    await charger.unplug()
    stays = await rig.stays()
    assert len({stay.driver_id for stay in stays}) == 2
    assert [stay.energy_kwh for stay in stays] == pytest.approx(
        [first.taken_kwh, second.taken_kwh], abs=0.001
    )


@pytest.mark.slow
async def test_a_wish_is_saved_once_comes_before_the_usual_and_moves_with_the_car(rig, phone):
    configure(first_energy_kwh=0, default_stay_hours=8)
    post_bid(site_limit_kw=0)
    first, second = await rig.open("1.6", "2.0.1", kind=Brisk)
    await rig.serve_pages()
    await phone.see("slash", f"{(link := rig.link('A'))}/")
    await phone.press("Set for today", departure="10:00", kwh="60")
    text = await phone.see("impossible-unplugged")
    assert text.startswith("Saved.")
    assert "at most 6.6 kWh is possible" in text  # 6.656 kW for 3,596 s
    await phone.page.reload()
    assert "Saved." not in await phone.see("reloaded")
    await phone.press("Withdraw today's request")
    assert "you ask for" not in await phone.see("withdrawn")

    await first.plug_in(car := Car("A", share=1))
    await rig.run(120, tick_s=10)
    await phone.press("Set as my usual", departure="09:01", kwh="15")  # which has just passed
    await rig.run(20, tick_s=10)
    assert first.offered_amps() == 0
    await phone.press("Set for today", departure="09:30", kwh="2")
    await phone.press("Set as my usual", departure="17:30", kwh="15")
    text = await phone.see("today-first")
    assert ("Promised: 2 kWh by 9:30 am" in text, "Your usual is 15 kWh by 5:30 pm" in text) == (True, True)
    await rig.run(900, tick_s=20)
    await first.unplug()
    moved_with_kwh = car.taken_kwh
    await second.plug_in(car)
    text = await phone.see("moved", link)
    assert f"with {moved_with_kwh:.1f} kWh from before you moved here" in text
    assert "Promised: 2 kWh by 9:30 am" in text
    await rig.run(NINE + 1800 - rig.time, tick_s=20)
    assert 2 <= car.taken_kwh < 2.3
    assert (await phone.see("ready", link)).startswith("Ready")
    assert (await rig.stays())[1].wanted_kwh == pytest.approx(2 - moved_with_kwh, abs=0.002)


async def test_two_cars_on_a_card_have_a_button_each_and_stay_held_over_a_restart(rig, phone):
    list_drivers([("A", "18:00", 10)])
    post_bid(site_limit_kw=0)
    for charger in await rig.open("1.6", "2.0.1", kind=Brisk):
        await charger.plug_in(Car("A"))
    await rig.run(100, tick_s=10)
    await rig.stop()
    await rig.run(30, tick_s=10)
    await rig.start()
    await rig.serve_pages()
    await rig.reconnect()
    rig.peak_kw = 0
    await rig.run(100)
    assert rig.peak_kw == 0
    assert (await phone.see("two-cars", rig.link("A"))).count("Waiting") == 2
    await phone.press("Charge now", nth=1)
    assert not await phone.page.query_selector("meta[http-equiv=refresh]")  # it would clear what is typed
    await rig.run(20)
    assert [charger.offered_amps() for charger in rig.chargers] == [0, 32]


@pytest.mark.slow
async def test_a_new_driver_sees_their_own_site_or_none(rig, phone):
    two_sites()
    post_notice("2024-10-30", is_active=True)
    post_notice("2024-10-30", site="chicago")
    rig.add()
    chicago = rig.add(site="chicago")
    await rig.open()
    await rig.serve_pages()
    text = await phone.see("no-site", rig.link("unplaced"))
    assert ("Plug in once" in text, "Tomorrow" in text) == (True, False)
    await phone.see("chicago-new", link := rig.link("A", site="chicago"))
    await phone.press("Set for today", departure="18:00", kwh="10")
    await chicago.plug_in(Car("A"))
    text = await phone.see("chicago", link)
    for words in ("Site: chicago", "Promised: 10 kWh by 6:00 pm", "Tomorrow: an ordinary day"):
        assert words in text
    assert (await rig.stays())[0].departure_utc == "2024-10-29T23:00:00Z"


@pytest.mark.slow
async def test_the_page_states_no_energy_that_the_charger_cannot_give(rig, phone):
    configure(import_limit_kw=6.656, default_stay_hours=1, default_energy_kwh=15)
    own, _ = await rig.open("1.6", "1.6", kind=Brisk)
    await rig.serve_pages()
    await own.plug_in(Car("A", share=1))
    text = await phone.see("guess-too-high", rig.link("A"))
    assert "Nothing is promised yet" in text
    assert "can have at most" in text
    await own.cut()
    await rig.run(2)
    await phone.press("Set for today", departure="11:00", kwh="12")
    # Its default is half of the limit: 3.328 kW for two hours.
    assert "12 kWh by 11:00 am cannot be met. Expect about 6.7 kWh" in await phone.see("impossible-offline")


@pytest.mark.slow
async def test_each_other_state_is_put_in_words(rig, phone):
    list_drivers([("A", "17:30", 20), ("B", "10:00", 20)], import_limit_kw=7)
    own, other = await rig.open("1.6", "1.6")
    await rig.serve_pages()
    assert "Not plugged in" in await phone.see("unplugged", link := rig.link("A"))
    await phone.press("Set for today", departure="08:00", kwh="12")
    assert "That time has passed" in await phone.see("error")
    await phone.press("Set as my usual", departure="17:00")
    assert "Your usual is 12 kWh by 5:00 pm." in await phone.see("usual")
    await phone.press("Forget my usual")

    peaks = [iso(NINE + 3600 * hours) for hours in (31, 32)]
    post_notice("2024-10-30", is_active=True, incentive_usd=250, rewards_usd=1250, peak_hours_utc=peaks)
    await own.plug_in(car := Car("A"))
    await rig.tick()
    assert "Starting" in await phone.see("starting", link)
    await other.plug_in(Car("B"))
    await rig.run(90)
    assert "Waiting\n\nThe lot is at its electrical limit" in await phone.see("crowded", link)
    await phone.press("Charge now")
    await rig.run(60)
    assert "after any that would miss a promised time" in await phone.see("crowded-charge-now", link)
    await phone.press("Undo Charge now")
    await other.unplug()
    post_bid(charge_mw=0.004, regulation_mw=0.002)
    rig.signal = lambda _: 0
    await rig.run(90)
    await phone.page.emulate_media(color_scheme="dark")
    assert "helping to balance the grid" in await phone.see("regulating-dark", link)
    await phone.page.emulate_media(color_scheme="light")
    list_drivers([("A", "17:30", 0.1)], import_limit_kw=7)
    post_bid(revision=2, site_limit_kw=5)
    await rig.run(90)
    assert "Ready" in await phone.see("done", link)
    car.room_kwh = 0
    list_drivers([("A", "17:30", 20)], import_limit_kw=7)
    await phone.press("Charge now")
    await rig.run(90)
    assert "Taking no power" in await phone.see("full", link)
    await own.cut()
    await rig.run(2)
    assert "Charger out of reach" in await phone.see("offline", link)
    await rig.reconnect(own)
    stop = {"transactionId": own.transaction["id"], "timestamp": iso(rig.time), "reason": "Local"}
    await own.call("StopTransaction", stop | {"meterStop": round(own.register_wh)})
    assert "Stopped" in await phone.see("stopped", link)
    await own.call("StatusNotification", {"connectorId": 1, "status": "Faulted", "errorCode": "OtherError"})
    assert "Charger fault" in await phone.see("fault", link)
