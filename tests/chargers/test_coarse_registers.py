"""A charger whose register counts in large steps is billed the power that it truly drew."""

from datetime import UTC, datetime

import numpy as np
import pytest

from evagg_core.live.inbox.intake import Inbox
from evagg_core.metering.counters import energy_curve
from evagg_core.settings import load_settings
from evagg_core.store.tables.reports import METERS
from tests.chargers.rig import NINE, list_drivers, problems
from tests.chargers.simulated import Car, Charger
from tests.support import a_few

pytestmark = pytest.mark.anyio
CASES = {"100 Wh": (100, True), "100 Wh alone": (100, False), "kWh": (1000, True), "kWh alone": (1000, False)}


@pytest.mark.parametrize("case", a_few(CASES, ["100 Wh alone"]))
async def test_a_register_in_steps_gives_the_true_power(rig, store, monkeypatch, case):
    step_wh, has_power = CASES[case]

    class Coarse(Charger):
        def values(self):
            (value,) = super().values()
            energy, power = value["sampledValue"]
            energy["value"] = str(self.register_wh // step_wh * step_wh)
            return [value | {"sampledValue": [energy, power] if has_power else [energy]}]

    list_drivers([("a", "18:00", 60)])
    charger = await rig.open("1.6", kind=Coarse)
    await charger.plug_in(Car("a"))
    await rig.run(seconds := 3 * step_wh, 10)
    true_kw = charger.power_kw
    assert true_kw > 6
    assert not problems(rig)
    await rig.stop()

    monkeypatch.setattr("evagg_core.live.inbox.intake._QUIET_S", 0)
    assert not Inbox(store, load_settings(), lambda: datetime.fromtimestamp(rig.time, UTC)).take()
    rows = store.read(METERS)
    own, lot_kw = rows[rows["vehicle_id"] != ""], rows["power_kw"][rows["vehicle_id"] == ""]
    times_h = np.array([time.timestamp() - NINE for time in own["time_utc"]]) / 3600
    curve = energy_curve(times_h, own["energy_kwh"].to_numpy(), own["power_kw"].to_numpy(), 7, 0)
    middle_h = np.array([0.3, 0.7]) * seconds / 3600
    assert np.diff(curve.at(middle_h)) / np.diff(middle_h) == pytest.approx(true_kw, rel=0.1)
    assert lot_kw.max() == pytest.approx(true_kw, rel=0.2)
