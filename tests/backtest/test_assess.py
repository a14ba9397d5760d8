"""`evagg assess`, from a raw log to the owner's answers."""

import json
from datetime import date
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from evagg_core import run_backtest
from evagg_core.assess.answers import answers
from evagg_core.assess.least_limit import least_limit
from evagg_core.clock import working_days
from evagg_core.settings import SiteSettings
from evagg_core.stays.growth import grown
from evagg_core.stays.logs import fleet_by_flags
from tests.backtest.lots import rate
from tests.support import TUESDAY

EXACT = ("--set", "driver_input=exact")


def log(first=TUESDAY, last=TUESDAY, leave="16:00", **columns):
    """On each working day, ten drivers take 16 kWh each from 08:00."""
    sessions = [
        {"Start": f"{day} 08:00", "End": f"{day} {leave}", "kWh": 16, "Card": f"card {n}", **columns}
        for day in working_days(first, last)
        for n in range(10)
    ]
    pd.DataFrame(sessions).to_csv("sessions.csv", index=False)
    return Path("sessions.csv")


def assessed(evagg, *flags):
    done = evagg("assess", *flags, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_log_and_two_rates_give_the_answers_and_touch_nothing_else(evagg, monkeypatch):
    Path("evagg.toml").write_text("this is not TOML")
    monkeypatch.setenv("EVAGG_IMPORT_LIMIT_KW", "5")
    flags = log(), "--tariff", rate("dear", 20), "--tariff", rate("<b>cheap", 10), *EXACT
    before = set(Path().rglob("*"))
    found = assessed(evagg, *flags)
    assert set(Path().rglob("*")) - before == {Path("assessment.html")}
    assert [(own["tariff"], own["plain_bill_usd"]) for own in found["rates"]] == [
        ("<b>cheap", 716),
        ("dear", 1416),
    ]
    assert (found["stays"], found["short_stays"]) == (10, 0)
    # The peak falls from 70 kW to little over 20. At 2.8 and 11.2 kW a car, it would have been 28 and 112.
    assert 450 < (saving_usd := found["saving_usd"]) <= 500
    assert found["saving_range_usd"] == pytest.approx([saving_usd - 420, saving_usd + 420])
    assert [(month["month"], month["is_part"]) for month in found["months"]] == [("2018-03", True)]
    # Each car must get 15 of its 16 kWh in eight hours.
    assert 0.9 * found["least_limit_kw"] < 18.75 <= found["least_limit_kw"]
    assert 18.75 <= found["sharing_limit_kw"] <= 20
    assert found["plain_limit_kw"] == 70
    page = Path("assessment.html").read_text()
    assert f"On &lt;b&gt;cheap, you would save ${saving_usd:.0f} in these days: the bill for 160 kWh" in page
    assert f"${saving_usd - 420:.0f} to ${saving_usd + 420:.0f} saved at other powers" in page
    assert "card 1" not in page

    months = [
        found["months"][0] | {"is_part": is_part, "saving_usd": usd}
        for is_part, usd in ((True, 9000), (False, 300), (False, 500))
    ]
    said = " ".join(
        answers(found | {"months": months, "rates": [found | {"months": months}]})["What would I save?"]
    )
    assert "save $400 a month" in said
    assert "the mean of 2 whole months, which saved from $300 to $500" in said


@pytest.mark.slow
def test_twice_the_drivers_are_answered_for_in_words_and_a_logged_power_needs_no_range(evagg):
    flags = (
        "--tariff",
        rate("flat", 10),
        "--growth",
        2,
        "--power-column",
        "Rating",
        "--output",
        "out/two.html",
    )
    done = evagg("assess", log(Rating=8), *flags, *EXACT)
    said = " ".join(done.stdout.split())
    assert "with evagg, and $1,632 without" in said  # 160 kW, and 320 kWh
    assert "Short stays: 0 of 20. Limited stays: 0." in said
    assert "without evagg, 160.0 kW" in said
    assert "power had to be assumed" not in said
    assert "Backtest on flat: 1 days" in done.stderr
    assert Path("out/two.html").exists()


def test_the_circuit_that_limits_the_lot_is_named(evagg):
    sessions = pd.read_csv(log()).assign(Station=[f"{row}{n}" for row in "AB" for n in range(5)])
    sessions.to_csv("sessions.csv", index=False)
    # Five cars need 10 kW between them.
    panels = '[{name="north",limit_kw=12,chargers=["A*"]},{name="south",limit_kw=6,chargers=["B*"]}]'
    found = assessed(
        evagg, "sessions.csv", "--tariff", rate("flat", 10), "--set", f"circuits={panels}", *EXACT
    )
    assert [(own["name"], own["limited_stays"]) for own in found["circuits"]] == [("south", 5), ("north", 0)]
    assert (found["limiting_circuit"], found["limited_stays"]) == ("south", 5)
    assert (found["least_limit_kw"], found["plain_limit_kw"]) == (None, 70)
    assert "The lot is limited by south." in Path("assessment.html").read_text()


def test_a_backtest_gives_the_saving_as_a_range_where_the_power_was_assumed(evagg):
    evagg("fleet", log(), "--output", "lot.csv")
    flags = "--fleet", "lot.csv", "--tariff", rate("flat", 10), "--set", "regulation=false", *EXACT
    printed = evagg("backtest", "--from", TUESDAY, "--to", TUESDAY, *flags).stdout
    saving_usd = int(printed.splitlines()[-1].split("$")[3])
    said = f"${saving_usd - 420} to ${saving_usd + 420}"
    assert f"For cars of 2.8 to 11.2 kW, the saving of ${saving_usd} in all would be about {said}." in printed
    assert said in printed.splitlines()[-1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--output", "sessions.csv"), "was left as it is"),
        (("--output", "."), "is a folder"),
        (("--set", "hourly_supply=rt_lmp"), "need PJM's data"),
        (("--set", "seed=1", "--set", "seed=2"), "one value of a setting"),
        (("--tariff", "missing.json"), "missing.json"),
        (("--from", "2018-03-21"), "The log is from 2018-03-20 to 2018-03-20"),
        (("--growth", "nan"), "--growth"),
    ],
)
def test_bad_input_is_refused_before_any_backtest(evagg, flags, message):
    done = evagg("assess", log(), "--tariff", rate("flat", 10), *flags)
    assert (done.returncode, message in done.stderr, "Backtest" in done.stderr) == (2, True, False)


