"""Which cards may charge, and which are paid."""

from pathlib import Path

import pytest

from evagg_chargers.links import add_link
from tests.chargers.rig import inbox_rows, list_drivers
from tests.chargers.simulated import Brisk, Car

pytestmark = pytest.mark.anyio
CARDS = ("LISTED", "LINKED", "STRANGER")


def know_two_cards(**settings):
    list_drivers([("listed", "17:30", 12)], **settings)
    add_link(Path("chargers"), "linked")


async def verdict(charger, card):
    if charger.is_v16:
        return (await charger.call("Authorize", {"idTag": card}))["idTagInfo"]["status"]
    reply = await charger.call("Authorize", {"idToken": {"idToken": card, "type": "ISO14443"}})
    return reply["idTokenInfo"]["status"]


async def plug_in_all(rig, version, cards=CARDS):
    for charger, card in zip(await rig.open(*[version] * len(cards), kind=Brisk), cards, strict=True):
        await charger.plug_in(Car(card, share=1))
        await rig.run(20, tick_s=10)


@pytest.mark.parametrize(("has_known", "paid"), [(True, [True, True, False, False]), (False, [True] * 4)])
async def test_every_card_charges_and_only_known_ones_are_paid_if_there_are_any(rig, has_known, paid):
    if has_known:
        know_two_cards()
    await plug_in_all(rig, "1.6", [*CARDS, ""])
    await rig.run(60, tick_s=10)
    assert await verdict(rig.chargers[0], "STRANGER") == "Accepted"
    assert [charger.offered_amps() for charger in rig.chargers] == [32] * 4
    assert [stay.is_paid for stay in await rig.stays()] == paid


async def test_an_unknown_card_is_refused_and_gets_no_power_until_it_is_known(rig, version):
    know_two_cards(accept_cards="known")
    await plug_in_all(rig, version)
    assert [await verdict(rig.chargers[0], card) for card in CARDS] == ["Accepted", "Accepted", "Invalid"]
    await rig.run(800, tick_s=20)  # past the end of its first limit
    assert [charger.offered_amps() for charger in rig.chargers] == [32, 32, 0]
    assert rig.chargers[2].car.taken_kwh < 0.05
    assert inbox_rows("stays").query("not is_paid")["wanted_kwh"].max() < 0.05
    add_link(Path("chargers"), "stranger")
    await rig.run(60, tick_s=10)
    assert rig.chargers[2].offered_amps() == 32
    assert [stay.is_paid for stay in await rig.stays()] == [True] * 3


async def test_a_linked_card_stays_known_while_the_links_cannot_be_read(rig):
    know_two_cards(accept_cards="known")
    charger = await rig.open("1.6")
    await rig.stop()
    Path("chargers/links.json").write_text("[")
    await rig.start()
    await rig.reconnect()
    assert [await verdict(charger, card) for card in CARDS] == ["Accepted", "Accepted", "Invalid"]
