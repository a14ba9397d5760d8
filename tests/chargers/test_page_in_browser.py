"""The driver's page in Chromium, at a phone's width. Set SCREENSHOTS to a folder to save each state."""

import os
import shutil

import pytest
from playwright.async_api import async_playwright

from tests.chargers.rig import NINE, list_drivers, post_bid, post_notice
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

    async def press(self, button, **fields):
        for name, value in fields.items():
            await self.page.fill(f"[name={name}]", value)
        async with self.page.expect_navigation():
            await self.page.get_by_role("button", name=button, exact=True).tap()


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
    await phone.page.goto("about:blank")  # or it would refresh itself
    await rig.run(2)
    assert (hasty.offered_amps(), patient.offered_amps()) == (32, 0)
    await rig.run(60, tick_s=10)
    assert f"Charging at {0.95 * FULL_KW:.1f} kW" in await phone.see("charge-now", link)

    await phone.see("guessed", rig.link("patient"))
    await phone.press("Set for today", departure="09:32", kwh="9")
    assert "9 kWh by 9:32 am cannot be met. Expect about 3.3 kWh" in await phone.see("cannot-be-met")
    await phone.press("Set for today", kwh="1")
    assert "Promised: 1 kWh by 9:32 am." in await phone.see("promised")
    await rig.run(300, tick_s=10)
    assert patient.power_kw == 0  # it need not start until 09:14
    await rig.run(NINE + 32 * 60 - rig.time, tick_s=10)
    await patient.unplug()
    assert 1 <= car.taken_kwh < 1.15

    assert (await phone.see("wrong-link", link[:-1])).startswith("There is no such page.")
    assert await phone.page.evaluate("innerWidth") == 360  # and not a desktop's page, shrunk
    assert all(request.url.startswith(rig.gateway.page_url) for request in phone.requests)
    assert not any(request.headers.get("referer") for request in phone.requests)
    stay = (await rig.stays())[1]
    assert (stay.basis, stay.departure_utc) == ("declared", iso(NINE + 32 * 60))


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
