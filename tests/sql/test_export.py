"""`evagg export`: the same rows as `evagg query`, copied only when they change."""

import json
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from datetime import date
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow.parquet as pq
import pytest
from pyarrow import fs

from evagg_core import EvaggError, query
from evagg_core.clock import local_time
from evagg_core.pjm.ingest import IngestError
from evagg_core.store import Store, tables
from evagg_core.store.export import export
from evagg_core.store.snapshot import versions_now
from evagg_core.store.tables.operations import HEARTBEATS
from evagg_core.store.tables.reports import AWARDS
from flows.ingest import ingest
from tests.retail import rate_file
from tests.sql.stocked import WEDNESDAY, contents, stocked_store, write_node
from tests.support import TUESDAY, backtest, fleet_file, load_market, made_up_market, site

NAMES = [*(table.name for table in tables.ALL), "market", "forecast_errors"]


@pytest.fixture
def own(tmp_path_factory, store):
    """A copy of the stocked store, which a test may change."""
    shutil.copytree(stocked_store(tmp_path_factory.getbasetemp()).root, store.root)
    return store


def check_whole(root="out", system=None):
    """Check that each folder has the very rows that `query` gives, and that the manifest lists its files."""
    system = system or fs.LocalFileSystem()
    listed = json.loads(system.open_input_stream(f"{root}/manifest.json").read())["files"]
    found = system.get_file_info(fs.FileSelector(root, recursive=True))
    sizes = {each.path.split(f"{root}/", 1)[1]: each.size for each in found if "/evagg-" in each.path}
    assert {file["path"]: file["size_bytes"] for file in listed} == sizes
    connection = duckdb.connect(config={"autoinstall_known_extensions": False}).execute(
        "SET TimeZone = 'UTC'"
    )
    for name in NAMES:
        exported = connection.from_arrow(pq.read_table(f"{root}/{name}", filesystem=system))
        expected = query(f"FROM {name} ORDER BY ALL")
        pd.testing.assert_frame_equal(exported.order("ALL").df(), expected, check_exact=True, obj=name)
        assert sum(file["rows"] for file in listed if file["path"].startswith(f"{name}/")) == len(expected)


def test_it_holds_the_current_rows_and_follows_each_change(own, evagg):
    first = evagg("export", "out")
    assert first.returncode == 0, first.stderr
    assert len(pd.read_parquet("out/settlements")) < len(pd.read_parquet(own.root / "settlements"))
    assert export(own, "out").copied_files == 0
    price = pq.read_table("out/market").field("rt_lmp_usd_mwh").metadata
    assert price == {b"description": b"The real-time energy price.", b"unit": b"USD/MWh"}
    sql = "SELECT DISTINCT decode(value) FROM parquet_kv_metadata('out/bids/*') WHERE key = 'columns'"
    [(about,)] = duckdb.sql(sql).fetchall()
    assert [json.loads(about)[name]["unit"] for name in ("regulation_mw", "hour_utc")] == ["MW", ""]

    # A correction, which also changes the forecasts' errors; a run that has gone; and a file that was lost.
    load_market(own, made_up_market(last=WEDNESDAY).loc[[local_time(TUESDAY, 11)]].assign(rmccp=77.0))
    own.drop(tables.ALL, "run", "demo-base")
    max(Path("out/bids").iterdir()).unlink()
    done = export(own, "out")

    check_whole()
    assert 0 < done.copied_files < done.files / 10
    assert done.removed_files > done.copied_files


def test_forecast_errors_reach_across_the_end_of_a_month(store):
    load_market(store, made_up_market(last=date(2018, 3, 2)))
    backtest(
        store, date(2018, 2, 28), date(2018, 3, 1), site(fleet=fleet_file(), policy="paper", window_days=14)
    )
    export(store, "out")
    ours = pd.read_parquet("out/forecast_errors")
    assert ours["naive"].notna().all()
    assert ours["naive"].sum() == pytest.approx(query("FROM forecast_errors")["naive"].sum())


def test_a_write_just_before_the_snapshot_is_not_missed(store, monkeypatch):
    def write_award(name):
        times = dict.fromkeys(["start_utc", "end_utc", "known_at"], local_time(TUESDAY))
        store.write(
            {
                AWARDS: pd.DataFrame(
                    [times | {"site": name, "operating_day": TUESDAY, "awarded_mw": 1, "direction": ""}]
                )
            }
        )

    def then_write(*arguments):
        versions = versions_now(*arguments)
        write_award("south")
        return versions

    write_award("north")
    export(store, "out")
    monkeypatch.setattr("evagg_core.store.export.versions_now", then_write)
    export(store, "out")
    assert list(pd.read_parquet("out/awards")["site"]) == ["north", "south"]


def test_other_files_are_left_alone(store, evagg):
    write_node(store, "A")
    export(store, "out")
    theirs = {Path(name): b"mine" for name in ("out/notes.txt", "out/nodes/mine.parquet", "outside.parquet")}
    for path, content in theirs.items():
        path.write_bytes(content)
    manifest = json.loads(Path("out/manifest.json").read_text())
    manifest["files"].append(manifest["files"][0] | {"path": "../outside.parquet"})
    Path("out/manifest.json").write_text(json.dumps(manifest))
    write_node(store, "B")

    assert export(store, "out").removed_files == 1
    assert {path: path.read_bytes() for path in theirs} == theirs

    Path("out/manifest.json").write_text('{"files": []}')
    before, refused = contents(Path("out")), evagg("export", "out")
    assert (refused.returncode, "is not evagg's" in refused.stderr) == (2, True)
    assert contents(Path("out")) == before


