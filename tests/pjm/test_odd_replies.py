"""Replies that are not as documented: odd rows, new columns, and filters that do not work."""

from datetime import date

import pandas as pd
import pytest

from evagg_core.pjm import downloads, feeds
from evagg_core.pjm.importing import import_files
from evagg_core.pjm.ingest import backfill, refresh
from evagg_core.pjm.posting import last_overdue_day
from evagg_core.settings import load_settings
from tests.data_miner import START
from tests.pjm.made_up import at, export, fill, held, hours_of

EPT = "datetime_beginning_ept"
PRICE = "capability_clearing_price"


def read_reply(rows, feed):
    return downloads.read_reply(rows, feed, {})


def reply(step, periods, **columns):
    """Rows from 14:00 UTC on a winter's day."""
    starts = pd.date_range("2026-12-15 14:00", periods=periods, freq=step)
    times = {START: starts, EPT: starts - pd.Timedelta(hours=5)}
    return pd.DataFrame({n: t.strftime("%Y-%m-%dT%H:%M:%S") for n, t in times.items()} | columns).to_dict(
        "records"
    )


def values(hours, series):
    return hours[hours["series"] == series][["value", "is_complete"]].to_numpy().tolist()


def fetch_days(store, pjm, first, last, **overrides):
    days = date.fromisoformat(first), date.fromisoformat(last)
    return backfill(store, load_settings(None, overrides), ["PJM-RTO"], *days, pjm.clock)


@pytest.mark.parametrize(
    "odd",
    [
        {START: "2026-12-15T14:01:10"},
        *({START: junk} for junk in ("soon", "", None, 7, "0001-01-01T00:00:00", "2026-12-15T25:00:00", [])),
        *({EPT: junk} for junk in ("soon", "2026-12-14T09:00:00")),
        *({PRICE: junk} for junk in ("--", "1,2,3", "1_0", True, [1], {}, float("inf"), 1e300)),
        {PRICE: 10**400},
        {"version_nbr": 1.5},
        {"row_is_current": "maybe"},
    ],
    ids=lambda odd: str(odd)[:50],
)
def test_an_odd_row_costs_only_itself(odd, caplog):
    rows = reply("5min", 24, **{PRICE: range(24)}, performance_clearing_price=1)
    rows[0] |= odd
    assert values(read_reply(rows, feeds.REG_PRICES), "rmccp") == [[6, False], [17.5, True]]
    assert "reg_prices: left out 1 odd row" in caplog.text


@pytest.mark.parametrize(
    ("feed", "columns", "odd"),
    [
        (feeds.BILL, {"rmccp": 3, "rmpcp": 1}, {START: "2026-12-15T14:05:00"}),
        (feeds.BILL, {"rmccp": 3, "rmpcp": 1}, {START: "2026-12-15T14:30:00"}),
        (feeds.RT_HOURLY, {"pnode_id": 1, "total_lmp_rt": 3}, {START: "2026-12-15T14:05:00"}),
        (feeds.RT_HOURLY, {"pnode_id": 1, "total_lmp_rt": 3}, {"pnode_id": "one"}),
        (feeds.RT_HOURLY, {"pnode_id": 1, "pnode_name": "A", "total_lmp_rt": 3}, {"pnode_name": "Ã©"}),
        (feeds.ANCILLARY, {"ancillary_service": "RTO Regulation Capability", "value": 3}, {"value": "x"}),
    ],
)
def test_in_an_hourly_feed_too(feed, columns, odd):
    rows = reply("h", 10, **columns)
    rows[0] |= odd
    assert values(read_reply(rows, feed), feed.series[0]) == [[3, True]] * 9


@pytest.mark.parametrize(
    ("feed", "others", "column"),
    [
        (feeds.ANCILLARY, {"ancillary_service": "RTO Regulation Capability"}, "value"),
        (feeds.BILL, {"rmpcp": 1}, "rmccp"),
        (feeds.REG_PRICES, {"performance_clearing_price": 1}, PRICE),
        (feeds.RT_HOURLY, {"pnode_id": 1}, "total_lmp_rt"),
    ],
)
def test_a_feed_that_turns_half_hourly_is_averaged(feed, others, column):
    rows = reply("30min", 20, **others, **{column: [10, 90] * 10})
    assert values(read_reply(rows, feed), feed.series[0]) == [[50, True]] * 10
    assert values(read_reply(rows[:-1], feed), feed.series[0]) == [[50, True]] * 9 + [[10, False]]
    only_the_last_hour = [*rows[::2], rows[-1]]
    assert values(read_reply(only_the_last_hour, feed), feed.series[0]) == [[10, True]] * 9 + [[50, True]]


def test_one_interval_with_two_prices_is_left_out_and_not_taken_for_two_products(caplog):
    rows = reply("5min", 24, **{PRICE: range(24)}, performance_clearing_price=1)
    hours = read_reply([*rows, rows[-1] | {PRICE: 99}], feeds.REG_PRICES)
    assert values(hours, "rmccp") == [[5.5, True], [17, False]]
    assert "is both 23 and 99" in caplog.text


