"""`thin_after_days`."""

import numpy as np
import pandas as pd
import pytest

from evagg_core.pjm.record import record_samples
from evagg_core.store.check import check
from evagg_core.store.tables.market import OBSERVATIONS, SIGNAL_SAMPLES
from evagg_core.store.tables.reports import METERS
from tests.live.world import at, stored_bytes, write_config

OLD, IMPORTED, RECENT = at("2024-07-01 10:00"), at("2024-07-02 10:00"), at("2024-08-01 10:00")


@pytest.fixture
def world(unplanned):
    """An hour on each day, in which the lot draws 30 and 90 kW by turns."""
    for hour in (OLD, IMPORTED, RECENT):
        times = pd.date_range(hour, periods=1800, freq="2s", unit="us")
        samples = pd.DataFrame({"time_utc": times, "value": np.sin(np.arange(1800) / 9)})
        record_samples(unplanned.store, samples, hour, None if hour == IMPORTED else hour, is_synthetic=False)
        readings = {"time_utc": times[::5], "power_kw": [30.0, 90.0] * 180, "energy_kwh": np.arange(360) / 6}
        mine = {"site": "default", "vehicle_id": "", "known_at": hour}
        unplanned.store.write({METERS: pd.DataFrame(readings | mine)})
    return unplanned


def counts(world, table):
    return list(world.read(table)["time_utc"].dt.floor("h").value_counts().sort_index())


def test_nothing_is_thinned_unless_asked(world):
    assert not world.plan("2024-10-28 16:00").failures
    assert (counts(world, METERS), counts(world, SIGNAL_SAMPLES)) == ([360] * 3, [1800] * 3)


def test_old_days_keep_their_energy_and_hourly_means_and_are_thinned_once(world):
    write_config(thin_after_days=100)
    means = world.read(OBSERVATIONS, source="signal_samples")
    assert not world.plan("2024-10-28 16:00").failures
    assert (counts(world, METERS), counts(world, SIGNAL_SAMPLES)) == ([24, 24, 360], [360, 1800, 1800])
    old = world.store.read(METERS, OLD, IMPORTED)
    assert set(old["power_kw"]) == {60}
    assert list(old["energy_kwh"].iloc[[0, 1, -1]]) == pytest.approx([0, 29 / 6, 359 / 6])
    pd.testing.assert_frame_equal(world.read(OBSERVATIONS, source="signal_samples"), means)
    assert not check(world.store)

    paths = [
        path for path in stored_bytes(world.store) if path.parts[0] in (METERS.name, SIGNAL_SAMPLES.name)
    ]
    inodes = [(world.store.root / path).stat().st_ino for path in paths]
    assert not world.plan("2024-10-28 16:05").failures
    assert [(world.store.root / path).stat().st_ino for path in paths] == inodes


def test_a_damaged_day_is_left_as_it_is(world):
    write_config(thin_after_days=100)
    (path := min((world.store.root / METERS.name).rglob("*.parquet"))).write_bytes(b"cut")
    assert not world.plan("2024-10-28 16:00").failures
    assert path.read_bytes() == b"cut"
    assert counts(world, SIGNAL_SAMPLES)[0] == 360
