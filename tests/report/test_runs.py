"""Runs side by side: what differs, what is stale, which rate is cheapest, and only some sites and days."""

from pathlib import Path

import pytest

from evagg_core.clock import DAY
from evagg_core.store.tables.results import DAYS
from tests.backtest.lots import correct_price, rate, swept, troubled_run
from tests.live import evening
from tests.report.browser import Report, chromium, figure
from tests.retail import lot
from tests.support import TUESDAY, backtest, fleet_file, load_market, made_up_market, site


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def show(browser, evagg):
    """The charts take seconds to load, and the tables do not need them."""

    def opened(*flags):
        done = evagg("report", *flags)
        assert done.returncode == 0, done.stderr
        report = Report(browser, Path("report.html").absolute(), java_script_enabled=False)
        assert not report.troubles
        return report

    return opened


def test_rates_are_named_and_ranked_by_their_bill(show, store):
    rates = [rate("a-dear", 20), rate("<b>cheap", 5)]
    swept(store, {"tariff": rates}, fleet=lot(), regulation=False)
    report = show("--run", "sweep-tariff=a-dear", "--run", "sweep-tariff=<b>cheap")
    differs = [row["Settings that differ"].split(" #")[0] for row in report.table("runs")]
    assert differs == ["tariff = a-dear", "tariff = <b>cheap"]
    assert [row["Run"] for row in report.table("gains")] == ["sweep-tariff=a-dear", "sweep-tariff=<b>cheap"]
    assert [[row[0].split(" #")[0], *row[2:]] for row in report.rows(".rates tbody tr")] == [
        ["<b>cheap", "160 kWh", "$116", "$366", "$250", "0 of 10", "0"],
        ["a-dear", "160 kWh", "$416", "$1,416", "$1,000", "0 of 10", "0"],
    ]


def test_a_losing_month_and_short_stays_are_flagged_for_the_days_chosen(show, store):
    troubled_run(store)
    report = show()
    assert [(row[1], row[-1]) for row in report.rows("#bills tr.lost")] == [("2018-05 (part)", "-$84")]
    assert report.table("gains")[0]["Short stays"] == "3 of 20 8.5 kWh in all, 4.0 at worst"
    assert "2018-05 (part) lost money" in report.flags
    assert "15.0% of stays ended short" in report.flags

    april = show("--to", "2018-04-30")
    assert [row["Month"] for row in april.table("bills")] == ["2018-04 (part)"]
    assert april.table("gains")[0]["Short stays"] == "1 of 10 1.5 kWh in all, 1.5 at worst"
    assert "10.0% of stays ended short" in april.flags
    assert not any(text in april.flags for text in ("lost money", "whole months", "Unfinished"))


def test_dates_that_cut_a_month_say_that_its_bill_is_whole(show, store):
    swept(store, {}, days=(TUESDAY, TUESDAY + DAY), fleet=lot(), tariff=rate("flat", 10), regulation=False)
    assert "are for whole months" in show("--from", TUESDAY + DAY).flags


def test_a_stale_run_is_marked_and_a_site_and_day_can_be_chosen(show, store):
    load_market(store, made_up_market()[-24 * 32 :])
    own = {"fleet": fleet_file(), "policy": "base", "rules": "paper"}
    sites = [site(name="o'north", fixed_reward_usd=5, **own), site(name="south", **own)]
    backtest(store, TUESDAY, TUESDAY + DAY, *sites, run="old")
    correct_price(store, TUESDAY)
    backtest(store, TUESDAY, TUESDAY, sites[1], run="new")
    report = show()
    assert report.flags.startswith("Stale: ")
    assert report.flags.splitlines()[0].endswith("(old)")
    assert report.texts("#totals th:has(.stale)") == report.texts("#runs th:has(.stale)") == ["old"]

    report = show("--site", "o'north", "--from", TUESDAY + DAY)
    (totals,), (day,) = report.table("totals"), store.read(DAYS, TUESDAY + DAY, site="o'north").itertuples()
    assert (totals["Run"], totals["Active days"], totals["Rewards"]) == ("old", "1 of 1", "$5")
    assert figure(totals["Profit"]) == pytest.approx(day.profit_usd, abs=0.501)
    assert totals["Short stays"] == "0 of 20"
    (days,) = report.texts("script[id^=days-]")  # one site's, for the picker
    assert ("2018-03-20" in days, "2018-03-21" in days) == (False, True)
    assert "Unfinished" not in report.flags


def test_an_older_releases_short_stays_are_not_shown_as_zero(show):
    evening.unpack()
    report = show("--run", "october")
    shown = {row["Short stays"] for name in ("totals", "gains") for row in report.table(name)}
    assert shown == {"not counted"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--site", "west"), "no site 'west'. Choose --site from: north, office, south."),
        (("--from", "2025-01-01"), "No run has a day within"),
        (("--run", "october", "--run", "live", "--to", "2024-10-22"), "The run 'live' has no day"),
        (("--from", "2024-10-23", "--to", "2024-10-22"), "Swap them"),
        (("--to", "October"), "not a date"),
    ],
)
def test_a_choice_with_nothing_to_show_is_refused(evagg, flags, message):
    evening.unpack()
    done = evagg("report", *flags)
    assert (done.returncode, message in done.stderr, Path("report.html").exists()) == (2, True, False)
