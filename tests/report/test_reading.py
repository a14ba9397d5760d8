"""The report as people read it: on a phone, in the dark, by keyboard, narrowed, and with unlike runs."""

from contextlib import chdir
from datetime import date
from functools import cache
from itertools import pairwise
from pathlib import Path

import pytest

from evagg_core import fleet_from_log, run_backtest, write_report
from evagg_core.clock import local_time
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.results import DAYS
from tests.backtest.lots import rate
from tests.backtest.test_pjm_prices import HOT, summer
from tests.report.browser import Report, chromium, figure
from tests.retail import lot, regulating
from tests.support import NODE, backtest, fleet_file, load_market, made_up_market, site

CLOSED = date(2018, 7, 5)
INCENTIVES_USD = [0, 5, 25, 50, 100, 200, 400, 800, 1200]
LOG = """arrival,departure,energy_kwh
2018-06-27 06:00,2018-06-27 16:00,8
2018-06-28 08:00,2018-06-28 16:00,16
2018-06-29 09:00,2018-06-30 10:00,16
"""
LIGHT, DARK = "white", "rgb(20, 24, 29)"

# Each piece of visible text: its size on the screen, and its contrast with the nearest background.
TEXTS = """() => {
  const light = (colour) => colour.match(/[\\d.]+/g).slice(0, 3).map((part) => (part / 255) ** 2.2)
    .reduce((sum, part, at) => sum + part * [0.2126, 0.7152, 0.0722][at], 0.05);
  const behind = (each) => {
    const colour = getComputedStyle(each).backgroundColor;
    return colour === "rgba(0, 0, 0, 0)" ? behind(each.parentElement) : colour;
  };
  const hasText = (each) => [...each.childNodes].some((node) => node.nodeType === 3 && node.data.trim());
  return [...document.querySelectorAll("body :not(:disabled, #js-plotly-tester *)")]
    .filter((each) => hasText(each) && each.getBoundingClientRect().width)
    .map((each) => {
      const { fontSize, fill, color } = getComputedStyle(each);
      const ratio = light(each instanceof SVGElement ? fill : color) / light(behind(each));
      return { px: parseFloat(fontSize) * visualViewport.scale, contrast: Math.max(ratio, 1 / ratio) };
    });
}"""


@pytest.fixture(scope="module")
def stocked(tmp_path_factory):
    """`three` runs from Tuesday to Saturday, over a holiday and a day on which `west` is closed."""
    with chdir(folder := tmp_path_factory.mktemp("reading")):
        store = Store(folder / "parquet_store")
        load_market(store, made_up_market(date(2018, 6, 5), date(2018, 7, 9)))
        market = {"policy": "base", "rules": "paper", "fleet": fleet_file(name="two-way.csv")}
        sites = (
            site(name="east", wear_usd_mwh=50, **market),
            site(name="west", closed_days=[CLOSED], **market),
        )
        shop = regulating("shop", 2, fixed_reward_usd=1000)
        backtest(store, date(2018, 7, 3), date(2018, 7, 7), *sites, shop, run="three")
        run_backtest("2018-07-09", "2018-07-09", sweep={"incentive_usd": INCENTIVES_USD}, node=NODE, **market)
        Path("log.csv").write_text(LOG)
        logged = {"fleet": fleet_from_log("log.csv"), "driver_input": "exact", "policy": "paper"}
        run_backtest("2018-06-27", "2018-06-30", run="log", node=NODE, tariff=rate("Flat", 10), **logged)
        plain = {"fleet": lot(), "regulation": False}
        for run, first, tariff in (
            ("long", "2018-03-19", rate("Middling", 10)),
            ("dear", "2018-03-20", rate("Dear", 20)),
            ("wires", "2018-03-20", rate("Wires", 5, servicetype="Delivery")),
        ):
            run_backtest(first, "2018-03-20", run=run, tariff=tariff, bill_start_day=25, **plain)
        summer(store)
        late = plain | {"fleet": lot(arrive=15, leave=20, name="late.csv"), "tariff": rate("Flat", 10)}
        run_backtest(HOT, HOT, run="tag", capacity_usd_kw_year=100, **late)
    return store


@pytest.fixture(scope="module")
def show(stocked):
    """Each report is written once, and opened once on each kind of screen."""
    screens = {
        "desk": {},
        "phone": {"viewport": {"width": 390, "height": 800}, "is_mobile": True, "color_scheme": "dark"},
        "tables": {"java_script_enabled": False},  # the charts take seconds to load
    }
    reports = []

    @cache
    def written(*runs, **days):
        return write_report(
            stocked.root.parent / f"{len(reports)}.html", runs=runs, store=stocked.root, **days
        )

    @cache
    def opened(*runs, screen="desk", **days):
        reports.append(Report(browser, written(*runs, **days), **screens[screen]))
        return reports[-1]

    with chromium() as browser:
        yield opened
    assert not [trouble for report in reports for trouble in report.troubles]


