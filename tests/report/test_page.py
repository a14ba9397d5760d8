"""Expected figures come from the stored rows through pandas; the page gets its own through SQL."""

import re

import pandas as pd
import pytest

from evagg_core.clock import DAY, local_time, plan_time
from evagg_core.market.synthetic import write_downloads
from evagg_core.pjm.importing import import_files
from evagg_core.report import write_report
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS, FORECASTS, PLAN_CURVES, PLANS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from tests.report.browser import Report, chromium, figure
from tests.retail import regulating, saving
from tests.sql.stocked import FIRST, LAST, ODD_RUN, ODD_SITES, RUNS, WEDNESDAY, stocked_store
from tests.support import TUESDAY, backtest, fleet_file, load_market, made_up_market, run_hour, site

approx = pytest.approx
CENT, DOLLAR, TENTH = ({"abs": 0.501 * step} for step in (0.01, 1, 0.1))  # within the rounding shown


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def stocked(browser, tmp_path_factory):
    return stocked_store(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="module")
def _pages():
    return {}


@pytest.fixture
def show(browser, _pages, tmp_path):
    """Open a report, once for all tests. Whatever a test then does to it must raise no trouble."""

    def opened(store, *runs):
        if (key := (store.root, runs)) not in _pages:
            write_report(store, runs, path := tmp_path / f"{len(_pages)}.html")
            _pages[key] = Report(browser, path)
        return _pages[key]

    yield opened
    troubles = [trouble for report in _pages.values() for trouble in report.troubles]
    for report in _pages.values():
        report.troubles.clear()
    assert not troubles


@pytest.fixture
def report(show, stocked):
    return show(stocked)


@pytest.fixture(scope="module")
def doubtful(browser, tmp_path_factory):
    """A synthetic market with no signal or mileage: a live day, and a backtest that turns its day down."""
    folder = tmp_path_factory.mktemp("doubtful")
    store, fleet = Store(folder / "store"), fleet_file(name=folder / "fleet.csv")
    prices = write_downloads(made_up_market(TUESDAY - 21 * DAY, WEDNESDAY), folder)[:3]
    import_files(store, prices, is_synthetic=True)
    run_hour(store, live := site(policy="base", fleet=fleet), plan_time(TUESDAY), "day_ahead")
    for hour in (10.3, 23):
        run_hour(store, live, local_time(TUESDAY, hour))
    dear = site(policy="paper", rules="paper", fleet=fleet, fixed_reward_usd=100_000)
    backtest(store, TUESDAY, TUESDAY, dear, run="idle")
    return store


def by_hour(rows, column):
    hours = rows["hour_utc"].dt.tz_convert("America/New_York").dt.hour
    return rows[column].groupby(hours).mean().dropna().to_dict()


def test_the_watch_for_trouble_sees_it(browser, tmp_path):
    (path := tmp_path / "bad.html").write_text("<img src=gone.png><script>alert('hi'); missing()</script>")
    said = " ".join(Report(browser, path).troubles)
    assert all(word in said for word in ("gone.png", "hi", "missing is not defined"))


def test_the_questions_come_in_order_and_every_chart_has_labelled_axes(report):
    assert report.texts("h2") == ["Did we make money?", "Why?", "What happened on one day?"]
    report.pick(run="demo-adaptive", day=TUESDAY)
    charts = report.page.locator(".chart:visible").evaluate_all("charts => charts.map(chart => chart.id)")
    assert len(charts) == 15
    for name in charts:
        assert report.chart(name), name
        assert all(report.texts(f"#{name} .{axis}title")[0] for axis in "xy"), name
    assert report.page.evaluate("document.documentElement.scrollWidth") == 1280
    assert max(table.bounding_box()["width"] for table in report.page.locator("table").all()) <= 1000


def test_totals_equal_the_tables(report, stocked):
    rows, curves = {row["Run"]: row for row in report.table("totals")}, report.chart("cumulative")
    assert list(rows) == ["live", ODD_RUN, *sorted(RUNS)]
    for run, row in rows.items():
        days, hours = stocked.read(DAYS, run=run), stocked.read(SETTLEMENTS, run=run, is_what_if=False)
        hours = hours[hours["operating_day"].isin(days["operating_day"])]
        energy_usd, rewards_usd = hours["energy_credit_usd"].sum(), days["rewards_usd"].sum()
        regulation_usd = (hours["capability_credit_usd"] + hours["performance_credit_usd"]).sum()
        profit_usd = energy_usd + regulation_usd - rewards_usd
        assert row["Active days"] == f"{days['is_active'].sum()} of {len(days)}"
        shown = [figure(row[name]) for name in ("Energy credit", "Regulation credit", "Rewards", "Profit")]
        assert shown == approx([energy_usd, regulation_usd, rewards_usd, profit_usd], **DOLLAR)
        assert figure(row["Limited stays"]) == days["limited_stays"].sum()
        if run in RUNS:
            assert figure(row["Score"]) == approx(100 * hours["score"].mean(), **TENTH)
            share = profit_usd / days["hindsight_profit_usd"].sum()
            assert figure(row["Share of hindsight"]) == approx(100 * share, **TENTH)
            assert curves[run][str(LAST)] == approx(profit_usd, **CENT)


