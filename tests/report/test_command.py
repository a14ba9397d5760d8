import shutil
from pathlib import Path

import pytest

from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import DAYS
from tests.sql.stocked import stocked_store


@pytest.fixture
def stocked(tmp_path_factory, store):
    shutil.copytree(stocked_store(tmp_path_factory.getbasetemp()).root, store.root)
    return store


@pytest.mark.usefixtures("stocked")
def test_it_names_its_file_and_keeps_the_order_of_runs(evagg):
    done = evagg(
        "report", "--run", "demo-paper", "--run", "demo-base", "--run", "demo-paper", "--output", "a/é.html"
    )
    assert (done.returncode, done.stdout) == (0, f"{Path('a/é.html').absolute()}\n")
    assert "<title>evagg report: demo-paper, demo-base</title>" in Path("a/é.html").read_text("utf-8")


def test_an_empty_store_is_refused(evagg, tmp_path):
    done = evagg("report")
    assert done.returncode == 2
    assert "has no run to report" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("stocked")
def test_an_unknown_run_is_refused_with_the_choices(evagg):
    Path("report.html").write_text("the last one")
    done = evagg("report", "--run", "live", "--run", "demo")
    assert done.returncode == 2
    assert "no run 'demo'" in done.stderr
    assert "demo-adaptive, demo-base" in done.stderr
    assert Path("report.html").read_text() == "the last one"


@pytest.mark.usefixtures("stocked")
def test_an_output_that_cannot_be_written(evagg):
    done = evagg("report", "--run", "live", "--output", "parquet_store")
    assert done.returncode == 2
    assert "Cannot write parquet_store: Is a directory" in done.stderr


def test_an_unfinished_backtest_is_flagged(evagg, stocked):
    kept = {
        table: stocked.read(table, run="demo-base")[[c.name for c in table.columns]][:2]
        for table in (PLANS, DAYS)
    }
    stocked.drop(kept, "run", "demo-base")
    stocked.write(kept)
    evagg("report", "--run", "demo-base")
    assert "Working days still missing: 3." in Path("report.html").read_text("utf-8")