@pytest.mark.parametrize("growth", [0.5, 2, 2.5])
def test_drawn_drivers_keep_their_weekdays_and_hours_in_other_weeks(growth):
    sessions = pd.read_csv(log(date(2018, 3, 1), date(2018, 4, 30)))
    sessions.assign(kWh=9 - sessions.index / 100).to_csv("sessions.csv", index=False)  # to tell them apart
    fleet = fleet_by_flags(Path("sessions.csv"), {}, SiteSettings())[0]
    more = grown(fleet, growth, seed=0)
    rows = more.rows.assign(weekday=[day.weekday() for day in more.rows["day"]])
    assert (rows["driver_id"].nunique(), rows["vehicle_id"].nunique()) == (
        10 * growth,
        len(sessions) * growth,
    )
    assert (more.span, more.is_recorded) == (fleet.span, True)
    assert set(rows.groupby("day").size()) == {10 * growth}
    same = rows[rows["day"] < date(2018, 4, 26)].groupby("arrival_soc_pct")
    assert (same["weekday"].nunique() == 1).all()
    assert (same["day"].nunique() > 1).all() == (growth > 1)


def test_stays_with_no_card_are_drawn_singly():
    fleet = fleet_by_flags(log(Card=""), {}, SiteSettings())[0]
    rows = grown(fleet, 1.5, seed=0).rows
    assert (len(rows), rows["driver_id"].notna().any()) == (15, False)


@pytest.mark.parametrize(
    ("short", "needed_kw", "tried"),
    [
        (0, 95, [100, 90]),
        (0, 85, [100, 90, 81]),
        (0, 105, [100, 111.11]),
        (0, 999, [100, 111.11, 123.46]),
        (11, 105, [100]),
    ],
)
def test_the_search_moves_a_rung_at_a_time_until_a_backtest_confirms_it(short, needed_kw, tried):
    asked = []

    def backtest(limit_kw):
        asked.append(limit_kw)
        return {"short_stays": 6, "limited_stays": 4 if limit_kw >= needed_kw else 5}

    trials = SimpleNamespace(plain_peak_kw=120, least_kw=lambda stays: 100, limited_stays=lambda **_: 0)
    found = least_limit(trials, {"stays": 1000, "short_stays": short}, 0.99, backtest)
    assert asked == tried
    assert (found and found[0]) == min((kw for kw in tried if kw >= needed_kw), default=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lot", "first", "last"),
    [("asensio", "2015-08-01", "2015-09-30"), ("trondheim", "2019-11-01", "2020-01-31")],
)
def test_a_real_lot_keeps_its_service_level_at_the_least_limit_and_not_under_it(
    evagg, shared, lot, first, last
):
    sessions, tariff = (
        shared / f"data/fleet/sessions-{lot}.csv.gz",
        shared / "data/tariffs/dominion-gs2t.json",
    )
    least_kw = assessed(evagg, sessions, "--tariff", tariff, "--from", first, "--to", last)["least_limit_kw"]
    evagg("fleet", sessions, "--output", "lot.csv")
    for share, is_kept in ((1, True), (0.9, False)):
        own = run_backtest(
            first, last, fleet="lot.csv", tariff=tariff, regulation=False, import_limit_kw=share * least_kw
        )
        assert (own["short_stays"] + own["limited_stays"] <= 0.01 * own["stays"]) == is_kept
