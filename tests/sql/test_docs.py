import io
import re
import shlex

import pandas as pd
import pyarrow as pa
import pytest

from evagg_core.store import dictionary, layout, tables
from evagg_core.store.schema import DATE
from evagg_core.store.tables.results import DEPARTURES, SETTLEMENTS
from tests.sql.examples import PAGE, QUESTIONS, ROOT


def question(words):
    (sql,) = (sql for title, sql in QUESTIONS.items() if words in title)
    return sql


def test_the_data_dictionary_is_current():
    stored = (ROOT / "parquet_store" / "README.md").read_text()
    assert stored == dictionary.render(), f"Run: {dictionary.COMMAND}"


@pytest.mark.usefixtures("stocked")
def test_all_ten_questions_have_answers(ask):
    assert len(QUESTIONS) == 10
    for title, sql in QUESTIONS.items():
        rows = ask(sql)
        assert rows, title
        assert None not in rows[0].values(), title


@pytest.mark.usefixtures("stocked")
def test_the_shell_examples_run(evagg, monkeypatch):
    (block,) = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(question("earn").encode())))
    for line in block.splitlines():
        _, *arguments = shlex.split(re.split(" [<>] ", line)[0], comments=True)
        done = evagg(*arguments)
        assert done.returncode == 0, done.stderr
        assert "run" in done.stdout, line


def test_a_drivers_statement_adds_up(stocked, ask):
    *days, total = ask(sql := question("statement"))
    own = stocked.read(DEPARTURES, run="demo-adaptive", is_what_if=False)
    own = own[own["vehicle_id"] == re.search(r"vehicle_id = '(.+?)'", sql)[1]]
    assert [day["reward_usd"] for day in days] == own["reward_usd"].tolist()
    assert total["reward_usd"] == pytest.approx(own["reward_usd"].sum())


def test_a_price_correction_shows_as_changed_money(stocked, ask):
    """The fixture raised one hour's RMCCP by $50 after live operation had settled it."""
    hour = stocked.read(SETTLEMENTS, run="live", revision=2).iloc[0]
    changes = {row["run"]: row["change_usd"] for row in ask(question("later data"))}
    assert changes.pop("live") == pytest.approx(50 * hour["regulation_mw"] * hour["score"], abs=0.01)
    assert hour["regulation_mw"] > 0
    assert set(changes.values()) == {0}


@pytest.mark.parametrize("library", ["pandas", "duckdb"])
def test_other_readers_get_the_same_figures(stocked, ask, monkeypatch, library):
    (code,) = re.findall(rf"```python\n(import {library}.*?)```", PAGE, re.DOTALL)
    monkeypatch.chdir(stocked.root.parent)
    exec(code, names := {})
    ours = ask("SELECT run, sum(capability_credit_usd) AS usd FROM settlements GROUP BY run")
    assert names["credits"].to_dict() == pytest.approx({row["run"]: row["usd"] for row in ours})


def test_a_site_year_of_hourly_writes_lands_in_few_files():
    hours = pd.Series(pd.date_range("2026-01-01", "2026-12-31 23:00", freq="h", tz="UTC"))
    counts = {}
    for table in tables.ALL:
        rows = pd.DataFrame(dict.fromkeys(table.folders, "live"), hours.index)
        if table.period:
            column = table.period[1]
            rows[column] = hours.dt.date if table.schema.field(column).type == DATE else hours
        counts[table.name] = len(list(layout.split(table, pa.Table.from_pandas(rows))))
    assert counts.pop("signal_samples") == counts.pop("meters") == 365
    assert counts.pop("circuit_loads") == 12
    assert sum(counts.values()) < 150
