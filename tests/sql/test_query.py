import csv
import io
import json
import subprocess
import sys
import threading

import pandas as pd
import pytest

from evagg_core.store import Store
from tests.sql.stocked import ODD_CAR, ODD_RUN, ODD_SITES, contents, write_node

EVAGG = [sys.executable, "-m", "evagg_cli"]


def test_with_no_sql_it_lists_the_tables_and_creates_nothing(evagg, tmp_path):
    done = evagg("query")
    listed = {line.split()[0] for line in done.stdout.splitlines()}
    assert {"market", "forecasts", "plans", "bids", "settlements", "days", "departures", "days_all"} <= listed
    assert "no store" in done.stderr
    assert not list(tmp_path.iterdir())


def test_show_tables_agrees_with_the_list(evagg, ask):
    listed = json.loads(evagg("query", "--format", "json").stdout)
    assert sorted(row["name"] for row in listed) == [row["name"] for row in ask("SHOW TABLES")]


@pytest.mark.parametrize(
    "sql",
    [
        "COPY nodes TO 'out.csv'",
        "WITH done AS (COPY nodes TO 'out.csv') FROM done",
        "WITH done AS (COPY (SELECT 1) TO '{file}' (USE_TMP_FILE false)) FROM done, nodes",
        "COPY (PIVOT nodes ON node) TO 'out.csv'",
        "COPY (PIVOT nodes ON node) TO {pin}",
        "WITH done AS (COPY (SELECT 1) TO {pin}) FROM done, nodes",
        "WITH done AS (COPY nodes TO {pin}) PIVOT done ON Count",
        "WITH done AS (COPY (SELECT 1) TO {pin}) PIVOT nodes ON node",
        "CREATE TABLE mine AS PIVOT nodes ON node",
        "EXPORT DATABASE 'out'",
        "ATTACH 'out.db'",
        "INSTALL httpfs",
        "SET enable_external_access = true",
        "DELETE FROM nodes",
        "DROP VIEW nodes",
        "SELECT 1; SELECT 2",
        "FROM read_text('notes.txt')",
        "-- nothing",
        "",
    ],
)
def test_only_one_select_on_the_store_is_allowed(evagg, store, tmp_path, sql):
    write_node(store, "A")
    (tmp_path / "notes.txt").write_text("private")
    before = contents(tmp_path)
    pin = "(current_setting('allowed_paths')[1]) (FORMAT csv, USE_TMP_FILE false)"
    done = evagg("query", sql.format(file=store.root / "nodes" / "data.parquet", pin=pin))
    assert (done.returncode, done.stdout) == (2, "")
    assert "only reads" in done.stderr
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("sql", "said"),
    [
        ("FROM setlements", "Did you mean settlements?"),
        ("SELECT profit FROM days", "DESCRIBE"),
        ("SELEC 1", "syntax error"),
        ("SELECT 'x'::INT", "Conversion Error"),
        ("SELECT $1", "Mend the query"),
        ("--json", "no option --json"),
        ("SELECT if(range < 900000, 1, error('late')) FROM range(1000000)", "late"),
    ],
)
def test_a_faulty_query_exits_2_and_says_why(evagg, sql, said):
    done = evagg("query", sql, "--format", "csv")
    assert done.returncode == 2
    assert said in done.stderr


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_text("not Parquet, though long enough"),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-20]),
        lambda path: path.write_bytes(b"PAR1" + b"\xff" * 200 + path.read_bytes()[204:]),
        lambda path: pd.DataFrame({"other": [1]}).to_parquet(path),
        lambda path: (path.unlink(), path.mkdir()),
    ],
    ids=["text", "empty", "truncated", "pages", "other columns", "folder"],
)
def test_a_damaged_file_is_named(evagg, store, damage):
    write_node(store, "A")
    damage(store.root / "nodes" / "data.parquet")
    done = evagg("query", "SELECT pnode_id, node FROM nodes")
    assert done.returncode == 1
    assert f"Cannot read {store.root / 'nodes' / 'data.parquet'}" in done.stderr
    assert "evagg check --repair" in done.stderr


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT node FROM NODES;",
        "WITH copy AS (FROM nodes) SELECT node FROM copy",
        "-- é;\nSELECT node FROM \"nodes\" WHERE node <> 'é;'; -- done",
        "SELECT node FROM (PIVOT nodes ON pnode_type GROUP BY node)",
        "SELECT node FROM query_table('no' || 'des')",
        "SELECT node FROM query('FROM no' || 'des')",
        "SELECT node FROM nodes, duckdb_views() WHERE view_name = 'da' || 'ys'",
    ],
)
def test_queries_as_people_write_them(ask, store, sql):
    write_node(store, "A")
    assert ask(sql) == [{"node": "A"}]


