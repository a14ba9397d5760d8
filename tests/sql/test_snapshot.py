"""A query sees one moment of the store, and can neither change it nor hold it up."""

import json
import os
import shutil
import threading
from contextlib import suppress

import duckdb
import pandas as pd
import pytest

from evagg_core.errors import EvaggError, StoreError
from evagg_core.store import Store, layout, snapshot
from evagg_core.store.sql import connect
from evagg_core.store.tables.market import NODES
from evagg_core.store.tables.setup import CONFIGS
from tests.sql.stocked import contents, write_node

pytestmark = pytest.mark.usefixtures("temporary")


def write_pair(store, number):
    """Change two tables in one commit, so that they agree at every moment."""
    node = {"pnode_id": [1], "node": [str(number)], "pnode_name": [""], "pnode_type": [""]}
    config = {"config_id": [str(number)], "fleet_id": [""], "settings": ["{}"]}
    store.write({CONFIGS: pd.DataFrame(config), NODES: pd.DataFrame(node)})


def read_pair(store):
    with connect(store, ["configs", "nodes"]) as connection:
        return connection.sql("SELECT max(config_id::INT), max(node::INT) FROM configs, nodes").fetchall()[0]


def test_a_write_hidden_in_a_select_changes_nothing(evagg, store):
    write_node(store, "A")
    before = contents(store.root)
    copy = (
        "'WITH c AS (COPY (SELECT 1) TO ''' || current_setting('allowed_paths')[1] "
        "|| ''' (USE_TMP_FILE false)) FROM c'"
    )
    evagg("query", f"FROM json_execute_serialized_sql(json_serialize_sql({copy})) -- nodes")
    assert contents(store.root) == before


@pytest.mark.parametrize(
    "sql",
    [
        "COPY (SELECT 1) TO '{allowed}' (USE_TMP_FILE false)",
        "COPY (SELECT 1) TO '{allowed}' (FORMAT parquet)",
        "COPY (SELECT 1) TO '{file}' (USE_TMP_FILE false)",
        "COPY (SELECT 1) TO '{by_way_of_spill}' (USE_TMP_FILE false)",
        "COPY (SELECT 1 a, 2 b) TO '{root}' (PARTITION_BY a, OVERWRITE)",
        "EXPORT DATABASE '{root}'",
        "ATTACH '{root}/new.db'",
        "CALL enable_profiling(save_location := '{root}/format.json', format := 'json')",
        "CALL enable_logging(storage := 'file', storage_path := '{root}/log.csv')",
        "SET log_query_path = '{file}'",
        "SET temp_directory = '{root}'",
    ],
)
def test_unscreened_sql_cannot_change_the_store(store, sql):
    write_node(store, "A")
    before, file = contents(store.root), store.root / "nodes" / "data.parquet"
    with connect(store, ["nodes"]) as connection:
        settings = "SELECT current_setting('allowed_paths'), current_setting('temp_directory')"
        [([allowed], spill)] = connection.sql(settings).fetchall()
        assert not file.samefile(allowed)
        detour = f"{spill}/{os.path.relpath(file, spill)}"
        with suppress(duckdb.Error):
            connection.execute(
                sql.format(allowed=allowed, file=file, root=store.root, by_way_of_spill=detour)
            )
        connection.execute("SELECT 1").fetchall()
    assert contents(store.root) == before


def test_a_reader_needs_no_lock_link_or_right_to_write(store, monkeypatch):
    write_pair(store, 1)
    shutil.rmtree(store.root / ".locks")
    before = sorted(store.root.rglob("*"))
    monkeypatch.delattr(Store, "lock")
    monkeypatch.delattr(os, "link")
    with connect(store, ["nodes"]) as connection:
        assert connection.sql("SELECT node FROM nodes").df()["node"].tolist() == ["1"]
        assert sorted(store.root.rglob("*")) == before


def test_a_reader_keeps_its_moment(store):
    write_node(store, "A")
    with connect(store, ["nodes"]) as earlier:
        write_node(store, "B")
        with connect(store, ["nodes"]) as later:
            assert later.sql("SELECT node FROM nodes").fetchall() == [("B",)]
        assert earlier.sql("SELECT node FROM nodes").fetchall() == [("A",)]


def test_a_commit_between_two_copies_is_seen_whole(store, monkeypatch):
    write_pair(store, 1)
    copy, pending = shutil.copyfile, [2]

    def copy_then_write(source, target):
        copy(source, target)
        if pending:
            write_pair(store, pending.pop())

    monkeypatch.setattr(shutil, "copyfile", copy_then_write)
    assert read_pair(store) == (2, 2)


def test_a_writer_that_commits_during_every_listing_does_not_starve_a_reader(store, monkeypatch):
    write_pair(store, 0)
    files, numbers = layout.files, iter(range(1, 20))

    def write_then_list(*arguments):
        write_pair(store, next(numbers))
        return files(*arguments)

    monkeypatch.setattr(layout, "files", write_then_list)
    config, node = read_pair(store)
    assert config == node > 0


def test_readers_beside_a_writer_that_never_rests(store):
    write_pair(store, 0)
    is_done = threading.Event()

    def write():
        number = 0
        while not is_done.is_set():
            write_pair(store, number := number + 1)

    writer = threading.Thread(target=write)
    writer.start()
    try:
        seen = set()
        while len(seen) < 10 and writer.is_alive():
            seen.add(read_pair(store))
    finally:
        is_done.set()
        writer.join()
    assert [config - node for config, node in seen] == [0] * 10


@pytest.fixture
def half_written(store, tmp_path, monkeypatch):
    """The files are left as a crash between a commit's two moves leaves them."""
    write_pair(store, 1)
    after = Store(tmp_path / "after")
    write_pair(after, 2)
    (store.root / ".stage").mkdir()
    (after.root / "configs" / "data.parquet").replace(store.root / "configs" / "data.parquet")
    (after.root / "nodes" / "data.parquet").rename(store.root / ".stage" / "1")
    intent = {"remove": [], "move": ["configs/data.parquet", "nodes/data.parquet"]}
    (store.root / ".stage" / "intent.json").write_text(json.dumps(intent))
    monkeypatch.setattr(snapshot, "_PAUSE_S", 0)
    return store


def test_a_killed_writers_commit_is_finished(half_written):
    assert read_pair(half_written) == (2, 2)


def test_half_a_write_is_not_shown_to_one_who_cannot_finish_it(half_written, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(StoreError, match="middle of a write"):
        read_pair(half_written)


def test_a_full_temporary_disk_is_explained(store, monkeypatch, temporary):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    write_pair(store, 1)
    monkeypatch.setattr(shutil, "copyfile", refuse)
    with pytest.raises(EvaggError, match=r"No space left.*TMPDIR"):
        read_pair(store)
    assert not list(temporary.iterdir())


def test_what_a_killed_reader_left_is_removed_but_not_a_living_ones(store, temporary):
    write_pair(store, 1)
    with connect(store, ["nodes"]) as living:
        (temporary / "evagg-query-dead").mkdir()
        (temporary / "evagg-query-dead" / "0.parquet").write_text("")
        for folder in temporary.iterdir():
            os.utime(folder, (0, 0))
        read_pair(store)
        assert living.sql("SELECT node FROM nodes").fetchall() == [("1",)]
    assert not list(temporary.iterdir())
