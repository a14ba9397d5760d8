import pytest

from tests.chargers.rig import Rig, configure


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
async def rig(caplog):
    configure()
    rig = Rig()
    yield rig
    await rig.stop()
    assert not [fault for charger in rig.chargers for fault in charger.faults]
    assert not [record.getMessage() for record in caplog.get_records("call") if record.exc_info]


@pytest.fixture(params=["1.6", "2.0.1"])
def version(request):
    return request.param
