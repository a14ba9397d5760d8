import json
import tempfile

import pytest

from tests.sql.stocked import stocked_store


@pytest.fixture
def stocked(tmp_path_factory, monkeypatch):
    store = stocked_store(tmp_path_factory.getbasetemp())
    monkeypatch.setenv("EVAGG_STORE", str(store.root))
    return store


@pytest.fixture
def ask(evagg):
    def rows(sql):
        done = evagg("query", sql, "--format", "json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return rows


@pytest.fixture
def temporary(tmp_path_factory, monkeypatch):
    """The folder where queries, in this process or another, keep their copies."""
    folder = tmp_path_factory.mktemp("temporary")
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder
