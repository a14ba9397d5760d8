from datetime import date, timedelta

import pandas as pd
import pytest

from evagg_core.errors import InputError
from evagg_core.pjm.coverage import coverage
from evagg_core.pjm.importing import import_files
from evagg_core.pjm.ingest import backfill, refresh
from evagg_core.store.tables.market import OBSERVATIONS
from tests.pjm.made_up import at, export, fill, held


@pytest.fixture
def run(store, settings, pjm):
    def run(moment, nodes=("PJM-RTO",), **options):
        pjm.clock.set(at(moment))
        pjm.requests.clear()
        return refresh(store, settings, nodes, pjm.clock, **options)

    return run


def asked(pjm):
    return [request.feed for request in pjm.requests]


def test_the_first_refresh_brings_history_and_bridges_the_weekend(run, store, pjm):
    fill(pjm, "2026-10-01", "2026-12-22")

    fetched = run("2026-12-20 16:00")  # a Sunday

    assert not fetched.failures
    assert fetched.requests == 6
    found = {c.series: c for c in coverage(store, ["PJM-RTO"], at("2026-10-23"), at("2026-12-22"))}
    for series in ("rt_lmp", "rmccp"):
        assert found[series].latest_verified_hour == at("2026-12-17 23:00")
        assert found[series].gaps == ((at("2026-12-20 16:00"), at("2026-12-22")),)
        assert (found[series].unverified_hours, found[series].incomplete_hours) == (64, 1)
    assert not found["da_lmp"].gaps
    assert set(store.read(OBSERVATIONS).dropna(subset="known_at")["hour_utc"]) == {at("2026-12-20 15:00")}


@pytest.mark.slow
def test_an_hourly_refresh_asks_only_for_what_can_have_been_posted(run, store, pjm):
    fill(pjm, "2026-10-01", "2026-12-22")
    intraday = ["rt_unverified_fivemin_lmps", "reg_prices"]
    run("2026-12-15 09:20")
    run("2026-12-15 10:20")
    assert asked(pjm) == intraday
    assert held(store, "rt_lmp", "PJM-RTO")["known_at"][at("2026-12-15 09:00")] == at("2026-12-15 10:20")

    run("2026-12-15 12:20")
    assert asked(pjm) == [
        *intraday,
        "da_hrl_lmps",
        "rt_hrl_lmps",
        "reg_zone_prelim_bill",
        "ancillary_services",
    ]
    run("2026-12-15 13:20")
    assert asked(pjm) == [*intraday, "da_hrl_lmps"]
    run("2026-12-15 14:20")
    assert asked(pjm) == intraday
    run("2026-12-16 14:20", intraday_only=True)
    assert asked(pjm) == intraday


def test_each_value_is_kept_with_the_time_it_arrived(run, store, pjm):
    fill(pjm, "2026-12-01", "2026-12-22")
    hour = at("2026-12-14 10:00")
    pjm.correct("rt_hrl_lmps", hour, at("2026-12-16 09:00"), total_lmp_rt=7.0)
    pjm.correct("reg_zone_prelim_bill", hour, at("2026-12-16 09:00"), rmccp=8.0)
    pjm.is_caching = True
    moments = ["2026-12-14 10:20", "2026-12-14 11:20", "2026-12-15 12:20", "2026-12-16 12:20"]

    for moment in moments:
        run(moment)

    for series, node, values in (
        ("rt_lmp", "PJM-RTO", [1415.5, 1415.5, 1415, 7]),
        ("rmccp", "", [20.5, 20.5, 20, 8]),
    ):
        rows = held(store, series, node, with_superseded=True).loc[hour].sort_values("known_at")
        rows = rows[rows["source"] != "ancillary_services"]
        assert list(rows["value"]) == values
        assert list(rows["known_at"].dt.floor("10min")) == list(map(at, moments))
        assert list(rows["is_complete"]) == [False, True, True, True]
        assert list(rows["is_current"]) == [False, False, False, True]