def test_the_papers_table_and_hourly_figures_leave_out_days_turned_down(report, stocked):
    days = stocked.read(DAYS, run="demo-paper")
    active, off = days[days["is_active"]], days[~days["is_active"]]
    assert 0 < len(active) < len(days)
    (case,) = (row for row in report.table("cases") if row["Run"] == "demo-paper")
    assert (case["Policy"], case["Node"], case["Days"]) == ("paper", "SYNTHETIC", str(len(active)))
    shown = [figure(case[name]) for name in ("Credit", "Drivers get", "Aggregator keeps")]
    assert shown == approx(active[["credit_usd", "rewards_usd", "profit_usd"]].mean().tolist(), **CENT)

    bids, hours = (stocked.read(table, run="demo-paper", is_what_if=False) for table in (BIDS, SETTLEMENTS))
    for name, rows, column in (
        ("regulation", bids, "regulation_mw"),
        ("energy", bids, "charge_mw"),
        ("missed", hours, "missed_regulation_mw"),
        ("score", hours.assign(score=100 * hours["score"]), "score"),
    ):
        assert report.chart(name)["demo-paper"] == approx(by_hour(rows, column), abs=1e-4), name

    (turned,) = (row for row in report.table("turned-down") if row["Run"] == "demo-paper")
    assert turned["Would have gained"] == f"{(off['what_if_profit_usd'] > 0).sum()} of {len(off)}"
    assert figure(turned["What-if profit in all"]) == approx(off["what_if_profit_usd"].sum(), **DOLLAR)
    crossed = report.page.locator(".year", has_text="demo-paper").locator("a.off")
    assert [cell.get_attribute("data-day") for cell in crossed.all()] == list(map(str, off["operating_day"]))


def test_forecast_quality_against_the_market_itself(report, stocked):
    lmp = made_up_market(last=LAST)["rt_lmp"]
    made = stocked.read(FORECASTS, run="demo-adaptive", series="rt_lmp", stage="plan", is_what_if=False)
    lead = (made["hour_utc"] - made["made_at"]) // pd.Timedelta(hours=1)
    actual = lmp[made["hour_utc"]].to_numpy()
    # The paper's 16:00 plan knows the day before up to that hour; later hours go back two days.
    naive = lmp[made["hour_utc"] - pd.to_timedelta(1 + (lead > 24), "D")].to_numpy()
    error, naive_error = made["value"] - actual, pd.Series(naive - actual)
    (row,) = (cells for cells in report.rows("[data-series=rt_lmp]") if cells[1] == "demo-adaptive")
    expected = [error.abs().mean(), naive_error.abs().mean(), (error**2).mean() ** 0.5]
    expected += [(naive_error**2).mean() ** 0.5, error.mean()]
    assert list(map(figure, row[2:7])) == approx(expected, **CENT)

    report.pick(series="Energy price")
    for measure, chart, name, values in (
        ("MAE", "lead-error", "demo-adaptive", error.abs().groupby(lead).mean()),
        ("MAE", "lead-error", "demo-adaptive, naive", naive_error.abs().groupby(lead).mean()),
        ("RMSE", "lead-error", "demo-adaptive", (error**2).groupby(lead).mean() ** 0.5),
        ("RMSE", "lead-bias", "demo-adaptive", error.groupby(lead).mean()),
    ):
        report.pick(measure=measure)
        drawn = report.chart(chart)[name]
        assert [drawn[hours] for hours in range(15, 28)] == approx(values.tolist())


