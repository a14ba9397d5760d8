"""Separate prices for up and down regulation."""

import pandas as pd
import pytest

from evagg_core import InputError, query
from evagg_core.pjm import feeds
from evagg_core.pjm.coverage import coverage
from evagg_core.pjm.downloads import read_reply
from evagg_core.pjm.due import unread_feeds
from evagg_core.pjm.importing import import_files
from evagg_core.pjm.ingest import refresh
from evagg_core.settings import load_settings
from evagg_core.store.tables.market import OBSERVATIONS
from tests.data_miner import START
from tests.pjm.made_up import at, export, fill, held, hours_of

BEFORE, HOUR = at("2026-12-15 09:00"), at("2026-12-15 10:00")
CCP, PCP = "capability_clearing_price", "performance_clearing_price"
CAPABILITY = "RTO Regulation Capability"
TWO_WAY = {
    feeds.BILL: [{"rmccp": 20, "rmpcp": 2}],
    feeds.REG_PRICES: [{"area": "RTO", CCP: 20, PCP: 2}],
    feeds.RESERVES: [{"service": "REG", "reg_ccp": 20, "reg_pcp": 2}, {"service": "SR", "mcp": 9}],
    feeds.ANCILLARY: [
        {"ancillary_service": CAPABILITY, "value": 20},
        {"ancillary_service": "RTO Regulation Mileage", "value": 2},
        {"ancillary_service": "MAD Non-Synchronized Reserve", "value": 9},
    ],
}
# Ways in which PJM might say that up costs 6 and down 3, what the alert must list, and the operator's answer.
CHANGES = [
    (
        feeds.BILL,
        [{"rmccp": 6, "rmpcp": 1, "rd_mccp": 3, "regdnmw": 500}],
        "the column rd_mccp; the column regdnmw",
        {"rmccp_up": "rmccp", "rmccp_down": "rd_mccp", "rmpcp_up": "rmpcp", "harmless": ["regdnmw"]},
        {"rmpcp_up": 1},
    ),
    (
        feeds.BILL,
        [{"rmccp": 9, "ru": 6, "rd": 3}],
        "the column ru; the column rd",
        {"rmccp_up": ["other", "RU"], "rmccp_down": "RD"},
        {},
    ),
    (
        feeds.BILL,
        [{"product": "RegUp", "rmccp": 6, "rmpcp": 1}, {"product": "RegDn", "rmccp": 3, "rmpcp": 0.5}],
        "RegDn, RegUp under product",
        {"rmccp_up": "RegUp", "rmccp_down": "RegDn"},
        {"rmpcp_up": 1, "rmpcp_down": 0.5},
    ),
    (
        feeds.RESERVES,
        [{"service": "REG", "reg_ccp": 6}, {"service": "RD", "reg_ccp": 3}, {"service": "XR", "mcp": 7}],
        "RD, XR under service",
        {"rmccp_up": "REG", "rmccp_down": "RD", "harmless": "XR"},
        {},
    ),
    (
        feeds.REG_PRICES,
        [{"area": "RTO Raise", CCP: 6}, {"area": "RTO Lower", CCP: 3}],
        "RTO Lower, RTO Raise under area",
        {"rmccp_up": "RTO Raise", "rmccp_down": "RTO Lower"},
        {},
    ),
    (
        feeds.ANCILLARY,
        [
            {"ancillary_service": label, "value": value}
            for label, value in {
                "Raise": 6,
                "Lower": 3,
                "Lower M": 0.5,
                CAPABILITY: 9,
                "RTO Mileage Ratio": 1,
            }.items()
        ],
        "Lower, Lower M, Raise under ancillary_service",
        {"rmccp_up": "Raise", "rmccp_down": "Lower", "rmpcp_down": "Lower M"},
        {"rmpcp_down": 0.5, "mileage_ratio": 1},
    ),
]


def with_names(names):
    return load_settings(overrides={"pjm_regulation_names": names})


def by_hour(hours):
    return {
        hour: dict(zip(own["series"], own["value"], strict=True)) for hour, own in hours.groupby("hour_utc")
    }


@pytest.mark.parametrize(("feed", "changed", "seen", "names", "more"), CHANGES)
def test_new_names_stop_a_reply_and_a_download_until_they_are_set(
    store, tmp_path, feed, changed, seen, names, more
):
    timed = ((BEFORE, TWO_WAY[feed]), (HOUR, changed))
    rows = [{START: f"{hour:%Y-%m-%dT%H:%M:%S}"} | row for hour, own in timed for row in own]
    pd.DataFrame(rows).to_csv(path := tmp_path / "a.csv")
    for read in (lambda: read_reply(rows, feed, {}), lambda: import_files(store, [path])):
        with pytest.raises(InputError, match=f"does not know: {seen}\\. .* pjm_regulation_names = "):
            read()

    names = with_names(names).pjm_regulation_names
    import_files(store, [path], names=names)

    expected = {BEFORE: {"rmccp": 20, "rmpcp": 2}, HOUR: {"rmccp_up": 6, "rmccp_down": 3, **more}}
    assert by_hour(read_reply(rows, feed, names)) == by_hour(store.read(OBSERVATIONS)) == expected


