import subprocess
import sys

import pandas as pd
import pytest

from evagg_core import InputError
from evagg_core.pjm.importing import import_files
from evagg_core.store.tables.market import OBSERVATIONS
from tests.pjm.made_up import at, export, held, hours_of

HOUR = at("2024-08-01 10:00")
FIVES = pd.date_range(HOUR, periods=12, freq="5min")
RTO = {"pnode_id": 1, "pnode_name": "PJM-RTO"}


@pytest.fixture
def load(store, tmp_path):
    return lambda starts, **columns: import_files(store, [export(tmp_path / "feed.csv", starts, **columns)])


@pytest.mark.parametrize(
    ("source", "starts", "columns", "expected"),
    [
        ("da_hrl_lmps", [HOUR], RTO | {"total_lmp_da": -4}, {"da_lmp": -4}),
        ("rt_hrl_lmps", [HOUR], RTO | {"total_lmp_rt": 4}, {"rt_lmp": 4}),
        ("rt_unverified_hrl_lmps", [HOUR], {"pnode_name": "PECO", "total_lmp_rt": 4}, {"rt_lmp": 4}),
        ("rt_fivemin_hrl_lmps", FIVES, RTO | {"total_lmp_rt": range(12), "version_nbr": 1}, {"rt_lmp": 5.5}),
        (
            "rt_unverified_fivemin_lmps",
            FIVES,
            RTO | {"total_lmp_rt": range(12), "occ_check": 1},
            {"rt_lmp": 5.5},
        ),
        (
            "unverified_five_min_lmps",
            FIVES,
            {"name": "PECO", "five_min_rtlmp": 3, "hourly_lmp": 9},
            {"rt_lmp": 3},
        ),
        ("reg_zone_prelim_bill", [HOUR], {"rmccp": 20, "rmpcp": 0}, {"rmccp": 20, "rmpcp": 0}),
        ("reg_zone_prelim_bill", FIVES[::6], {"rmccp": [20, 30], "rmpcp": 0}, {"rmccp": 25, "rmpcp": 0}),
        ("reg_market_results", [HOUR], {"rega_hourly": 6, "regd_hourly": 30}, {"mileage_ratio": 5}),
        (
            "reserve_market_results",
            [HOUR] * 3,
            {
                "locale": ["PJM_RTO", "PJM_RTO", "MAD"],
                "service": ["REG", "SR", "REG"],
                "reg_ccp": [1, 2, 3],
                "reg_pcp": 4,
            },
            {"rmccp": 1, "rmpcp": 4},
        ),
        (
            "reg_prices",
            FIVES,
            {"capability_clearing_price": 7, "mileage_clearing_price": 1},
            {"rmccp": 7, "rmpcp": 1},
        ),
        (
            "ancillary_services",
            [HOUR] * 3,
            {
                "ancillary_service": ["RTO Regulation Performance", "RTO Mileage Ratio", "MAD Reserve"],
                "value": [1, 2, 3],
            },
            {"rmpcp": 1, "mileage_ratio": 2},
        ),
        (
            "ancillary_services_fivemin_hrl",
            FIVES,
            {"ancillary_service": "RTO Regulation Capability", "value": range(12)},
            {"rmccp": 5.5},
        ),
        (
            "signal_hourly",
            [HOUR],
            {"signal_up": 0.25, "signal_down": 0.5},
            {"signal_up": 0.25, "signal_down": 0.5},
        ),
    ],
)
def test_each_feed_is_known_by_its_columns(load, store, source, starts, columns, expected):
    load(starts, **columns)
    rows = store.read(OBSERVATIONS)
    assert dict(zip(rows["series"], rows["value"], strict=True)) == expected
    assert (set(rows["source"]), set(rows["hour_utc"])) == ({source}, {HOUR})
    assert rows["is_complete"].all()
    assert set(rows["is_verified"]) == {"unverified" not in source and source != "reg_prices"}


