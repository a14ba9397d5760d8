import shutil

import pytest

from evagg_core.store import Store
from tests.support import load_market, made_up_market


@pytest.fixture(scope="session")
def _imported(tmp_path_factory):
    return load_market(Store(tmp_path_factory.mktemp("market") / "store"), made_up_market())


@pytest.fixture
def market_store(_imported, store):
    """The default store, holding the made-up market."""
    shutil.copytree(_imported.root, store.root)
    return store