@pytest.mark.parametrize("lost", ["nothing", "manifest.json", "store-id.txt"])
def test_a_second_store_may_not_export_over_the_first_but_a_restored_one_may(store, evagg, monkeypatch, lost):
    load_market(store, made_up_market(TUESDAY, TUESDAY))
    load_market(Store(Path("second")), made_up_market(WEDNESDAY, WEDNESDAY))
    export(store, "out")
    Path("out", lost).unlink(missing_ok=True)
    before = contents(Path("out"))
    monkeypatch.setenv("EVAGG_STORE", "second")
    refused = evagg("export", "out")
    assert (refused.returncode, "holds another store's export" in refused.stderr) == (2, True)
    assert contents(Path("out")) == before
    assert export(Store(Path(shutil.copytree(store.root, "restored"))), "out").removed_files == 0


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("parquet_store/bids", "in the store"),
        ("parquet_store/format.json", "is a file"),
        ("ftp://127.0.0.1:9/out", "like s3://bucket/folder"),
        ("s3://name:made-up-key@bucket?endpoint_override=127.0.0.1:9&region=x", "never in the address"),
        (" ", "Export to a folder"),
    ],
)
def test_a_bad_place_is_refused(store, evagg, monkeypatch, place, message):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    assert "no store" in evagg("export", "out").stderr
    write_node(store, "A")
    result = evagg("export", place)
    assert (result.returncode, message in result.stderr, "made-up-key" in result.stderr) == (2, True, False)


def test_the_ingest_flow_exports_and_leaves_a_heartbeat(store, prefect_server):
    def run(**settings):
        lines = {"store": store.root, "tariff": rate_file()} | settings
        Path("etc/evagg.toml").write_text(
            "regulation = false\n" + "".join(f"{name} = '{value}'\n" for name, value in lines.items())
        )
        ingest(config="etc/evagg.toml")

    def errors():
        return list(store.read(HEARTBEATS, site="", step="export")["error"])

    write_node(store, "A")
    Path("etc").mkdir()
    run()
    assert errors() == []
    for cure in ({"export_to": "out"}, {}):
        with pytest.raises(IngestError, match="Cannot export"):
            run(export_to="evagg.toml/out")
        assert "Cannot export" in errors()[0]
        run(**cure)
        assert errors() == [""]
    assert list(pd.read_parquet("etc/out/nodes")["node"]) == ["A"]


@pytest.fixture
def s3(tmp_path, monkeypatch):
    """SeaweedFS on loopback, with one bucket. Yields an address in it."""
    if not shutil.which("weed"):
        pytest.skip("needs SeaweedFS's `weed` on the path")
    keys = {"AWS_ACCESS_KEY_ID": "made-up", "AWS_SECRET_ACCESS_KEY": "made-up-secret"}
    for name, value in (keys | {"AWS_EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(name, value)
    flags = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
    with ExitStack() as held:
        ports = {
            flag: held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            for flag in flags
        }
    (tmp_path / "weed").mkdir()
    command = [
        "weed",
        "server",
        "-dir=weed",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-master.telemetry=false",
    ]
    command += ["-s3", "-s3.port.iceberg=0", "-master.volumeSizeLimitMB=64", "-volume.max=30"]
    command += [f"-{flag}={port}" for flag, port in ports.items()]
    options = f"endpoint_override=127.0.0.1:{ports['s3.port']}&scheme=http&region=us-east-1"
    with Path("weed.log").open("w") as log, subprocess.Popen(command, stderr=log) as server:
        try:
            system, _ = fs.FileSystem.from_uri(f"s3://books?{options}&allow_bucket_creation=true")
            give_up_at = time.monotonic() + 90
            while True:
                try:
                    system.create_dir("books")
                    system.open_output_stream("books/ready").close()
                    break
                except OSError:
                    assert server.poll() is None and time.monotonic() < give_up_at, "see weed.log"  # noqa: PT018
                    time.sleep(0.5)
            yield f"s3://books/evagg?{options}"
        finally:
            server.kill()


def test_a_failed_export_has_no_manifest_and_the_next_finishes_it(store):
    write_node(store, "A")
    export(store, "out")
    load_market(store, made_up_market(TUESDAY, TUESDAY))
    shutil.rmtree("out/market")
    Path("out/market").symlink_to("nowhere")
    with pytest.raises(EvaggError, match="Cannot export"):
        export(store, "out")
    assert not Path("out/manifest.json").exists()
    Path("out/market").unlink()
    export(store, "out")
    check_whole()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["folder", "s3"])
def test_a_killed_export_is_finished_by_the_next(own, request, evagg, kind):
    place = request.getfixturevalue("s3") if kind == "s3" else "out"
    system, root = fs.FileSystem.from_uri(place) if kind == "s3" else (fs.LocalFileSystem(), place)
    with subprocess.Popen([sys.executable, "-m", "evagg_cli", "export", place]) as process:
        while not system.get_file_info(fs.FileSelector(f"{root}/fits", allow_not_found=True)):
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert not system.get_file_info(f"{root}/manifest.json").is_file

    done = export(own, place)

    assert 0 < done.copied_files < done.files
    check_whole(root, system)
    own.drop(tables.ALL, "run", "demo-base")
    assert "Copied 0 of" in evagg("export", place).stdout
    check_whole(root, system)