def test_a_late_row_does_not_fail_a_refresh_but_a_junk_column_does(store, settings, pjm, caplog):
    def stamp_late(feed, items):
        if feed == "reg_prices":
            items[0][START] = items[0][START][:-4] + "1:10"

    fill(pjm, "2026-12-15", "2026-12-15")
    pjm.clock.set(at("2026-12-15 10:20"))
    pjm.on_rows = lambda _, items: [item.update({PRICE: "junk"}) for item in items]
    [failure] = refresh(store, settings, ["PJM-RTO"], pjm.clock, intraday_only=True).failures
    assert f"{PRICE} is 'junk'" in failure

    pjm.on_rows = stamp_late
    assert not refresh(store, settings, ["PJM-RTO"], pjm.clock, intraday_only=True).failures
    assert list(held(store, "rmccp")["value"]) == [20.5] * 11
    assert "left out 1 odd row" in caplog.text


def test_blank_up_and_down_columns_stop_neither_a_backfill_nor_an_import(store, pjm, tmp_path):
    fill(pjm, "2018-05-01", "2018-05-01")
    pjm.on_rows = lambda _, items: [item.update(rmccp_up=None, regdn_mileage="") for item in items]
    assert not fetch_days(store, pjm, "2018-05-01", "2018-05-01").failures
    import_files(store, [export(tmp_path / "b.csv", [at("2018-05-02")], rmccp=7, rmpcp=1, rmccp_up="n/a")])
    assert list(held(store, "rmccp")["value"]) == [20] * 24 + [7]


def test_an_unknown_product_with_no_price_is_passed_over():
    labels = ["RTO Regulation Capability", "RTO RegUp Capability"]
    rows = reply("h", 2, ancillary_service=labels, value=[3, 0])
    rows[1]["value"] = None
    assert values(read_reply(rows, feeds.ANCILLARY), "rmccp") == [[3, True]]


def test_up_and_down_products_cost_no_day_before_they_begin(store, pjm):
    fill(pjm, "2026-09-30", "2026-10-01")
    pjm.load(
        "reg_zone_prelim_bill", pd.DataFrame({START: hours_of("2026-10-01", "2026-10-01"), "ru_mccp": 9})
    )
    [failure] = fetch_days(store, pjm, "2026-09-30", "2026-10-01").failures
    assert "ru_mccp" in failure
    assert len(held(store, "rmccp", source="reg_zone_prelim_bill")) == 24


@pytest.mark.parametrize(
    ("ignored", "refused", "said", "filters"),
    [
        ({START}, set(), "ignored", [START, EPT]),
        (set(), {START}, "refused", [START, EPT]),
        ({START}, {EPT}, "ignored", [START, EPT, *[START] * 3]),
        ({EPT}, {START}, "refused", [START, *[EPT] * 3]),
    ],
)
def test_a_utc_filter_that_fails_gives_way_to_eastern_time(
    store, pjm, caplog, ignored, refused, said, filters
):
    fill(pjm, "2024-11-01", "2024-11-05")  # the 3rd has 25 hours, and the whole feed takes three pages
    pjm.ignored_filters, pjm.refused_filters = ignored, refused

    assert not fetch_days(store, pjm, "2024-11-03", "2024-11-03", pjm_page_rows=60).failures

    for series in ("rmccp", "mileage_ratio"):
        assert list(held(store, series).index) == list(hours_of("2024-11-03", "2024-11-03"))
    queries = [request.query for request in pjm.requests if request.feed == "reg_zone_prelim_bill"]
    assert [START if START in query else EPT for query in queries] == filters
    assert queries[1][EPT] == "2024-11-03 00:00 to 2024-11-03 23:59"
    assert f"reg_zone_prelim_bill: PJM {said} the filter on {START}" in caplog.text


def test_a_feed_that_refuses_both_filters_is_reported(store, pjm):
    fill(pjm, "2024-11-03", "2024-11-03")
    pjm.refused_filters = {START, EPT}
    failures = fetch_days(store, pjm, "2024-11-03", "2024-11-03").failures
    assert ["invalid attribute" in failure for failure in failures] == [True, True]


@pytest.mark.parametrize(
    ("now", "overdue"),
    [
        ("2026-12-16 11:59", "2026-12-13"),  # an ordinary Wednesday: Monday's posting, then Tuesday's
        ("2026-12-16 12:00", "2026-12-14"),
        ("2026-11-29 16:00", "2026-11-24"),  # Wednesday's posting is the last before Thanksgiving
        ("2026-12-01 11:00", "2026-11-24"),
        ("2026-12-01 12:00", "2026-11-29"),
        ("2026-12-27 16:00", "2026-12-21"),
        ("2027-01-03 16:00", "2026-12-29"),
        ("2026-04-05 16:00", "2026-04-01"),  # Easter
    ],
)
def test_verified_prices_are_not_overdue_while_pjm_may_be_closed(now, overdue):
    assert last_overdue_day(feeds.RT_HOURLY, at(now)) == date.fromisoformat(overdue)


def test_day_ahead_prices_take_no_holiday():
    assert last_overdue_day(feeds.DA_HOURLY, at("2026-12-26 14:00")) == date(2026, 12, 26)
