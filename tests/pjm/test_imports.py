"""Where a value came from, what is refused or doubted, and taking an import back."""

import hashlib
import re
from datetime import date

import pandas as pd
import pytest

from evagg_core import InputError, query
from evagg_core.pjm.importing import import_files
from evagg_core.pjm.ingest import backfill
from evagg_core.settings import SiteSettings
from evagg_core.store.as_of import END_OF_TIME, Market
from evagg_core.store.tables.market import IMPORTS, OBSERVATIONS
from tests.pjm.made_up import at, export, fill, held, hours_of

DAY = date(2018, 5, 1)
HOURS = hours_of("2018-05-01", "2018-05-01")
RTO = {"pnode_id": 1, "pnode_name": "PJM-RTO"}


@pytest.fixture
def load(store, tmp_path):
    """Import a file, and return its id."""

    def run(starts, **columns):
        return import_files(store, [export(tmp_path / "feed.csv", starts, **columns)])[0].origin.import_id

    return run


def lmps(store):
    """The day's prices, as a table's reader, SQL and a decision see them."""
    seen = Market(store, SiteSettings(), DAY, DAY).as_of(END_OF_TIME, DAY).values["rt_lmp"][-24:]
    stored = list(held(store, "rt_lmp", "PJM-RTO")["value"])
    assert stored == list(query("FROM market")["rt_lmp_usd_mwh"]) == list(pd.Series(seen).dropna())
    return stored


def test_each_value_names_its_file_and_a_repeat_is_no_import(evagg, store, tmp_path):
    first = export(tmp_path / "first.csv", HOURS[:3], **RTO, total_lmp_rt=30, total_lmp_da=20)
    second = export(tmp_path / "second.csv", HOURS[1:4], **RTO, total_lmp_rt=[30, 31, 32])

    said = [evagg("import", path.name) for path in (first, second, second)]

    imports = query("FROM imports ORDER BY loaded_at")
    assert imports[["source", "sha256", "rows_added", "rows_changed"]].to_numpy().tolist() == [
        ["first.csv", hashlib.sha256(first.read_bytes()).hexdigest(), 6, 0],
        ["second.csv", hashlib.sha256(second.read_bytes()).hexdigest(), 1, 1],
    ]
    assert list(imports["first_hour_utc"]) == [HOURS[0], HOURS[1]]
    assert list(imports["last_hour_utc"]) == [HOURS[2], HOURS[3]]
    one, two = imports["import_id"]
    assert list(held(store, "rt_lmp", "PJM-RTO")["import_id"]) == [one, one, two, two]
    assert f"Import {two} of second.csv added 1 values and changed 1." in said[1].stdout
    assert "No hourly value was added or changed" in said[2].stderr


def test_a_forced_fetch_counts_only_what_changed(store, pjm, settings):
    fill(pjm, "2018-05-01", "2018-05-01")
    first = backfill(store, settings, ["PJM-RTO"], DAY, DAY, pjm.clock)
    pjm.correct("rt_hrl_lmps", HOURS[3], pjm.now(), {"pnode_id": 1}, total_lmp_rt=99.0)
    pjm.correct("reg_zone_prelim_bill", HOURS[5], pjm.now(), rmccp=21.0)

    again = backfill(store, settings, ["PJM-RTO"], DAY, DAY, pjm.clock, is_forced=True)

    assert [(run.values, run.added, run.changed) for run in (first, again)] == [(120, 120, 0), (120, 0, 2)]
    changed = query(
        "SELECT i.source, value FROM observations JOIN imports i USING (import_id) WHERE rows_changed"
    )
    assert dict(changed.to_numpy()) == {"rt_hrl_lmps": 99, "reg_zone_prelim_bill": 21}
    assert len(store.read(IMPORTS)) == 4 + 2


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (RTO | {"total_lmp_rt": [30, 69_610], "version_nbr": 2}, "row 3: rt_lmp is 69,610"),
        (RTO | {"total_lmp_da": [-30_000, 30]}, "row 2: da_lmp is -30,000"),
        ({"rmccp": [5, -50], "rmpcp": 1}, "row 3: rmccp is -50"),
        ({"ancillary_service": "RTO Mileage Ratio", "value": [1, -1]}, "row 3: mileage_ratio is -1"),
    ],
)
def test_what_cannot_be_true_is_refused(load, store, columns, message):
    with pytest.raises(InputError, match=message):
        load(HOURS[:2], **columns)
    assert not store.root.exists()