@pytest.fixture
def three(show):
    return show("three")


@pytest.fixture
def phone(show):
    return show("three", screen="phone")


@pytest.fixture
def rates(show):
    return show("long", "dear", "wires", screen="tables", first_day="2018-03-20")


def test_a_phone_gets_one_readable_column_in_which_only_tables_scroll(phone):
    page = phone.page
    assert min(text["px"] for text in page.evaluate(TEXTS)) >= 12
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    too_wide = "all => all.filter(each => each.clientWidth && each.scrollWidth > each.clientWidth + 1)"
    assert set(
        page.locator("body :not(svg *, .week, .week *)").evaluate_all(f"{too_wide}.map(e => e.tagName)")
    ) == {"TABLE"}
    boxes = [chart.bounding_box() for chart in page.locator(".chart:visible").all()]
    assert {(box["x"], box["width"]) for box in boxes} == {(12, 366)}
    profit = page.locator("#totals td.key").bounding_box()
    assert profit["x"] + profit["width"] <= 390


def test_the_dark_theme_is_legible_and_print_and_daylight_are_light(phone):
    def look():
        chart = page.locator("#regulation .main-svg").first
        return chart.evaluate("svg => svg.style.backgroundColor"), chart.bounding_box()["width"]

    page = phone.page
    assert page.evaluate("getComputedStyle(document.documentElement).colorScheme") == "light dark"
    assert look() == (DARK, 366)
    assert min(text["contrast"] for text in page.evaluate(TEXTS)) >= 4.5
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert look() == (LIGHT, 488)
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert look() == (DARK, 366)
    page.emulate_media(color_scheme="light")
    page.wait_for_selector(f"#regulation .main-svg[style*='{LIGHT}']")
    assert min(text["contrast"] for text in page.evaluate(TEXTS)) >= 4.5


def test_after_back_the_pickers_still_name_the_day_that_is_shown(three, stocked):
    three.pick(site="west", day="2018-07-03", measure="MAE")
    facts = three.facts
    three.page.goto("about:blank")
    three.page.go_back()
    assert [three.page.input_value(picker) for picker in ("#site", "#day")] == ["west", "2018-07-03"]
    assert three.facts == facts
    profit_usd = stocked.read(DAYS, run="three", site="west")["profit_usd"].iloc[0]
    assert figure(facts["Profit"]) == pytest.approx(profit_usd, abs=0.51)
    assert three.texts("#lead-error .ytitle")[0].startswith(three.page.input_value("#measure"))


def test_a_cell_shows_what_a_click_opens_and_a_closed_day_says_so(three):
    cell = three.page.locator(f"[data-day='{CLOSED}']")
    three.pick(site="west", day="2018-07-06")
    assert cell.get_attribute("title") == f"{CLOSED}: closed"
    cell.click()
    assert (three.page.input_value("#day"), three.facts) == (str(CLOSED), {"Decision": "Closed"})
    assert three.page.locator("#one-day .chart:visible").count() == 0
    three.pick(**{"calendar-site": "east"})
    assert (three.page.input_value("#site"), three.page.input_value("#day")) == ("east", str(CLOSED))
    assert cell.get_attribute("title") == f"{CLOSED}: {three.facts['Profit']}"


def test_the_mean_active_day_leaves_out_a_tariff_sites_inactive_days(three, stocked):
    bids = stocked.read(BIDS, run="three", site=["east", "west"])
    noon_mw = bids["regulation_mw"][bids["hour_utc"].dt.hour == local_time(CLOSED, 12).hour]
    assert (len(noon_mw), noon_mw.min() > 0) == (5, True)
    assert three.chart("regulation")["three"][12] == pytest.approx(noon_mw.mean(), abs=1e-4)


def test_a_weekend_or_holiday_is_not_turned_down(three):
    assert three.table("turned-down")[0]["Days"] == "3"
    decisions = []
    for day in ("2018-07-04", "2018-07-06", "2018-07-07"):
        three.pick(site="shop", day=day)
        decisions.append(three.facts["Decision"])
    assert decisions == ["Closed", "Turned down", "Closed"]


