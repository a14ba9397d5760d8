import json
from datetime import date
from pathlib import Path

import pytest

from evagg_cli import demo
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.results import DAYS, DEPARTURES
from evagg_core.store.tables.retail import BILLS
from tests.sql.examples import QUESTIONS


@pytest.fixture
def short(monkeypatch):
    monkeypatch.setattr(demo, "_HISTORY_FROM", date(2018, 3, 1))
    monkeypatch.setattr(demo, "_FIRST_DAY", date(2018, 3, 30))


def run_demo(evagg, monkeypatch, working_days):
    Path("evagg.toml").write_text("a real site's settings, which the demo must not read")
    monkeypatch.setenv("EVAGG_STORE", "real-store")
    monkeypatch.setenv("EVAGG_FLEET", "missing.csv")
    done = evagg("demo", "--folder", "my demo")
    assert done.returncode == 0, done.stderr
    assert sorted(path.name for path in Path().iterdir()) == ["evagg.toml", "my demo"]
    report = Path("my demo", "report.html").absolute()
    lines = done.stdout.splitlines()
    assert f"Report: {report}" in lines
    assert [" evagg " in line for line in lines[-4:]] == [False, True, True, True]
    assert "The market is synthetic" in report.read_text("utf-8")

    store = Store(Path("my demo", "parquet_store"))
    days = store.read(DAYS).groupby("run")
    assert days.size()[["demo-paper", "demo-adaptive", "live"]].tolist() == [working_days, working_days, 1]
    assert days["is_synthetic"].all().drop("demo-office").all()
    assert not days["shortfall_kwh"].any().drop("demo-office").any()
    assert sum(" hourly " in line for line in lines) == 3
    assert len(store.read(BIDS, run="live")) == 13
    assert lines[lines.index("$ evagg explain 2018-04-03T12:00") + 1].startswith("  2018-04-03 12:00 EDT: ")
    (in_all,) = (line for line in lines if line.startswith("In all, 13 hours"))
    assert f"credit ${days['credit_usd'].sum()['live']:,.2f}" in in_all

    (bill,), lot = store.read(BILLS).itertuples(), days.get_group("demo-office")
    month, short, known = lines[next(n for n, line in enumerate(lines) if "synthetic office" in line) :][:3]
    assert month.split()[-3:-1] == [f"${bill.bill_usd:,.2f}", f"${bill.plain_bill_usd:,.2f}"]
    assert bill.bill_usd < bill.plain_bill_usd
    assert short.startswith(f"Short stays: {lot['short_stays'].sum():.0f} of {lot['stays'].sum():.0f}")
    assert known.startswith('Rests on driver_input = "none"')
    assert set(store.read(DEPARTURES, run="demo-office")["basis"]) <= {"history", "default"}
    return done.stdout, store


@pytest.mark.usefixtures("prefect_server", "short")
def test_the_demo_shows_a_day_a_backtest_and_a_bill(evagg, monkeypatch):
    run_demo(evagg, monkeypatch, 1)


@pytest.mark.slow
@pytest.mark.usefixtures("prefect_server")
def test_the_whole_demo_is_the_same_twice_and_answers_the_docs_questions(evagg, monkeypatch):
    first, store = run_demo(evagg, monkeypatch, 22)
    assert run_demo(evagg, monkeypatch, 22)[0] == first
    Path("evagg.toml").unlink()
    monkeypatch.setenv("EVAGG_STORE", str(store.root))
    for title, sql in QUESTIONS.items():
        assert json.loads(evagg("query", sql, "--format", "json").stdout), title


@pytest.mark.parametrize(("folder", "said"), [(".", "not the demo's"), ("evagg.toml", "Cannot write")])
def test_a_folder_in_use_is_left_alone(evagg, tmp_path, folder, said):
    Path("evagg.toml").write_text("node = 'PEPCO'\n")
    done = evagg("demo", "--folder", folder)
    assert done.returncode == 2
    assert said in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["node = 'PEPCO'\n"]