def test_a_reply_loses_only_what_cannot_be_true(store, pjm, settings, caplog):
    fill(pjm, "2018-05-01", "2018-05-01")
    pjm.correct("reg_zone_prelim_bill", HOURS[5], pjm.now(), rmccp=-50.0)
    assert not backfill(store, settings, ["PJM-RTO"], DAY, DAY, pjm.clock).failures
    assert list(held(store, "rmccp").index) == list(HOURS.delete(5))
    assert "rmccp is -50" in caplog.text


def test_a_day_of_shortage_prices_passes_in_silence(load, store, caplog):
    spike = [4200] * 10 + [900] * 8 + [150] * 5 + [-400]
    load(HOURS, pnode_name="PJM-RTO", total_lmp_rt=30)  # unverified, and so no yardstick
    load(HOURS, **RTO, total_lmp_rt=spike)
    load(HOURS, rmccp=[8600] + [0] * 23, rmpcp=0)
    assert (lmps(store), caplog.text) == (spike, "")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"total_lmp_rt": [30] * 23 + [3000], "version_nbr": 2}, "1 value.* rt_lmp of 3,000 .* which was 30"),
        ({"total_lmp_rt": 0.03}, "24 value.* which was 30"),
        ({"total_lmp_da": [30] * 23 + [9000]}, "1 value.* da_lmp of 9,000 at 2018-05-02 03:00 UTC"),
        ({"total_lmp_da": 0.03}, "median LMP of 0.03"),
    ],
)
def test_what_is_far_out_of_line_is_stored_with_a_warning(load, caplog, columns, message):
    load(HOURS, **RTO, total_lmp_rt=30)
    import_id = load(HOURS, **RTO, **columns)
    assert re.search(f"feed.csv: .*{message}.*--undo {import_id}", caplog.text)


@pytest.mark.parametrize("version", [1, 2])
def test_undo_brings_back_the_earlier_values_and_deletes_nothing(evagg, load, store, version):
    load(HOURS[:3], **RTO, total_lmp_rt=[30, 31, 32])
    before = Market(store, SiteSettings(), DAY, DAY).contents()
    wrong = load(HOURS[1:4], **RTO, total_lmp_rt=300, version_nbr=version)
    assert lmps(store) == [30, 300, 300, 300]

    first, second = evagg("import", "--undo", wrong), evagg("import", "--undo", wrong)

    assert (first.returncode, second.returncode) == (0, 0)
    assert "1 of them, from 2018-05-01 03:00 EDT" in first.stdout
    assert lmps(store) == [30, 31, 32]
    assert Market(store, SiteSettings(), DAY, DAY).contents() == before
    assert list(store.read(OBSERVATIONS, with_superseded=True, is_withdrawn=True)["value"]) == [300] * 3
    assert list(query("FROM imports WHERE withdrawn_at IS NOT NULL")["import_id"]) == [wrong]

    assert load(HOURS[:3], **RTO, total_lmp_rt=[30, 31, 32]) is None
    load(HOURS[4:5], **RTO, total_lmp_rt=34)  # a later write elects no withdrawn row
    assert lmps(store) == [30, 31, 32, 34]
    assert load(HOURS[1:4], **RTO, total_lmp_rt=300, version_nbr=version) not in (None, wrong)
    assert lmps(store) == [30, 300, 300, 300, 34]


def test_imports_can_be_undone_in_any_order(evagg, load, store):
    ids = [load(HOURS[:1], **RTO, total_lmp_rt=value) for value in (10, 20, 30)]
    for undone, left in ((ids[1], [30]), (ids[2], [10]), (ids[0], [])):
        assert evagg("import", "--undo", undone).returncode == 0
        assert lmps(store) == left


def test_a_backfill_asks_for_the_days_of_an_undone_import(evagg, load, store, pjm, settings):
    fill(pjm, "2018-05-01", "2018-05-01")
    evagg("import", "--undo", load(HOURS, rmccp=7, rmpcp=7))
    backfill(store, settings, ["PJM-RTO"], DAY, DAY, pjm.clock)
    assert list(held(store, "rmccp")["value"]) == [20] * 24


def test_what_cannot_be_undone_says_so(evagg, store, tmp_path):
    times = pd.date_range(at("2018-05-01 10:00"), periods=5, freq="2s")
    pd.DataFrame({"timestamp": times, "value": 0.5}).to_csv(tmp_path / "signal.csv", index=False)
    (imported,) = import_files(store, [tmp_path / "signal.csv"])
    for arguments, message in (
        (["--undo", imported.origin.import_id], "held samples of the signal"),
        (["--undo", "nothing"], "There is no import 'nothing'"),
        (["--undo", "nothing", "signal.csv"], "either files"),
        ([], "either files"),
    ):
        result = evagg("import", *arguments)
        assert (result.returncode, message in result.stderr) == (2, True)
    assert len(store.read(OBSERVATIONS)) == 3