def test_coverage_of_the_range(report, stocked):
    plans, days = (stocked.read(table, run="demo-adaptive") for table in (PLANS, DAYS))
    outcome_usd = days["profit_usd"].where(days["is_active"], days["what_if_profit_usd"])
    below, above = outcome_usd < plans["profit_low_usd"], outcome_usd > plans["profit_high_usd"]
    rows = {row["Run"]: row for row in report.table("coverage")}
    shown = [figure(rows["demo-adaptive"][name]) for name in ("Below the 80% range", "Within it", "Above it")]
    assert shown == [20 * below.sum(), 20 * (5 - below.sum() - above.sum()), 20 * above.sum()]
    assert rows["demo-paper"]["Within it"] == "\N{EN DASH}"
    assert "demo-hindsight" not in rows
    report.pick(run="demo-adaptive", day=FIRST)
    low_usd, high_usd, chance = plans[["profit_low_usd", "profit_high_usd", "loss_probability"]].iloc[0]
    assert list(map(figure, report.facts["80% range"].split(" to "))) == approx([low_usd, high_usd], **DOLLAR)
    assert figure(report.facts["Chance of a loss"]) == approx(100 * chance, abs=0.501)


def test_a_picked_day_shows_its_own_rows(report, stocked):
    for day in stocked.read(DAYS, run="demo-paper").itertuples():
        report.pick(run="demo-paper", day=day.operating_day)
        own = {"run": "demo-paper", "operating_day": day.operating_day}
        label, usd = (
            ("Profit", day.profit_usd) if day.is_active else ("What-if profit", day.what_if_profit_usd)
        )
        assert report.facts["Decision"] == ("Active" if day.is_active else "Turned down")
        assert figure(report.facts[label]) == approx(usd, abs=0.51)
        assert ("what-if" in report.texts("#day-notes")[0]) != day.is_active

        hours, bids = stocked.read(SETTLEMENTS, **own), stocked.read(BIDS, **own)
        hours["pay"] = hours["rmccp_usd_mw"] + hours["mileage_ratio"] * hours["rmpcp_usd_mw"]
        made = stocked.read(FORECASTS, series="rt_lmp", **own)
        prices = report.chart("day-lmp")
        assert prices["Actual"] == approx(by_hour(hours, "rt_lmp_usd_mwh"), **CENT)
        assert prices["At the plan"] == approx(by_hour(made[made["stage"] == "plan"], "value"), **CENT)
        assert prices["At the bid"] == approx(
            by_hour(made.drop_duplicates("hour_utc", keep="last"), "value"), **CENT
        )
        assert report.chart("day-pay")["Actual"] == approx(by_hour(hours, "pay"), **CENT)
        assert report.chart("day-bids")["Regulation"] == approx(by_hour(bids, "regulation_mw"), abs=1e-4)
        ending = {hour + 1: mwh for hour, mwh in by_hour(hours, "stored_mwh").items()}
        assert report.chart("day-stored")["Stored"] == approx(ending, abs=1e-4)
        curve = stocked.read(PLAN_CURVES, **own)["expected_profit_usd"].tolist()
        assert list(report.chart("day-curve")["Incentives solved"].values()) == approx(curve, **CENT)


def test_the_calendar_and_the_buttons_move_the_day(report):
    page = report.page
    page.locator(".year", has_text="demo-base").locator(f"[data-day='{TUESDAY}']").click()
    assert [page.input_value(picker) for picker in ("#run", "#day")] == ["demo-base", str(TUESDAY)]
    tuesday = report.chart("day-lmp")
    page.click("#earlier")
    assert page.input_value("#day") == str(FIRST)
    assert page.is_disabled("#earlier")
    assert report.chart("day-lmp") != tuesday
    page.click("#later")
    assert report.chart("day-lmp") == tuesday


@pytest.mark.parametrize(("legend", "chart"), [("hour-runs", "score"), ("lead-runs", "lead-bias")])
def test_runs_can_be_hidden_and_shown_again(report, legend, chart):
    everything, boxes = report.chart(chart), report.page.locator(f"#{legend} input").all()
    report.page.locator(f"#{legend}").get_by_label("demo-base").uncheck()
    assert set(everything) - set(report.chart(chart)) == {"demo-base"}
    for is_ticked, drawn in ((False, {}), (True, everything)):
        for box in boxes:
            box.set_checked(is_ticked)
        assert report.chart(chart) == drawn


def test_names_stay_text(report):
    assert {(row["Run"], row["Site"]) for row in report.table("sites")} >= {(ODD_RUN, s) for s in ODD_SITES}
    assert ODD_RUN in report.page.title()
    assert ODD_RUN in report.texts("#money-runs label")
    report.pick(run=ODD_RUN, site=ODD_SITES[1])
    assert sorted(report.texts("#site option")) == sorted(ODD_SITES)
    assert report.facts["Rewards"] == "$5"
    report.page.hover("#regulation .nsewdrag", force=True)
    report.page.wait_for_selector("#regulation .hoverlayer .legendtext")
    assert any(text.startswith(ODD_RUN) for text in report.texts("#regulation .hoverlayer .legendtext"))
    assert report.page.locator("img, b").count() == 0


