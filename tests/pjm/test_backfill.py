from datetime import date, timedelta

import pandas as pd
import pytest

from evagg_core import InputError
from evagg_core.pjm.coverage import coverage
from evagg_core.pjm.importing import import_files
from evagg_core.pjm.ingest import backfill
from evagg_core.settings import load_settings
from evagg_core.store import Store
from evagg_core.store.tables.market import OBSERVATIONS
from tests.data_miner import START
from tests.pjm.made_up import at, export, fill, held, hours_of, lmp


@pytest.fixture
def run(store, pjm):
    def run(first, last, nodes=("PJM-RTO",), is_forced=False, **overrides):
        days = date.fromisoformat(first), date.fromisoformat(last)
        return backfill(store, load_settings(None, overrides), nodes, *days, pjm.clock, is_forced=is_forced)

    return run


def buses(hours, *nodes):
    return pd.concat(
        pd.DataFrame(
            {START: hours, "pnode_id": i, "pnode_name": name, "type": "LOAD", "total_lmp_rt": float(i)}
        )
        for i, name in nodes
    )


@pytest.mark.slow
def test_2018_from_the_api_equals_2018_from_files(shared, run, store, pjm, tmp_path):
    paths = [path for path in sorted((shared / "data/2018").glob("*.csv")) if path.stem != "regd_hourly"]
    for path in paths:
        pjm.load_export(path.stem.removesuffix("_rto").removesuffix("_pepco"), path)
    import_files(imported := Store(tmp_path / "imported"), paths)

    fetched = run("2018-01-01", "2018-12-31", ["PJM-RTO", "pepco"])

    assert not fetched.failures
    assert len(pjm.requests) <= 30
    assert {request.status for request in pjm.requests} == {200}
    expected = imported.read(OBSERVATIONS, at("2018-01-01"), at("2019-01-01"))
    assert len(expected) == 8760 * 7 - 2
    pd.testing.assert_frame_equal(
        *(rows.drop(columns="import_id") for rows in (store.read(OBSERVATIONS), expected))
    )


def test_the_archive_is_asked_by_type_and_filtered_here(run, store, pjm):
    hours = fill(pjm, "2018-01-01", "2018-01-01")

    assert not run("2018-01-01", "2018-01-01").failures

    assert {request.status for request in pjm.requests} == {200}
    assert list(held(store, "rt_lmp", "PJM-RTO")["value"]) == list(lmp(hours))
    assert set(store.read(OBSERVATIONS)["node"]) == {"", "PJM-RTO"}
    assert store.read(OBSERVATIONS)["known_at"].isna().all()


@pytest.mark.parametrize(
    ("first", "last", "count", "shift_h"),
    [
        ("2018-12-31", "2018-12-31", 24, 0),
        ("2018-11-04", "2018-11-04", 25, 0),
        ("2018-03-11", "2018-03-11", 23, 0),
        ("2024-12-18", "2024-12-22", 120, 0),
        ("2024-12-18", "2024-12-22", 120, 20.33),
        ("2024-12-18", "2024-12-22", 120, -7),
        ("2024-12-18", "2024-12-22", 120, 53),
    ],
)
def test_no_gap_or_repeat_at_new_year_clock_changes_or_the_cut_off(
    run, store, pjm, first, last, count, shift_h
):
    fill(pjm, str(date.fromisoformat(first) - timedelta(1)), str(date.fromisoformat(last) + timedelta(1)))
    pjm.cutoff_shift = timedelta(hours=shift_h)

    assert not run(first, last).failures

    prices = held(store, "rt_lmp", "PJM-RTO", with_superseded=True)["value"]
    assert len(prices) == count == len(held(store, "rmccp"))
    assert list(prices) == list(lmp(hours_of(first, last)))
    assert shift_h or {request.status for request in pjm.requests} == {200}


@pytest.mark.parametrize(("shift_h", "first_refused"), [(0, "19:00"), (46, "17:00")])
def test_hours_refused_at_the_cut_off_are_named_and_fetched_later(
    run, store, pjm, caplog, shift_h, first_refused
):
    hours = fill(pjm, "2024-12-19", "2024-12-21")
    pjm.cutoff_shift, pjm.refused_at_cutoff = timedelta(hours=shift_h), timedelta(hours=2)
    caplog.set_level("INFO", "evagg_core")

    assert not run("2024-12-19", "2024-12-21").failures

    assert len(held(store, "rt_lmp", "PJM-RTO")) == len(held(store, "da_lmp", "PJM-RTO")) == 72 - 2
    assert f"Skipped rt_hrl_lmps for 2024-12-{21 if shift_h else 19} {first_refused} EST, " in caplog.text
    pjm.clock.sleep(3 * 86_400)
    run("2024-12-19", "2024-12-21")
    assert list(held(store, "rt_lmp", "PJM-RTO")["value"]) == list(lmp(hours))


def test_a_refusal_of_every_hour_is_a_failure_and_a_refused_probe_is_none(run, pjm):
    fill(pjm, "2024-12-20", "2024-12-20")
    pjm.cutoff_shift, pjm.refused_at_cutoff = timedelta(hours=17), timedelta(hours=1)  # which is noon
    assert not run("2024-12-20", "2024-12-20", ["EASTVALE"]).failures
    pjm.refused_at_cutoff = timedelta(days=365)
    assert ["spans over archived" in text for text in run("2025-01-01", "2025-01-09").failures] == [True] * 2


def test_an_archived_page_has_longer_to_come(run, pjm):
    pjm.faults.append("hang")
    [failure] = run("2018-05-01", "2018-05-01", pjm_timeout_s=0.25, pjm_attempts=1).failures[:1]
    assert "timed out after 1 s" in failure


