import pytest

from evagg_core.settings import load_settings
from tests.data_miner import KEY, DataMinerStandIn, SettableClock


@pytest.fixture
def clock():
    """Monday 21 December 2026, 15:20 Eastern. The archive's cut-off is then 2024-12-20."""
    return SettableClock("2026-12-21T15:20-05:00")


@pytest.fixture
def pjm(clock, monkeypatch):
    with DataMinerStandIn(clock) as stand_in:
        stand_in.per_minute = 5
        monkeypatch.setenv("PJM_API_KEY", KEY)
        monkeypatch.setenv("EVAGG_PJM_BASE_URL", stand_in.url)
        yield stand_in


@pytest.fixture
def settings(pjm):
    return load_settings()