@pytest.mark.parametrize("new", [{"product": "RegUp"}, {"regdnmw": 0}])
def test_one_unknown_cell_beside_the_old_prices_stops_a_reply(new):
    rows = [{START: "2024-12-15T14:00:00", "rmccp": 6, "rmpcp": 1} | new]
    with pytest.raises(InputError, match=next(iter(new))):
        read_reply(rows, feeds.BILL, {})
    assert list(read_reply(rows, feeds.BILL, {"harmless": list(new)})["value"]) == [6, 1]


def test_a_download_of_older_days_may_have_its_owners_columns(store, tmp_path):
    assert import_files(store, [export(tmp_path / "a.csv", [at("2018-05-01")], rmccp=6, rmpcp=1, note="ok")])


def test_a_download_with_only_the_operators_names_is_read_by_the_command(evagg, store, tmp_path):
    (tmp_path / "evagg.toml").write_text('pjm_regulation_names = {rmccp_up = "Raise", rmccp_down = "Lower"}')
    assert evagg("import", export(tmp_path / "a.csv", [HOUR], RAISE=6, LOWER=3)).returncode == 0
    assert by_hour(store.read(OBSERVATIONS)) == {HOUR: {"rmccp_up": 6, "rmccp_down": 3}}


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"rmccp_up": "a"}, "name both"),
        ({"rmccp_up": "a", "rmccp_down": "A"}, "only one of"),
        ({"rmccp_up": "a", "rmccp_down": " "}, "blank"),
        ({"up": "a"}, "its keys"),
    ],
)
def test_a_setting_that_would_misread_prices_is_refused(names, message):
    with pytest.raises(InputError, match=message):
        with_names(names)


def test_once_the_names_are_set_the_next_hours_refresh_catches_up_and_asks_no_more(store, pjm):
    def split(feed, items):
        for item in items if feed in ("reg_prices", "reg_zone_prelim_bill") else ():
            if item[START] >= "2026-12-15T05":
                item |= {"ru": 6, "rd": 3}

    def run(names, intraday_only):
        del pjm.requests[:]
        return refresh(store, with_names(names), ["PJM-RTO"], pjm.clock, intraday_only=intraday_only).failures

    fill(pjm, "2026-12-14", "2026-12-16")
    pjm.remove("ancillary_services", at("2026-12-14"), at("2026-12-17"))
    pjm.clock.set(at("2026-12-16 14:15"))
    pjm.on_rows, pjm.per_minute = split, None
    assert len(run({}, intraday_only=False)) == 2
    assert unread_feeds(store, pjm.now()) == ["reg_prices", "reg_zone_prelim_bill"]

    names = {"rmccp_up": "ru", "rmccp_down": "rd"}
    assert not run(names, intraday_only=True)

    assert unread_feeds(store, pjm.now()) == []
    assert list(held(store, "rmccp").index) == list(hours_of("2026-12-14", "2026-12-14"))
    assert list(held(store, "rmccp_down")["is_verified"]) == [True] * 24 + [False] * 15
    gaps = {each.series: each.gaps for each in coverage(store, [], at("2026-12-14"), at("2026-12-16 14:00"))}
    assert (gaps["rmccp_up"], gaps["rmccp_down"], "rmccp" in gaps) == ((), (), False)
    pjm.remove("reg_prices", at("2026-12-14"), at("2026-12-17"))
    run(names, intraday_only=False)
    assert "2026-12-15" not in str(
        [each.query for each in pjm.requests if each.feed == "reg_zone_prelim_bill"]
    )


def test_the_bill_implies_the_mileage_ratio_since_the_redesign(store, tmp_path):
    hours = [at("2025-09-30 23:00"), *hours_of("2025-10-01", "2025-10-01")[:3]]
    credits = {"total_pjm_rmccp_cr": 10_000, "total_pjm_rmpcp_cr": [1200, 1200, 1200, 0]}
    published = export(tmp_path / "a.csv", [hours[2]], ancillary_service="RTO Mileage Ratio", value=0.9)
    import_files(
        store, [published, export(tmp_path / "b.csv", hours, rmccp=20, rmpcp=[2, 2, 2, 0], **credits)]
    )
    # 500 MW were paid for capability, and 600 for performance.
    assert held(store, "mileage_ratio")["value"].to_dict() == {hours[1]: 1.2, hours[2]: 0.9}


def test_the_plain_layout_reaches_the_market_view(store, tmp_path):
    path = export(tmp_path / "a.csv", [HOUR], rmccp_up=6, rmccp_down=3.5, rmpcp_down=0.25)
    assert import_files(store, [path])[0].source == "regulation_split"
    sql = "SELECT rmccp_up_usd_mw, rmccp_down_usd_mw, rmpcp_up_usd_mw, rmpcp_down_usd_mw FROM market"
    assert query(sql, store.root).fillna(-1).to_numpy().tolist() == [[6, 3.5, -1, 0.25]]


def test_a_year_of_stand_in_prices_imports_as_it_is(shared, store):
    prices, lmps = import_files(store, sorted((shared / "data/split").iterdir()))
    assert (prices.hours, prices.incomplete_hours) == (lmps.hours, 0)
    assert lmps.nodes == ("STAND-IN",)