def test_a_correction_wins_and_the_first_version_is_kept(run, store, pjm, clock):
    hour = fill(pjm, "2026-12-01", "2026-12-01")[5]
    run("2026-12-01", "2026-12-01")
    pjm.correct("rt_hrl_lmps", hour, clock.now(), total_lmp_rt=9.0)
    clock.sleep(60)

    run("2026-12-01", "2026-12-01")

    assert len(held(store, "rt_lmp", "PJM-RTO")) == 24
    versions = held(store, "rt_lmp", "PJM-RTO", with_superseded=True).loc[hour]
    assert versions[["version", "value", "is_current"]].to_numpy().tolist() == [[1, 110, False], [2, 9, True]]


def test_only_what_is_missing_is_fetched(run, store, pjm, clock, tmp_path):
    hours = fill(pjm, "2018-05-01", "2018-05-04")
    pjm.remove("reg_zone_prelim_bill", hours[0], hours[1])
    import_files(store, [export(tmp_path / "a.csv", hours, pnode_id=1, pnode_name="PJM-RTO", total_lmp_da=1)])
    run("2018-05-01", "2018-05-02")
    assert "da_hrl_lmps" not in {request.feed for request in pjm.requests}
    pjm.requests.clear()

    run("2018-05-01", "2018-05-04")

    assert [request.query[START][:16] for request in pjm.requests] == ["2018-05-03 04:00"] * 3
    assert run("2018-05-01", "2018-05-04").requests == 0
    assert run("2018-05-01", "2018-05-04", is_forced=True).requests == 4
    prices = next(c for c in coverage(store, [], hours[0], at("2018-05-05")) if c.series == "rmccp")
    assert (prices.hours, prices.missing_hours, prices.gaps) == (95, 1, ((hours[0], hours[1]),))


def test_days_that_came_back_empty_are_asked_for_again(run, store, pjm):
    assert (run("2018-05-01", "2018-05-01").values, len(store.read(OBSERVATIONS))) == (0, 0)
    fill(pjm, "2018-05-01", "2018-05-01")
    assert run("2018-05-01", "2018-05-01").values == 24 * 5


def test_a_failed_chunk_is_named_and_resumed(run, store, pjm):
    fill(pjm, "2018-05-01", "2018-05-01")
    pjm.faults.extend([None, *[(500, {"message": "Database busy."}, {})] * 4])

    [failure] = run("2018-05-01", "2018-05-01").failures

    assert "rt_hrl_lmps, 2018-05-01 to 2018-05-01" in failure
    assert "500: Database busy" in failure
    assert set(store.read(OBSERVATIONS)["series"]) == {"da_lmp", "rmccp", "rmpcp", "mileage_ratio"}
    assert run("2018-05-01", "2018-05-01").requests == 1
    assert len(held(store, "rt_lmp", "PJM-RTO")) == 24


def test_the_mileage_ratio_changes_source_at_the_redesign(run, store, pjm):
    fill(pjm, "2025-09-30", "2025-10-01")

    assert not run("2025-09-30", "2025-10-01").failures

    ratios = held(store, "mileage_ratio")
    assert list(ratios["source"]) == ["reg_market_results"] * 24 + ["ancillary_services"] * 24
    assert set(ratios["value"]) == {3.0}


def test_another_feed_can_give_the_regulation_prices(run, store, pjm):
    starts = pd.date_range(at("2024-08-01"), periods=288, freq="5min")
    rows = pd.DataFrame({START: starts, "locale": "PJM_RTO", "reg_ccp": starts.minute, "reg_pcp": 1.0})
    pjm.load(
        "reserve_market_results",
        pd.concat([rows.assign(service="REG"), rows.assign(service="SR", reg_ccp=9)]),
    )

    run("2024-08-01", "2024-08-01", pjm_price_feed="reserve_market_results")

    assert list(held(store, "rmccp")["value"]) == [27.5] * 24


@pytest.mark.parametrize(
    ("feed", "columns", "named"),
    [
        (
            "ancillary_services",
            {"ancillary_service": "RTO RegUp Capability", "value": 1},
            "RTO RegUp Capability",
        ),
        ("reg_zone_prelim_bill", {"rmccp": 99, "rmpcp": 1}, "up and down"),
        ("reg_zone_prelim_bill", {"rd_mccp": 99}, "rd_mccp"),
    ],
)
def test_an_unknown_regulation_layout_stops_that_feed(run, store, pjm, feed, columns, named):
    hours = fill(pjm, "2026-10-05", "2026-10-05")
    pjm.load(feed, pd.DataFrame({START: hours, **columns}))

    [failure] = run("2026-10-05", "2026-10-05").failures

    assert named in failure
    assert feed not in set(store.read(OBSERVATIONS)["source"])
    assert len(held(store, "rt_lmp", "PJM-RTO")) == 24


@pytest.mark.parametrize("day", ["2018-05-01", "2026-05-01"])
def test_buses_are_found_by_name_or_id_and_namesakes_kept_apart(run, store, pjm, day):
    pjm.load("rt_hrl_lmps", buses(fill(pjm, day, day), (11, "Mill"), (12, "Mill"), (13, "Ford")))

    with pytest.raises(InputError, match="MILL#11, MILL#12"):
        run(day, day, ["mill"])
    with pytest.raises(InputError, match="Did you mean EASTVALE"):
        run(day, day, ["EASTVAIL"])
    assert not store.exists

    assert run(day, day, ["12", "ford", "7001"]).nodes == ["MILL#12", "FORD", "EASTVALE"]
    assert run(day, day, ["MILL#11"]).nodes == ["MILL#11"]
    for node, price in (("MILL#11", 11), ("MILL#12", 12), ("FORD", 13)):
        assert list(held(store, "rt_lmp", node)["value"]) == [price] * 24