def test_the_hourly_feed_fills_a_gap_in_the_five_minute_one(run, store, pjm):
    fill(pjm, "2026-12-01", "2026-12-22")
    pjm.remove("rt_unverified_fivemin_lmps", at("2026-12-15 07:30"), at("2026-12-15 07:40"))

    run("2026-12-15 10:20", intraday_only=True)

    row = held(store, "rt_lmp", "PJM-RTO").loc[at("2026-12-15 07:00")]
    assert (row["source"], row["is_complete"]) == ("rt_unverified_hrl_lmps", True)


def test_early_in_the_month_it_reaches_back_to_the_last_posted_mileage(run, store, pjm):
    fill(pjm, "2024-01-01", "2024-05-07")

    run("2024-05-03 16:00")

    ratios = held(store, "mileage_ratio")
    assert ratios.index[-1] == at("2024-03-31 23:00")
    assert len(ratios) >= 56 * 24
    run("2024-05-05 16:00")
    assert held(store, "mileage_ratio")["known_at"][at("2024-04-30 23:00")] >= at("2024-05-05 16:00")


def test_an_outage_is_reported_and_caught_up_as_late_data(run, store, pjm):
    fill(pjm, "2026-12-01", "2026-12-22")
    run("2026-12-14 10:20")
    pjm.is_down = True
    failures = run("2026-12-15 10:20").failures
    assert "503" in failures[0]
    assert "no further feed" in failures[-1]
    pjm.is_down = False

    assert not run("2026-12-17 14:20").failures

    prices = held(store, "rt_lmp", "PJM-RTO")[at("2026-12-14") : at("2026-12-17 13:00")]
    assert len(prices) == 3 * 24 + 14
    assert (prices["known_at"] >= at("2026-12-17 14:20")).all()


def test_it_stops_at_the_deadline_with_the_freshest_data_stored(run, store, pjm):
    fill(pjm, "2026-12-01", "2026-12-22")
    deadline = at("2026-12-15 10:20:30")

    [failure] = run("2026-12-15 10:20", deadline=deadline).failures

    assert "deadline" in failure
    assert pjm.clock.now() <= deadline
    assert at("2026-12-15 09:00") in held(store, "rmccp").index
    assert not run("2026-12-15 11:00").failures
    ratios = held(store, "mileage_ratio")
    assert len(ratios) == 13 * 24
    assert ratios["known_at"].isna().all()


def test_a_silent_server_costs_only_the_time_to_the_deadline(run, pjm):
    pjm.faults.append("hang")
    fetched = run("2026-12-15 10:20", deadline=at("2026-12-15 10:20") + timedelta(seconds=0.2))
    assert fetched.requests == 1
    assert "deadline" in fetched.failures[0]


def test_history_for_an_hour_seen_live_is_stamped_when_stored(run, store, settings, pjm, tmp_path):
    fill(pjm, "2026-12-01", "2026-12-22")
    run("2026-12-14 10:20", intraday_only=True)
    hours = [at("2026-12-14 03:00"), at("2026-12-14 10:00")]
    before = pd.Timestamp.now("UTC")
    import_files(store, [export(tmp_path / "bill.csv", hours, rmccp=1, rmpcp=1)])
    pjm.clock.set(at("2026-12-18"))
    backfill(store, settings, ["PJM-RTO"], date(2026, 12, 14), date(2026, 12, 14), pjm.clock)

    stamps = held(store, "rt_lmp", "PJM-RTO")["known_at"]
    assert pd.isna(stamps[hours[0]])
    assert stamps[hours[1]] == at("2026-12-18")
    stamps = held(store, "rmccp", with_superseded=True).query("value == 1")["known_at"]
    assert pd.isna(stamps[hours[0]])
    assert stamps[hours[1]] >= before


def test_a_node_that_pjm_lacks_is_refused_once_the_others_are_fetched(run, store, pjm):
    fill(pjm, "2026-12-17", "2026-12-21")
    with pytest.raises(InputError, match="no node 'NOWHERE'"):
        run("2026-12-21 15:20", ["NOWHERE", "PJM-RTO"], intraday_only=True)
    assert held(store, "rt_lmp", "PJM-RTO").index[-1] == at("2026-12-21 15:00")
