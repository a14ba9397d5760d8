"""journal-0.2.sql is a dump of the journal that abbedb9 had, 114 s into a day with two cars charging."""

import itertools
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.chargers.rig import NINE, inbox_rows, list_drivers
from tests.chargers.simulated import Car, iso

pytestmark = pytest.mark.anyio


async def test_a_released_journal_keeps_its_stays_cards_habits_and_waiting_rows(rig):
    rig.time = NINE + 114
    list_drivers([("LISTED", "17:30", 12)], import_limit_kw=14)
    old, new, idle = rig.add("1.6"), rig.add("2.0.1"), rig.add("1.6")
    with closing(sqlite3.connect("chargers/journal.sqlite")) as journal:
        journal.executescript(Path(__file__).with_name("journal-0.2.sql").read_text())
    for charger, card, name in ((old, "LISTED", 130206804), (new, "STRANGER", "CP2-1730206804")):
        charger.car, charger.transaction = Car(card, taken_kwh=0.177), {"id": name}
        charger.register_wh, charger.sample_s, charger._sequence = 100_177, 10, itertools.count(13)
    cars = old.car, new.car
    await rig.start()
    await rig.reconnect()
    await rig.run(60)
    assert 12 < rig.power_kw <= 14
    await old.unplug()
    await new.unplug()
    await idle.plug_in(Car("REGULAR"))

    listed, stranger, regular = await rig.stays()
    assert [each.arrival_utc for each in (listed, stranger)] == [iso(NINE + 4)] * 2
    assert [listed.energy_kwh, stranger.energy_kwh] == pytest.approx(
        [car.taken_kwh for car in cars], abs=0.001
    )
    assert (listed.basis, listed.departure_utc, listed.wanted_kwh) == ("listed", "2024-10-29T21:30:00Z", 12)
    assert (regular.vehicle_id, regular.basis, regular.wanted_kwh) == ("card-23bc07abe7511ee5", "history", 7)
    assert list(inbox_rows("meters")["energy_kwh"][:6]) == [0.145, 0.145, 0.163, 0.163, 0.177, 0.177]
