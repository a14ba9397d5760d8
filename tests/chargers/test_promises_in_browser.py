"""What the page promises when cars compete, and what a notice tells one driver, at a phone's width."""

import pytest

from tests.chargers.rig import NINE, configure, post_bid, post_notice
from tests.chargers.simulated import Brisk, Car
from tests.chargers.test_page_in_browser import phone

__all__ = ["phone"]
pytestmark = [pytest.mark.anyio, pytest.mark.slow]


async def lot(rig, *cars, budget_kw=None, **settings):
    """Plug each car into a charger of its own, and return their links."""
    configure(**settings)
    for hour in range(4):
        post_bid(NINE + 3600 * hour, site_limit_kw=budget_kw)
    await rig.open(*["1.6"] * len(cars), kind=Brisk)
    await rig.serve_pages()
    for charger, car in zip(rig.chargers, cars, strict=True):
        await charger.plug_in(car)
        await rig.run(2)
    return [rig.link(car.card) for car in cars]


async def ask(phone, link, departure, kwh):
    await phone.page.goto(link)
    await phone.press("Set for today", departure=departure, kwh=str(kwh))


async def charge_now(phone, link):
    await phone.page.goto(link)
    await phone.press("Charge now")


async def test_charge_now_takes_only_what_promises_leave(rig, phone):
    cars = Car("A"), Car("B"), Car("C")
    *promised, hasty = await lot(rig, *cars, import_limit_kw=7)
    for link in promised:
        await ask(phone, link, "13:00", 6)
        assert "Promised: 6 kWh by 1:00 pm" in await phone.see("promised-together")
    await rig.run(180, tick_s=20)
    await charge_now(phone, hasty)
    await rig.run(NINE + 4 * 3600 - rig.time, tick_s=20)
    assert min(car.taken_kwh for car in cars[:2]) >= 6
    assert cars[2].taken_kwh > 12  # of the 25.3 kWh that one charger at a time gives in four hours
    assert rig.peak_kw <= 7


async def test_a_car_that_slows_near_its_end_gets_its_promise(rig, phone):
    (link,) = await lot(rig, car := Car("A", tapers_at_kwh=6), budget_kw=0)
    await ask(phone, link, "11:00", 8)
    await rig.run(NINE + 2 * 3600 - rig.time, tick_s=20)
    assert 8 <= car.taken_kwh < 8.3
    assert (await phone.see("tapered", link)).startswith("Ready")


async def test_a_wish_is_judged_again_when_another_car_leaves(rig, phone):
    first, second = await lot(rig, Car("A"), car := Car("B"), budget_kw=0, import_limit_kw=7)
    await ask(phone, first, "11:00", 10)
    await ask(phone, second, "11:00", 10)
    # The circuit carries 13.3 kWh by then, of which the first car has 10, and 0.2 to be early.
    assert "10 kWh by 11:00 am cannot be met. Expect about 3.1 kWh" in await phone.see("cut-short")
    await rig.run(1200, tick_s=20)
    await rig.chargers[0].unplug()
    assert "Promised: 10 kWh by 11:00 am" in await phone.see("judged-again", second)
    await rig.run(NINE + 2 * 3600 - rig.time, tick_s=20)
    assert car.taken_kwh >= 10


async def test_two_cars_on_charge_now_share_their_circuit_and_are_told_when_they_will_be_ready(rig, phone):
    cars = Car("B", share=1), Car("A", share=1)
    links = await lot(rig, *cars, budget_kw=0, default_energy_kwh=2, circuits={"Level 2": (7, "CP*")})
    for link in reversed(links):
        await charge_now(phone, link)
        await rig.run(60)
    assert [charger.power_kw for charger in rig.chargers] == pytest.approx([3.5, 3.5], abs=0.03)
    for link in links:
        text = await phone.see("sharing", link)
        assert (
            "circuit, Level 2, is at its electrical limit. Others chose Charge now too, so you share" in text
        )
    assert "It should have 2 kWh by about 9:3" in text
    await rig.run(NINE + 60 * int(text.partition("about 9:")[2][:2]) + 60 - rig.time, tick_s=10)
    assert 2 <= cars[1].taken_kwh < 2.3


async def test_cars_of_which_nothing_is_known_take_turns_and_are_told_no_more_than_they_can_get(rig, phone):
    cars = Car("A"), Car("B")
    links = await lot(rig, *cars, import_limit_kw=7)
    await rig.run(NINE + 234 * 60 - rig.time, tick_s=20)
    assert [car.taken_kwh for car in cars] == pytest.approx([12.3, 12.3], abs=1.5)
    for link in links:
        text = await phone.see("guessed-and-crowded", link)
        assert ("Nothing is promised yet" in text, "can have at most" in text) == (True, True)


@pytest.mark.parametrize(
    ("per_car_usd", "incentive_usd", "rewards_usd", "said"),
    [
        # Sixty cars are expected, for 500 hours in all.
        (None, 250, 1250, "You would get about $20 for 8 hours plugged in: about $2.50 an hour."),
        (5, 0, 300, "You get $5 if you plug in."),
        (5, 250, 550, "about $9 for 8 hours plugged in: $5 for coming, and about $0.50 an hour."),
    ],
)
async def test_a_notice_tells_one_driver_their_pay(rig, phone, per_car_usd, incentive_usd, rewards_usd, said):
    pay = {"incentive_usd": incentive_usd, "rewards_usd": rewards_usd}
    post_notice("2024-10-30", is_active=True, reward_usd_per_hour=rewards_usd / 500, **pay)
    settings = {"reward_per_car_usd": per_car_usd} if per_car_usd else {}
    (link,) = await lot(rig, Car("A"), default_stay_hours=8, timezone="America/Chicago", **settings)
    text = await phone.see(f"notice-{rewards_usd}", link)
    for words in ("balance the grid from 6:00 am to 7:00 pm.", said, "no energy is taken from it"):
        assert words in text