def test_a_partial_hour_is_marked_and_never_displaces_a_whole_one(load, store):
    def current():
        return held(store, "rt_lmp", "PJM-RTO").loc[HOUR, ["value", "is_complete"]].tolist()

    load(FIVES[:11], **RTO, total_lmp_rt=1, version_nbr=1)
    assert current() == [1, False]
    load(FIVES, **RTO, total_lmp_rt=2)
    assert current() == [2, True]
    load(FIVES, **RTO, total_lmp_rt=3, version_nbr=1)
    load(FIVES[:2], **RTO, total_lmp_rt=4, version_nbr=1)
    assert current() == [3, True]


def test_a_feed_may_change_its_step_within_a_file(load, store):
    starts = hours_of("2022-08-31", "2022-08-31").append(
        pd.date_range(at("2022-09-01"), at("2022-09-02"), freq="5min")
    )
    load(starts, service="REG", reg_ccp=1, reg_pcp=1)
    assert list(held(store, "rmccp")["is_complete"]) == [True] * 48 + [False]


def test_the_latest_version_wins_in_any_order(load, store):
    load([HOUR, HOUR], **RTO, total_lmp_rt=[12, 10], row_is_current=["TRUE", "FALSE"], version_nbr=[2, 1])
    load([HOUR], **RTO, total_lmp_rt=10, row_is_current=True, version_nbr=1)
    load([HOUR, HOUR], **RTO, total_lmp_da=[12, 10], row_is_current=[True, False])
    assert list(store.read(OBSERVATIONS)["value"]) == [12, 12]
    assert len(held(store, "rt_lmp", "PJM-RTO", with_superseded=True)) == 2


def test_zero_and_unapproved_mileage(load, store):
    later = at("2024-08-01 11:00")
    load([HOUR, later, later], rega_hourly=[0, None, 6], regd_hourly=[30, None, 30], is_approved=[1, 0, 1])
    assert held(store, "mileage_ratio")[["value", "is_floored"]].to_numpy().tolist() == [
        [300, True],
        [5, False],
    ]


def test_mileage_after_the_redesign_points_to_its_new_home(load, caplog):
    starts = pd.date_range(at("2025-10-02"), periods=4, freq="30min")
    assert load(starts, rega_hourly=None, regd_hourly=None, rega_mileage=4)[0].hours == 0
    assert "ancillary_services" in caplog.text


def test_buses_that_share_a_name_stay_apart(load, store):
    load([HOUR], pnode_id=11, pnode_name="Mill", total_lmp_rt=1)
    load(
        [HOUR] * 4,
        pnode_id=[12, 11, 21, 22],
        pnode_name=["MILL", "MILL", "FORD", "FORD"],
        total_lmp_rt=[2, 1, 3, 4],
    )
    rows = store.read(OBSERVATIONS)
    assert dict(zip(rows["node"], rows["value"], strict=True)) == {
        "MILL": 1,
        "MILL#12": 2,
        "FORD#21": 3,
        "FORD#22": 4,
    }


def test_eastern_times_alone_cover_the_long_day(store, tmp_path):
    hours = hours_of("2018-11-04", "2018-11-04").repeat(2)
    path = export(tmp_path / "a.csv", hours, pnode_name=["PECO", "DUQ"] * 25, total_lmp_da=range(50))
    pd.read_csv(path).drop(columns="datetime_beginning_utc").to_csv(path, index=False)
    import_files(store, [path])
    assert list(held(store, "da_lmp", "DUQ")["value"]) == list(range(1, 50, 2))


def test_eastern_time_settles_or_exposes_swapped_dates(store, tmp_path):
    path, header = tmp_path / "a.csv", "Datetime Beginning UTC;Datetime Beginning EPT;RMCCP;RMPCP\n"
    path.write_text(header + "02/03/2018 01:00;01/03/2018 20:00;1,5;0\n")
    assert import_files(store, [path])[0].first_hour == at("2018-03-01 20:00")
    path.write_text(header + "2018-02-03 01:00;2018-01-03 20:00;1,5;0\n")
    with pytest.raises(InputError, match=r"row 2: .* swapped day and month"):
        import_files(store, [path])
    path.write_text(header + "02/03/2018 15:00;02/03/2018 10:00;1,5;0\n")
    with pytest.raises(InputError, match="day or month comes first"):
        import_files(store, [path])