def test_each_fleets_arrivals_can_be_picked(report):
    """The odd run's cars come at 7, 8 and 9 and leave at 15, 17 and 17."""
    (name,) = (text for text in report.texts("#fleet option") if ODD_RUN in text)
    report.pick(fleet=name)
    assert report.chart("arrivals") == {"At any incentive": {7: 1, 8: 1, 9: 1}}
    assert report.chart("departures") == {"At any incentive": {15: 1, 16: 0, 17: 2}}


def test_a_live_run_counts_only_days_that_are_over(show, stocked):
    report = show(stocked, "live")
    assert report.table("totals")[0]["Active days"] == "1 of 1"
    assert "Shadow mode" in report.flags
    assert "in no total: 1." in report.flags
    assert report.page.input_value("#day") == str(TUESDAY)
    assert "Hours not bid in full" in report.texts("#day-notes")[0]
    report.page.click("#calendar a.open")
    assert (report.page.input_value("#day"), report.facts["Settlement"]) == (str(WEDNESDAY), "not over")


def test_synthetic_assumed_and_provisional_inputs_are_flagged_at_the_top(show, doubtful):
    report = show(doubtful)
    flags = report.flags.splitlines()
    assert flags[0] == "The market is synthetic: these figures show the method, not PJM."
    assert "Active days that follow a stand-in signal, as the store has none: 1. (live)" in flags
    assert "Active days paid on a stand-in mileage ratio: 1. (live)" in flags
    assert "Days whose settlement is still provisional: 1. (live)" in flags
    assert "Plans made on an assumed signal or mileage: 1." in flags
    tops = [report.page.locator(part).bounding_box()["y"] for part in ("#flags", "#totals")]
    assert tops[0] < tops[1]
    report.pick(run="live")
    assert report.facts["Settlement"] == "provisional"
    assert "The signal is a stand-in." in report.texts("#day-notes")[0]


def test_runs_on_verified_inputs_carry_no_such_flag(report):
    """The stocked market is not imported as synthetic, and only its live days wait for PJM's mileage."""
    doubts = [flag for flag in report.flags.lower().splitlines() if re.search("stand-in|provisional", flag)]
    assert doubts
    assert all(flag.endswith("(live)") for flag in doubts)
    assert "synthetic" not in report.flags


def test_a_run_with_no_active_day(show, doubtful):
    report = show(doubtful, "idle")
    (totals,) = report.table("totals")
    assert (totals["Active days"], totals["Profit"], totals["Score"]) == ("0 of 1", "$0", "\N{EN DASH}")
    assert "No day was activated" in report.flags
    assert report.facts["Decision"] == "Turned down"
    assert report.texts("#day-bids .annotation-text") == ["Nothing was bid."]
    assert not any(word in report.page.inner_text("body").split() for word in ("None", "nan", "NaN", "null"))


def test_a_tariff_sites_report_leads_with_its_bills(show, store):
    saving(run=ODD_RUN)
    report = show(store)
    assert report.texts("h2") == ["What does the lot gain?"]
    # Ten cars take 16 kWh each over eight hours, at $0.10 a kWh and $10 a kW.
    (bill,), (gain,) = report.table("bills"), report.table("gains")
    assert list(bill.values())[1:] == ["2018-03 (part)", "160 kWh", "70 kW", "20 kW", "$716", "$216", "$500"]
    assert [gain[name] for name in ("Demand charges saved", "Energy charges saved", "Gain")] == [
        "$500",
        "$0",
        "$500",
    ]
    peaks_kw = {name: max(load.values()) for name, load in report.chart("peak-day").items()}
    assert peaks_kw == approx({"Plain charging": 70, "With evagg": 20}, abs=0.02)


def test_a_regulating_tariff_site_shows_both_its_gain_and_its_offers(show, store):
    load_market(store, made_up_market())
    totals = backtest(store, TUESDAY + 3 * DAY, TUESDAY + 4 * DAY, regulating(ODD_SITES[1], 40))
    report = show(store)
    assert report.texts("h2")[:2] == ["What does the lot gain?", "Did we make money?"]
    (gain,) = report.table("gains")
    assert gain["Site"] == ODD_SITES[1]
    assert figure(gain["Regulation credit"]) == approx(totals["regulation_credit_usd"], **DOLLAR)
    assert figure(gain["Gain"]) == approx(totals["value_usd"], **DOLLAR)
    assert totals["regulation_credit_usd"] > 0
    assert report.page.locator("a.day").count() == 1  # Friday, and no Saturday
