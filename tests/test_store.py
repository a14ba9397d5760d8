import errno
import json
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import duckdb
import pandas as pd
import pytest

from evagg_core.errors import InputError, StoreError
from evagg_core.store import Store, journal, layout
from evagg_core.store.schema import REAL, TEXT, TIME, Column, OnRepeat, Table
from evagg_core.store.store import FORMAT

JANUARY, FEBRUARY = datetime(2030, 1, 31, 23, tzinfo=UTC), datetime(2030, 2, 1, tzinfo=UTC)


def declare(name, on_repeat=OnRepeat.KEEP, **options):
    columns = (Column("site", TEXT, ""), Column("hour_utc", TIME, ""), Column("usd", REAL, ""))
    return Table(
        name, "", ("site", "hour_utc"), columns, on_repeat, ("site",), ("month", "hour_utc"), **options
    )


KEPT, REPLACED = declare("kept"), declare("replaced", OnRepeat.REPLACE)
REVISED, RESTATED = declare("revised", OnRepeat.REVISE), declare("restated", OnRepeat.REVISE, scope=("site",))


def row(usd, hour=JANUARY, site="a"):
    return pd.DataFrame({"site": [site], "hour_utc": [hour], "usd": [usd]})


@pytest.mark.parametrize(
    ("table", "current", "ever"), [(KEPT, 1, [1]), (REPLACED, 2, [2]), (REVISED, 2, [1, 2])]
)
def test_a_repeated_key_follows_the_tables_rule(store, table, current, ever):
    for usd in (1.0, 2.0, 2.0):
        store.write({table: row(usd)})
    assert store.read(table)["usd"].tolist() == [current]
    assert store.read(table, with_superseded=True)["usd"].tolist() == ever


def test_restating_a_scope_retires_rows_left_out_and_can_bring_them_back(store):
    earlier = JANUARY.replace(hour=1)
    both = pd.concat([row(1.0, earlier), row(2.0)])
    store.write({RESTATED: both})
    store.write({RESTATED: row(2.0)})
    assert store.read(RESTATED)["usd"].tolist() == [2]
    store.write({RESTATED: both})
    assert store.read(RESTATED)[["usd", "revision"]].to_numpy().tolist() == [[1, 2], [2, 1]]


def test_reads_are_half_open_across_files(store):
    store.write({KEPT: pd.concat([row(1.0), row(2.0, FEBRUARY)])})
    assert store.read(KEPT, JANUARY, FEBRUARY)["usd"].tolist() == [1]
    assert store.read(KEPT, FEBRUARY, site="a", columns=["usd"])["usd"].tolist() == [2]
    assert store.read(KEPT, site="b").empty


@pytest.mark.parametrize("site", ["007", "../../up", "a/b=c*", "NULL", 'O\'Hare "é"', "x" * 400])
def test_names_stay_text_for_plain_readers(store, site):
    store.write({KEPT: row(1.0, site=site)})
    assert pd.read_parquet(store.root / "kept")["site"].tolist() == [site]
    assert duckdb.sql(f"select site from '{store.root}/kept/**/*.parquet'").fetchall() == [(site,)]
    assert store.read(KEPT, site=site)["usd"].tolist() == [1]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (row(1.0).assign(cents=1), "no column cents"),
        (row(None), "usd may not be empty"),
        (row("much"), "usd must be double"),
        (row(1.0, JANUARY.replace(tzinfo=None)), "with a zone"),
        (pd.concat([row(1.0), row(2.0)]), "repeats a key"),
    ],
)
def test_rows_that_break_the_declaration_store_nothing(store, rows, cause):
    with pytest.raises(StoreError, match=cause):
        store.write({REVISED: row(1.0), KEPT: rows})
    assert not store.root.exists()


def test_a_full_disk_keeps_what_was_stored(store, monkeypatch):
    store.write({REPLACED: row(1.0)})
    write_table, calls = journal.pq.write_table, []

    def fill_up(*arguments, **options):
        calls.append(1)
        if len(calls) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_table(*arguments, **options)

    monkeypatch.setattr(journal.pq, "write_table", fill_up)
    with pytest.raises(StoreError, match="No space left"):
        store.write({REPLACED: row(2.0), KEPT: row(2.0)})
    assert store.read(REPLACED)["usd"].tolist() == [1]
    assert store.read(KEPT).empty


def test_a_commit_cut_short_is_finished_by_the_next_reader(store, monkeypatch):
    replace = Path.replace

    def die_on_second_table(source, target):
        if "revised" in Path(target).parts:
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", die_on_second_table)
        with pytest.raises(KeyboardInterrupt):
            store.write({KEPT: row(1.0), REVISED: row(1.0)})
    assert not list(store.root.glob("revised/**/*.parquet"))
    assert store.read(REVISED)["usd"].tolist() == [1]


def write_hours(root, hours):
    for hour in hours:
        Store(root).write({KEPT: row(1.0, JANUARY.replace(hour=hour))})


def test_writers_in_two_processes_lose_nothing(store):
    other = multiprocessing.get_context("spawn").Process(target=write_hours, args=(store.root, range(12)))
    other.start()
    while other.is_alive():
        write_hours(store.root, range(12, 24))
    assert len(store.read(KEPT)) == 24


def test_a_newer_format_is_refused(store):
    store.write({KEPT: row(1.0)})
    (store.root / "format.json").write_text(json.dumps({"format": FORMAT + 1}))
    with pytest.raises(InputError, match="Upgrade evagg"):
        Store(store.root)


def test_a_site_that_is_being_written_holds_up_no_other_and_no_reader(store):
    store.write({KEPT: row(1.0)})
    (path,) = layout.files(store.root, KEPT, {})
    with store.changing([path.relative_to(store.root)]), ThreadPoolExecutor() as threads:
        threads.submit(store.write, {KEPT: row(2.0, site="b")}).result(timeout=60)
        assert len(threads.submit(store.read, KEPT).result(timeout=60)) == 2