@pytest.mark.parametrize(
    ("starts", "columns", "message"),
    [
        (
            [HOUR],
            {"capability_clearing_price": 1},
            "no column performance_clearing_price or mileage_clearing_price",
        ),
        ([HOUR], {"total_lmp_rt": 1}, "no column pnode_name"),
        ([HOUR], {"pnode_name": "PÃ©CO", "total_lmp_rt": 1}, "row 2: pnode_name"),
        (
            [HOUR, HOUR],
            {"rmccp": [1, 2], "rmpcp": 1},
            "rows 2 and 3: rmccp at 2024-08-01 14:00 UTC is both 1 and 2",
        ),
        (FIVES[:2], RTO | {"total_lmp_da": 1}, "row 3: da_hrl_lmps has a row every 60 minutes"),
        ([at("2024-08-01 10:07")], {"rmccp": 1, "rmpcp": 1}, "row 2: 14:07:00"),
        ([HOUR], {"service": "REGDN", "reg_ccp": 1, "reg_pcp": 1}, "does not know: REGDN"),
        ([HOUR], {"rega_hourly": -1, "regd_hourly": 1}, "row 2: rega_hourly is -1"),
        ([HOUR], {"signal_up": 25, "signal_down": 0}, "from 0 to 1"),
        ([HOUR], {"shadow_price": 1}, "not a feed that evagg uses"),
        (FIVES[:0], {"rmccp": [], "rmpcp": []}, "no rows"),
    ],
)
def test_a_bad_file_is_explained(load, store, starts, columns, message):
    with pytest.raises(InputError, match=message):
        load(starts, **columns)
    assert not store.root.exists()


def test_a_bad_batch_names_every_bad_file_and_stores_nothing(evagg, store, tmp_path):
    good = export(tmp_path / "good.csv", [HOUR], rmccp=1, rmpcp=1)
    bad = export(tmp_path / "[bad].csv", FIVES, rmccp=[1] * 11 + ["oops"], rmpcp=1)

    result = evagg("import", good, bad, "absent.csv")

    assert (result.returncode, result.stdout) == (2, "")
    assert "[bad].csv, row 13: rmccp is 'oops'" in result.stderr
    assert "absent.csv" in result.stderr
    assert not store.root.exists()


def test_importing_again_changes_nothing_and_needs_no_prefect(load, store):
    load([HOUR], **RTO, total_lmp_rt=1)
    before = {path: path.stat().st_mtime_ns for path in store.root.rglob("*.parquet")}

    command = [sys.executable, "-X", "importtime", "-m", "evagg_cli", "import", "feed.csv"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)

    assert result.stdout.split()[-7:] == [
        "feed.csv",
        "rt_hrl_lmps",
        "PJM-RTO",
        "2024-08-01",
        "2024-08-01",
        "1",
        "0",
    ]
    assert "prefect" not in result.stderr.split()
    assert before == {path: path.stat().st_mtime_ns for path in store.root.rglob("*.parquet")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("year", "hours"),
    [
        ("2016", {"rt_lmp": 8784, "da_lmp": 8784, "rmccp": 8784, "mileage_ratio": 8777}),
        ("2020", {"rt_lmp": 2928, "rmccp": 8783, "signal_up": 2928, "signal_mileage": 14 * 24 - 15}),
        ("2025", {"rt_lmp": 8760, "da_lmp": 8737, "rmccp": 6289}),
    ],
)
def test_real_years_import_as_they_are(shared, store, year, hours):
    import_files(store, sorted((shared / "data" / year).iterdir()))
    assert dict(store.read(OBSERVATIONS)["series"].value_counts()[list(hours)]) == hours


def test_recorded_replies_load_or_are_refused_as_unused(shared, store):
    for path in (shared / "data/replies").iterdir():
        if path.name.startswith(("rt_", "da_hrl", "reg_", "reserve_")):
            assert import_files(store, [path])[0].hours
        else:
            with pytest.raises(InputError, match="that evagg uses"):
                import_files(store, [path])
    days = held(store, "rt_lmp", "PJM-RTO").index.tz_convert("America/New_York").strftime("%m-%d")
    assert dict(days.value_counts()) == {"02-20": 1, "03-05": 24, "03-10": 23, "11-03": 25}