def test_a_query_from_standard_input(evagg, monkeypatch):
    def piped(encoding):
        saved = "SELECT 6 * 7 AS réponse\r\n".encode(encoding)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(saved)))
        return evagg("query", "-", "--format", "csv")

    assert piped("utf-8-sig").stdout == "réponse\n42\n"
    for refused in map(piped, ("utf-16", "cp1252")):
        assert refused.returncode == 2
        assert "Save it as UTF-8" in refused.stderr


def test_a_store_with_an_awkward_path(ask, tmp_path, monkeypatch):
    store = Store(tmp_path / "it's [a] {store}*" / "node=B")
    write_node(store, "A")
    monkeypatch.setenv("EVAGG_STORE", str(store.root))
    assert ask("SELECT node FROM nodes") == [{"node": "A"}]


def test_each_format_spells_values_exactly(evagg):
    sql = """
        SELECT -1.5::DOUBLE AS x, -2 AS x, '-2' AS "=text", NULL::INT AS gap, 'nan'::DOUBLE AS nan,
            true AS flag, DATE '2018-03-20' AS day, TIMESTAMPTZ '2018-03-20 07:00-04' AS at,
            e'a\\nb' AS lines
    """
    assert evagg("query", sql, "--format", "csv").stdout == (
        "x,x_1,'=text,gap,nan,flag,day,at,lines\n-1.5,-2,'-2,,nan,true,2018-03-20,2018-03-20T11:00:00Z,\"a\nb\"\n"
    )
    assert json.loads(evagg("query", sql, "--format", "json").stdout) == [
        {"x": -1.5, "x_1": -2, "=text": "-2", "gap": None, "nan": None, "flag": True}
        | {"day": "2018-03-20", "at": "2018-03-20T11:00:00Z", "lines": "a\nb"}
    ]
    assert evagg("query", sql).stdout.splitlines() == [
        "   x  x_1  =text  gap  nan  flag  day         at                    lines",
        "----  ---  -----  ---  ---  ----  ----------  --------------------  -----",
        "-1.5   -2  -2          nan  true  2018-03-20  2018-03-20T11:00:00Z  a\\nb",
    ]


def test_no_rows_still_make_a_valid_result(evagg, ask):
    assert ask("FROM days") == []
    assert evagg("query", "SELECT run, site FROM days", "--format", "csv").stdout == "run,site\n"


def test_many_blocks_keep_their_order(ask):
    rows = ask("SELECT range AS n FROM range(9000) ORDER BY -range")
    assert [row["n"] for row in rows] == list(range(8999, -1, -1))


@pytest.mark.usefixtures("stocked")
def test_names_stay_text(evagg, ask):
    sql = f"SELECT run, site, vehicle_id FROM departures WHERE vehicle_id = '{ODD_CAR}' ORDER BY 2 DESC"
    assert ask(sql) == [{"run": ODD_RUN, "site": site, "vehicle_id": ODD_CAR} for site in ODD_SITES]
    assert list(csv.reader(io.StringIO(evagg("query", sql, "--format", "csv").stdout)))[1:] == [
        [ODD_RUN, "'" + ODD_SITES[0], "'" + ODD_CAR],
        [ODD_RUN, ODD_SITES[1], "'" + ODD_CAR],
    ]


@pytest.mark.parametrize(
    "name", ["=1+1", "+1", "-1", "@A1", "  =1", "\t=1", "\r=1", "\uff1d1", "a;=1", 'a",=1']
)
def test_no_csv_cell_starts_a_formula_whichever_separator_a_spreadsheet_uses(evagg, store, name):
    write_node(store, name)
    text = evagg("query", "SELECT node FROM nodes", "--format", "csv").stdout
    for separator in ",;\t":
        _, row = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
        assert row == [name if name.startswith("a") else "'" + name]


def test_an_endless_result_streams_without_prefect_and_holds_up_no_writer(store, temporary):
    write_node(store, "A")
    sql = "SELECT (SELECT node FROM nodes) AS node FROM range(1000000000000)"
    command = [sys.executable, "-X", "importtime", *EVAGG[1:], "query", sql, "--format", "csv"]
    log = store.root.parent / "log"
    with log.open("w") as errors, subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors) as reader:
        guard = threading.Timer(30, reader.kill)
        guard.start()
        first = reader.stdout.read(7)
        write_node(store, "B")
        assert reader.poll() is None
        reader.stdout.close()
        reader.wait()
        guard.cancel()
    assert first == b"node\nA\n"
    assert reader.returncode in (0, 1)
    assert "duckdb" in log.read_text()
    assert "prefect." not in log.read_text()
    assert "Traceback" not in log.read_text()
    assert not list(temporary.iterdir())
