"""The first write brings a format 1 store to the current format."""

import json
import shutil
from itertools import count
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow.parquet as pq
import pytest

from evagg_core.live.pauses import set_paused
from evagg_core.store import Store, journal, layout, tables
from evagg_core.store.check import check
from evagg_core.store.parquet import read_file
from evagg_core.store.tables.operations import PAUSES
from tests.live.world import at

OLD_TABLES = [table for table in tables.ALL if table is not PAUSES]


class Killed(BaseException):
    pass


def write(root):
    set_paused(Store(root), ["default"], True, at("2024-10-29 10:20"))


def files_of(root):
    return {
        path.relative_to(root): read_file(table, path)
        for table in OLD_TABLES
        for path in layout.files(root, table, {})
    }


@pytest.mark.slow
def test_a_kill_at_any_rename_loses_nothing_and_the_next_write_finishes(old, monkeypatch):
    original, rename = old.store.root, Path.replace
    expected = files_of(original)
    for survived in count():
        root, renames = Path(shutil.copytree(original, f"killed-{survived}")).absolute(), count()

        def replace(source, target, renames=renames, survived=survived):
            if next(renames) >= survived:
                raise Killed
            return rename(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", replace)
            patch.setattr(journal, "_discard", lambda _: None)  # a killed process tidies nothing
            try:
                write(root)
            except Killed:
                pass
            else:
                break
        assert files_of(root) == expected
        write(root)
        assert json.loads((root / "format.json").read_text()) == {"format": 4}
        assert {path: pq.ParquetFile(root / path).read() for path in expected} == expected
    assert survived > 10
    assert not list(check(Store(root), is_thorough=True))


def test_pandas_and_duckdb_read_an_upgraded_store_unaided(old):
    root = old.store.root
    before = {
        table: pd.read_parquet(root / table.name) for table in OLD_TABLES if (root / table.name).is_dir()
    }
    write(root)
    assert len(before) > 10
    for table, was in before.items():
        now = pd.read_parquet(root / table.name)
        pd.testing.assert_frame_equal(now[was.columns], was, obj=table.name)
        rows = duckdb.read_parquet(f"{root / table.name}/**/*.parquet")
        assert (len(rows), set(table.schema.names) - set(rows.columns)) == (len(was), set())
    hours = pd.read_parquet(root / "settlements")
    assert list(hours["awarded_mw"]) == list(hours["regulation_mw"])
    assert list(hours["model_mwh"]) == list(hours["metered_mwh"])
    assert set(hours["energy_basis"]) == {"model"}
