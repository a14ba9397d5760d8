from pathlib import Path

from evagg_core.clock import DAY
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import DAYS
from tests.retail import saving
from tests.support import TUESDAY


def test_it_names_its_file_and_keeps_the_order_of_runs(evagg):
    saving(run="a")
    saving(run="b")
    done = evagg("report", "--run", "b", "--run", "a", "--run", "b", "--output", "a/é.html")
    assert (done.returncode, done.stdout) == (0, f"{Path('a/é.html').absolute()}\n")
    assert "<title>evagg report: b, a</title>" in Path("a/é.html").read_text("utf-8")
    evagg("report", "--run", "a", "--output", "a/é.html")
    assert "<title>evagg report: a</title>" in Path("a/é.html").read_text("utf-8")


def test_an_empty_store_is_refused(evagg, tmp_path):
    done = evagg("report")
    assert done.returncode == 2
    assert "has no run to report" in done.stderr
    assert not list(tmp_path.iterdir())


def test_an_unknown_run_or_an_output_that_cannot_be_written_is_refused(evagg):
    saving(run="mine")
    Path("report.html").write_text("the last one")
    for flags, said in (
        (("--run", "mine", "--run", "min"), "no run 'min'. Choose --run from: mine."),
        ((), "report.html is not a report of evagg's, and was left as it is"),
        (("--output", "parquet_store"), "Cannot write parquet_store: Is a directory"),
    ):
        done = evagg("report", *flags)
        assert (done.returncode, said in done.stderr) == (2, True)
    assert Path("report.html").read_text() == "the last one"


def test_an_unfinished_backtest_is_flagged(evagg, store):
    saving(TUESDAY, TUESDAY + 2 * DAY, run="cut")
    kept = {
        table: store.read(table, run="cut")[[c.name for c in table.columns]][:1] for table in (PLANS, DAYS)
    }
    store.drop(kept, "run", "cut")
    store.write(kept)
    evagg("report")
    assert "Working days still missing: 2." in Path("report.html").read_text("utf-8")
