import shutil
import signal
import zipfile
from contextlib import chdir, contextmanager

import pytest

from tests.data_miner import KEY, DataMinerStandIn, SettableClock
from tests.live import billed
from tests.live.reports import report
from tests.live.world import Hook, World, at, market_for, write_config
from tests.support import FIXTURES


@contextmanager
def _world(patch, rows=None):
    clock = SettableClock(at("2024-10-28 15:30"))
    with DataMinerStandIn(clock) as pjm, Hook(clock.now) as hook, Hook(clock.now) as alarm:
        if rows is None:
            market_for(pjm)
        else:
            pjm._rows = {feed: table.copy() for feed, table in rows.items()}
        patch.setenv("PJM_API_KEY", KEY)
        patch.setenv("EVAGG_PJM_BASE_URL", pjm.url)
        patch.setenv("EVAGG_WEBHOOK_URL", hook.url)
        patch.setenv("EVAGG_ALERT_WEBHOOK_URL", alarm.url)
        write_config()
        yield World(pjm, hook, alarm)


@pytest.fixture(scope="session")
def _first_days(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first-days")
    with chdir(folder), pytest.MonkeyPatch.context() as patch, _world(patch) as world:
        assert not world.ingest("2024-10-28 15:30").failures
        shutil.copytree("parquet_store", "ingested")
        assert not world.plan("2024-10-28 16:00").failures
        assert not world.hour("2024-10-29 07:15").failures
        return folder, world.pjm._rows


@pytest.fixture
def empty(monkeypatch):
    """No store yet, and a PJM with no prices."""
    with _world(monkeypatch, rows={}) as world:
        yield world


@pytest.fixture
def unplanned(_first_days, monkeypatch):
    """Monday 2024-10-28 at 15:30, just after the first ingest."""
    shutil.copytree(_first_days[0] / "ingested", "parquet_store")
    with _world(monkeypatch, _first_days[1]) as world:
        yield world


@pytest.fixture
def world(_first_days, monkeypatch):
    """Tuesday 2024-10-29 at 07:15. The day is active from 09:00 to 13:00, so its first gate is at 08:25."""
    shutil.copytree(_first_days[0] / "parquet_store", "parquet_store")
    with _world(monkeypatch, _first_days[1]) as world:
        world.clock.set(at("2024-10-29 07:15"))
        yield world


@pytest.fixture(scope="session")
def _billed_day(tmp_path_factory):
    folder = tmp_path_factory.mktemp("billed")
    with chdir(folder), pytest.MonkeyPatch.context() as patch, _world(patch, rows={}) as world:
        billed.configure()
        assert not world.plan("2024-10-28 16:00").failures
        billed.bid_hours(world, billed.TUESDAY, [7, 8])
        report(world, "08:05", billed.ten_stays())
        billed.bid_hours(world, billed.TUESDAY, range(9, 18))
        return folder


@pytest.fixture
def retail(_billed_day, empty):
    """The site of `billed.py` at 16:15 on that Tuesday. It has bid every hour, and has read no meter."""
    shutil.copytree(_billed_day / "parquet_store", "parquet_store")
    billed.configure()
    return empty


@pytest.fixture
def old(unplanned):
    """The same Tuesday after its 10:15 run, in the store that the first release wrote."""
    shutil.rmtree("parquet_store")
    with zipfile.ZipFile(FIXTURES / "store-format-1.zip") as archive:
        archive.extractall("parquet_store")
    return unplanned


@pytest.fixture(autouse=True)
def _own_sigterm():
    """`evagg serve` takes the signal over."""
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)
