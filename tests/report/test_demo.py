import json
from datetime import date
from pathlib import Path

import pytest

from evagg_cli import demo
from evagg_core.store import Store
from evagg_core.store.tables.results import DAYS
from tests.sql.examples import QUESTIONS
from tests.sql.stocked import RUNS


@pytest.mark.usefixtures("prefect_server")
@pytest.mark.parametrize("working_days", [4, pytest.param(20, marks=pytest.mark.slow)])
def test_the_demo_names_its_report_and_answers_the_docs_questions(evagg, tmp_path, monkeypatch, working_days):
    if working_days == 4:
        monkeypatch.setattr(demo, "_LAST_DAY", date(2018, 3, 15))
    Path("evagg.toml").write_text("a real site's settings, which the demo must not read")
    monkeypatch.setenv("EVAGG_STORE", "real-store")
    monkeypatch.setenv("EVAGG_FLEET", "missing.csv")
    done = evagg("demo")
    assert done.returncode == 0, done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["evagg-demo", "evagg.toml"]
    report = tmp_path / "evagg-demo" / "report.html"
    assert done.stdout.splitlines()[-1] == f"Report: {report}"
    assert "The market is synthetic" in report.read_text("utf-8")

    store = Store(tmp_path / "evagg-demo" / "parquet_store")
    days = store.read(DAYS)
    assert days.groupby("run").size().to_dict() == dict.fromkeys(RUNS, working_days)
    assert days["is_synthetic"].all()
    assert not days["shortfall_kwh"].any()

    Path("evagg.toml").unlink()
    monkeypatch.setenv("EVAGG_STORE", str(store.root))
    for title, sql in QUESTIONS.items():
        assert json.loads(evagg("query", sql, "--format", "json").stdout), title


@pytest.mark.usefixtures("prefect_server")
def test_an_empty_folder_and_a_second_run(evagg, monkeypatch):
    """One policy for one day keeps this short."""
    monkeypatch.setattr(demo, "_POLICIES", ["base"])
    monkeypatch.setattr(demo, "_HISTORY_FROM", date(2018, 2, 19))
    monkeypatch.setattr(demo, "_LAST_DAY", date(2018, 3, 12))
    (folder := Path("my demo")).mkdir()
    first = evagg("demo", "--folder", folder)
    page = (folder / "report.html").read_bytes()
    (folder / "report.html").unlink()
    second = evagg("demo", "--folder", folder)
    assert (first.returncode, second.returncode) == (0, 0)
    assert second.stdout == first.stdout
    assert (folder / "report.html").read_bytes() == page
    assert len(Store(folder / "parquet_store").read(DAYS, with_superseded=True)) == 1


@pytest.mark.parametrize(("folder", "said"), [(".", "not the demo's"), ("evagg.toml", "Cannot write")])
def test_a_folder_in_use_is_left_alone(evagg, tmp_path, folder, said):
    Path("evagg.toml").write_text("node = 'PEPCO'\n")
    done = evagg("demo", "--folder", folder)
    assert done.returncode == 2
    assert said in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["node = 'PEPCO'\n"]