def test_two_days_of_a_log_have_one_gain_and_their_own_arrivals(show, stocked):
    report = show("log", first_day="2018-06-28", last_day="2018-06-29")
    (gain,), (totals,), (bill,) = (report.table(name) for name in ("gains", "totals", "bills"))
    value_usd = stocked.read(DAYS, date(2018, 6, 28), date(2018, 6, 30), run="log")["value_usd"].sum()
    assert figure(gain["Gain"]) == pytest.approx(value_usd, abs=0.51)
    assert gain["Gain"] == gain["Bill saved on these days"] == totals["Over plain charging"] != bill["Saved"]
    assert "not narrowed" in report.texts("#gain h3 + .note")[0]
    assert report.chart("arrivals") == {"At any incentive": {8: 0.5, 9: 0.5}}
    assert report.chart("departures") == {"At any incentive": {16: 0.5}}  # the other car stays the night


def test_only_bills_of_like_periods_are_ranked(rates):
    assert [row[1] for row in rates.rows(".rates tbody tr")] == ["wires", "dear"]


def test_a_rate_for_delivery_alone_is_marked_in_its_row(rates):
    assert [row[0].endswith(" delivery only") for row in rates.rows(".rates tbody tr")] == [True, False]


def test_the_columns_add_up_with_wear(three):
    (case,) = three.table("cases")
    three.pick(site="east", day=CLOSED)
    for row, names, rounding_usd in (
        (case, ("Credit", "Drivers get", "Wear", "Aggregator keeps"), 0.02),
        (three.facts, ("Credit", "Rewards", "Wear", "Profit"), 2),
    ):
        credit_usd, rewards_usd, wear_usd, profit_usd = (figure(row[name]) for name in names)
        assert wear_usd > 2 * rounding_usd
        assert credit_usd - rewards_usd - wear_usd == pytest.approx(profit_usd, abs=rounding_usd)


def test_the_columns_add_up_with_a_capacity_tag(show):
    """The peak falls from 70 kW to 40, at $10. And 70 kW leave one of the five hours, at $100 a year."""
    (gain,) = show("tag", screen="tables").table("gains")
    names = ("Demand charges saved", "Energy charges saved", "Capacity tag saved", "Gain")
    assert [figure(gain[name]) for name in names] == pytest.approx([300, 0, 1400, 1700], abs=1)


def test_a_lone_rate_is_named_and_a_part_month_is_marked(show):
    report = show("tag", screen="tables")
    assert report.table("gains")[0]["Rate"].startswith("Flat #")
    assert report.table("bills")[0]["Month"] == "2019-09 (part)"


def test_a_tariff_sites_day_has_all_its_hours(three):
    for name, hours in (("shop", range(24)), ("east", range(7, 20))):
        three.pick(site=name, day=CLOSED)
        assert list(three.chart("day-bids")["Buy"]) == list(three.chart("day-lmp")["Actual"]) == list(hours)


@pytest.mark.parametrize("screen", ["three", "phone"])
def test_the_labels_of_24_hours_stand_apart(request, screen):
    report = request.getfixturevalue(screen)
    report.pick(site="shop", day=CLOSED)
    assert {*report.texts("#day-lmp .xtick text")} <= {*map(str, range(24))}
    boxes = [tick.bounding_box() for tick in report.page.locator("#day-lmp .xtick text").all()]
    assert len(boxes) >= 4
    assert min(right["x"] - left["x"] - left["width"] for left, right in pairwise(boxes)) >= 6


def test_a_sweep_is_in_order_of_its_values_with_its_best_marked(show, stocked):
    report = show(first_day="2018-07-09", last_day="2018-07-09")
    names = [f"incentive_usd={usd}" for usd in INCENTIVES_USD]
    assert report.texts("#totals tbody th") == report.texts("#money-runs label") == names
    days = stocked.read(DAYS, date(2018, 7, 9), date(2018, 7, 10))
    best = days.loc[days["profit_usd"].idxmax(), "run"]
    assert report.texts("#runs th:has(.best)") == [best]
    drawn = report.page.evaluate("document.getElementById('cumulative').data.map(each => each.line.color)")
    keyed = "all => all.map(each => getComputedStyle(each).backgroundColor)"
    assert len(set(drawn)) == len(set(report.page.locator("#money-runs .swatch").evaluate_all(keyed))) == 9


def test_the_calendar_is_one_tab_stop_and_then_arrows(three):
    def focus_after(*keys):
        for key in keys:
            three.page.keyboard.press(key)
        return three.page.evaluate("document.activeElement.dataset.day ?? document.activeElement.id")

    three.pick(site="east", day="2018-07-03")
    three.page.focus("#calendar-site")
    assert focus_after("Tab") == "2018-07-03"
    assert focus_after("Tab") == "series"
    assert focus_after("Shift+Tab", "ArrowDown", "ArrowDown", "ArrowDown", "ArrowUp") == str(CLOSED)
    assert focus_after("Tab", "Shift+Tab") == str(CLOSED)
    focus_after("Enter")
    assert three.page.input_value("#day") == str(CLOSED)
