"""A live site whose fleet is a charging log starts from that history."""

from pathlib import Path

import pandas as pd
import pytest

from tests.chargers.rig import configure
from tests.chargers.simulated import Car

pytestmark = pytest.mark.anyio


async def test_the_gateway_expects_of_a_card_what_it_took_in_the_log(rig, evagg):
    days = pd.bdate_range("2024-10-01", "2024-10-25")
    sessions = (f"REGULAR,{day:%F} 09:00,{day:%F} 17:00,27\n" for day in days)
    Path("log.csv").write_text("card,arrival,departure,energy_kwh\n" + "".join(sessions))
    charger = rig.add()
    assert evagg("fleet", "log.csv", "-o", "fleet.csv").returncode == 0
    configure(fleet="fleet.csv")
    await rig.open()
    await charger.plug_in(Car("REGULAR"))
    (stay,) = await rig.stays()
    assert (stay.basis, stay.wanted_kwh) == ("history", pytest.approx(27, abs=0.01))
