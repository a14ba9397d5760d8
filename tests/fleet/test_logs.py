"""From a charging log to a fleet file, and on to a backtest."""

import gzip
import json
from datetime import date, datetime, timedelta
from pathlib import Path

import pandas as pd
import pytest
import xlsxwriter

from evagg_core.pjm.importing import import_files
from evagg_core.settings import SiteSettings
from evagg_core.stays.history import History, logged_stays
from evagg_core.store.tables.results import DAYS, DEPARTURES
from tests.fleet.made_up import FLEET, HEADER, NEW_YORK, STAY, USUAL, daily, stays
from tests.support import TUESDAY, backtest, load_market, made_up_market, site


def test_a_session_becomes_a_one_way_car_and_the_assumptions_are_stated(build):
    fleet, said = build(HEADER, f"{STAY},20")
    assert stays(fleet) == USUAL
    assert (*fleet.steps.charge_kw, *fleet.steps.discharge_kw) == (7, 0)
    assert "60 kWh batteries that leave at 90%; chargers that draw 7 kW, feed back 0 kW" in said
    assert "no response to an incentive" in said
    assert "median arrival is 08:30 and the median departure 17:15" in said


def test_the_assumptions_can_be_changed(build, monkeypatch):
    monkeypatch.setenv("EVAGG_EFFICIENCY", "0.9")
    flags = ("--capacity-kwh", 100, "--departure-soc-pct", 80, "--power-kw", 11, "--discharge-kw", 10)
    fleet, _ = build(HEADER, f"{STAY},20", flags=flags)
    assert stays(fleet) == [("2019-05-01", 8.5, 17.25, 80 - 18, 80)]
    assert (*fleet.steps.charge_kw, *fleet.steps.discharge_kw) == (11, 10)


@pytest.mark.parametrize(
    ("header", "row", "flags"),
    [
        ("Start Date,End Date,Energy (kWh)", f"{STAY},20", ()),
        ("Plug-in time;Plug-out time;Total kWh", "01.05.2019 08:30;01.05.2019 17:15;20,0", ()),
        ("start,stop,Energy (Wh)", f"{STAY},20000", ()),
        ("start,stop,EnergyWh", f"{STAY},20000", ()),
        ("start,stop,Energy (k Wh)", f"{STAY},20", ()),
        ("start,stop,energy", f"{STAY},20000 Wh", ()),
        ("start,stop,energy", f"{STAY},0.02", ("--energy-unit", "MWh")),
        (f"{HEADER},requested_energy,estimated_departure", f"{STAY},20,50,2019-05-01 12:00", ()),
        (
            "Von,Bis,Menge",
            f"{STAY},20",
            ("--arrival-column", "Von", "--departure-column", "bis", "--energy-column", "MENGE"),
        ),
        ("Start Date,Start Time,End Date,End Time,kWh", "2019-05-01,08:30,2019-05-01,5:15 PM,20", ()),
        (
            "Start Date,Start Time,End Date,End Time,kWh",
            "2019-05-01,08:30,2019-05-01,17:15,20",
            ("--arrival-column", "Start Date"),
        ),
        ("date,start,end,kwh", "2019-05-01,8:30,17:15,20", ()),
        (HEADER, "5/1/2019 8:30,5/1/2019 17:15,20", ("--date-order", "mdy")),
        (HEADER, "1/5/2019 8:30,1/5/2019 17:15,20", ("--date-order", "dmy")),
        (HEADER, "2019-05-01 08:30:00-07:00,2019-05-01 17:15:00-07:00,20", ()),
        (HEADER, "2019-05-01 05:30:00-07:00,2019-05-01 14:15:00-07:00,20", NEW_YORK),
        (HEADER, "2019-05-01T12:30:00Z,2019-05-01T21:15:00Z,20", NEW_YORK),
        (HEADER, "1556713800,1556745300,20", NEW_YORK),
        (HEADER, f"{STAY},20", NEW_YORK),
        (HEADER, "2019-05-01 12:30,2019-05-01 21:15,20", (*NEW_YORK, "--utc")),
        (
            "UTCTransactionStart,UTCTransactionStop,TotalEnergy",
            "2019-05-01 12:30,2019-05-01 21:15,20",
            NEW_YORK,
        ),
        (
            "Start Date,Start Time Zone,End Date,End Time Zone,Energy (kWh)",
            "2019-05-01 08:30,EDT,2019-05-01 21:15,UTC,20",
            NEW_YORK,
        ),
    ],
)
def test_each_networks_layout_gives_the_same_car(build, header, row, flags):
    assert stays(build("Charging sessions", "", header, row, flags=flags)[0]) == USUAL


def test_json_with_nested_parts_gzipped(build):
    session = {
        "connectionTime": "Wed, 01 May 2019 15:30:00 GMT",
        "disconnectTime": "Thu, 02 May 2019 00:15:00 GMT",
        "kWhDelivered": 20,
        "userInputs": [{"userID": 7, "kWhRequested": 50}],
    }
    Path("log.json.gz").write_bytes(gzip.compress(json.dumps({"_meta": {}, "_items": [session]}).encode()))
    assert stays(build(path="log.json.gz", flags=("--timezone", "America/Los_Angeles"))[0]) == USUAL


def test_a_workbook_with_a_cover_sheet_and_split_times(build):
    with xlsxwriter.Workbook("log.xlsx") as book:
        book.add_worksheet("Summary").write_row(0, 0, ["Site", "Sessions", "Energy (kWh)", "Revenue", "Cost"])
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["Start date", "Start time", "End", "Energy (kWh)"])
        cells = {
            "m/d/yy": date(2019, 5, 1),
            "h:mm": datetime(2019, 5, 1, 8, 30).time(),
            "m/d/yy h:mm": datetime(2019, 5, 1, 17, 15),
            "0.0": 20,
        }
        for column, (spelling, cell) in enumerate(cells.items()):
            sheet.write(1, column, cell, book.add_format({"num_format": spelling}))
    assert stays(build(path="log.xlsx")[0]) == USUAL


def test_offsets_may_change_with_the_season(build):
    rows = (
        "2019-01-15 08:00-05:00,2019-01-15 17:00-05:00,5",
        "2019-07-15 08:00-04:00,2019-07-15 17:00-04:00,5",
    )
    fleet, said = build(HEADER, *rows)
    assert list(fleet.steps.arrival_h) == [8, 8]
    assert "Working days with no arrival, the first of them 2019-01-16" in said


def test_an_overnight_stay_is_split_and_owed_what_plain_charging_gives(build):
    fleet, said = build(HEADER, "2019-05-01 22:00,2019-05-03 06:00,20")
    # Two hours of 7 kW put 13.3 kWh in the battery.
    assert stays(fleet) == [
        ("2019-05-01", 22, 24, 35, 48.3),
        ("2019-05-02", 0, 24, 48.3, 54),
        ("2019-05-03", 0, 6, 54, 54),
    ]
    assert "1 of them stay past midnight" in said


def test_a_stay_that_ends_at_midnight_is_one_row(build):
    assert stays(build(HEADER, "2019-05-01 20:00,2019-05-02 00:00,20")[0]) == [("2019-05-01", 20, 24, 35, 54)]


def test_under_one_date_an_earlier_departure_is_the_next_morning(build):
    fleet, _ = build("date,start,end,kwh", "2019-05-01,22:00,06:00,20", "2019-05-01,09:00,,5")
    assert stays(fleet) == [("2019-05-01", 22, 24, 35, 48.3), ("2019-05-02", 0, 6, 48.3, 54)]


def test_a_large_session_gets_a_battery_that_holds_it(build):
    fleet, said = build(HEADER, f"{STAY},80")
    # 76 kWh is 90% of 84.4; 8.75 hours of 7 kW give only 61.25.
    assert stays(fleet) == [("2019-05-01", 8.5, 17.25, 0.5, 76.5)]
    assert list(fleet.steps.capacity_kwh) == [85]
    assert "1 of them need a larger battery" in said
    assert list(fleet.steps.charge_kw) == [9.143]
    assert "1 of them need more power for their energy" in said


def test_every_row_is_kept_or_counted_once(build):
    fleet, said = build(
        HEADER,
        *[f"{STAY},20"] * 2,
        "2019-05-01 05:00,2019-05-01 05:20,1",
        f"{STAY},0",
        f"{STAY},-1",
        f"{STAY},",
        "2019-05-01 08:30,,0",
        f"{STAY},65535",
        "2019-05-01 08:30,2019-05-01 08:30,5",
        "2019-05-01 08:30,2019-05-09 08:30,5",
    )
    assert len(fleet.rows) == 3
    assert (
        "10 rows read 2 left out for a blank time or energy 2 left out for no energy "
        "1 left out for over 1,000 kWh 1 left out for a departure not after the arrival "
        "1 left out for a stay of over a week 3 sessions kept 1 of them arrive before 07:00, "
        "the first operating hour 3 of them have no power in the log; see --power-kw "
        "1 of them repeat another's times and energy"
    ) in said


def test_nothing_personal_is_kept_and_row_order_does_not_matter(build):
    header, rows = (
        f"vehicle_id,email,{HEADER}",
        [f"PLATE{n},driver{n}@example.org,{STAY},{n}" for n in (1, 2)],
    )
    _, said = build(header, *rows)
    written = FLEET.read_text()
    assert not any(word in written + said for word in ("PLATE", "driver1", "email"))
    build(header, *reversed(rows))
    assert FLEET.read_text() == written


@pytest.mark.parametrize(
    ("lines", "flags", "message"),
    [
        ([], (), "log.csv is empty"),
        ([HEADER], (), "no usable session: 0 rows read"),
        ([HEADER, f"{STAY},0"], (), "1 left out for no energy"),
        (["in,out,kwh", f"{STAY},5"], (), "not among in, out, kwh. Name it with --arrival-column"),
        ([f"{HEADER},kwh", f"{STAY},5,6"], (), "could be energy_kwh or kwh. Name it with --energy-column"),
        ([HEADER, f"{STAY},5"], ("--energy-column", "juice"), "energy column 'juice' is not among"),
        ([HEADER, f"{STAY},5", f"{STAY},lots"], (), "row 3: energy_kwh is 'lots'"),
        ([HEADER, f"{STAY},5", "noon,2019-05-01 17:00,5"], (), "row 3: arrival is 'noon'"),
        ([HEADER, f"{STAY},20000"], (), "Set --energy-unit"),
        ([HEADER, f"{STAY},0.02"], (), "Set --energy-unit"),
        ([HEADER, "2019-05-01,2019-05-02,5"], (), "not a date with a time of day"),
        ([HEADER, "08:30,17:15,5"], (), "row 2: arrival has no date"),
        ([HEADER, "5/1/2019 8:30,5/1/2019 17:15,5"], (), "--date-order"),
        ([HEADER, "2019-05-01T12:30Z,2019-05-01T21:15Z,5"], (), "is in UTC. Give the site's zone"),
        ([HEADER, f"{STAY},5"], ("--utc",), "is in UTC. Give the site's zone"),
        (
            [HEADER, *(f"2019-05-01 08:30{zone},2019-05-01 17:15{zone},5" for zone in ("-04", "-04", "-07"))],
            (),
            "row 4: arrival changes zone",
        ),
        ([HEADER, f"{STAY},5"], ("--timezone", "Eastern Time"), "is not a zone"),
        ([HEADER, f"{STAY},5"], ("--cars", 5), "--cars is for generated cars"),
        ([HEADER, f"{STAY},5"], ("-o", "./log.csv"), "would overwrite the log"),
    ],
)
def test_a_bad_log_is_explained_and_nothing_is_lost(evagg, lines, flags, message):
    Path("log.csv").write_text("\n".join(lines))
    FLEET.write_text("earlier")
    result = evagg("fleet", "log.csv", "-o", FLEET, *flags)
    assert result.returncode == 2
    assert message in result.stderr
    assert (Path("log.csv").read_text(), FLEET.read_text()) == ("\n".join(lines), "earlier")


def test_a_log_repeats_in_whole_weeks(build):
    fleet, _ = build(HEADER, *daily(date(2019, 5, 1), range(1, 17)))  # from a Wednesday
    cars = {day: len(fleet.on(date.fromisoformat(day)).rows) for day in ("2019-05-16", "2019-05-17")}
    assert cars == {"2019-05-16": 16, "2019-05-17": 3}
    # 29 fortnights before 2 May 2019, both Thursdays
    assert [len(fleet.on(date(2018, 3, 22) + timedelta(days)).rows) for days in (0, 7, 14)] == [2, 9, 2]


def test_a_day_is_planned_from_the_median_of_earlier_working_days(build):
    fleet, _ = build(HEADER, *daily(date(2019, 5, 6), [3, 9, 4, 20, 30]))  # Monday to Friday
    own = SiteSettings(), "America/New_York"
    history = History(logged_stays(fleet, *own, *fleet.span), *own)
    # Thursday is not over at Friday's plan.
    assert len(history.expected(date(2019, 5, 10), lambda cars: cars).rows) == 4
    assert history.expected(date(2019, 5, 6), lambda cars: cars) is None


@pytest.fixture
def market(store):
    return load_market(store, made_up_market())


def test_a_backtest_serves_the_days_own_cars_and_says_the_site_is_too_small(build, market):
    build(HEADER, *daily(TUESDAY - timedelta(14), [3] * 14 + [5]))
    totals = backtest(
        market, TUESDAY, TUESDAY, site(fleet=FLEET.absolute(), policy="base", driver_input="exact")
    )
    left = market.read(DEPARTURES)
    assert list(left["final_kwh"]) == pytest.approx([54] * 5, abs=0.01)
    assert (totals["shortfall_kwh"], totals["regulation_credit_usd"]) == (0, 0)
    said = " ".join(totals["warnings"])
    assert "too small to offer PJM's least, 0.1 MW: 1." in said
    assert "does not earn its rewards" in said
    assert "would lose with no rewards at all" in said


def test_a_site_that_is_never_activated_is_told_what_it_lacks(build, market):
    build(HEADER, *daily(TUESDAY - timedelta(14), [20] * 15, kwh=1), flags=("--discharge-kw", 7))
    idle, forced = (
        " ".join(
            backtest(
                market, TUESDAY, TUESDAY, site(fleet=FLEET.absolute(), policy=p, driver_input="exact"), run=p
            )["warnings"]
        )
        for p in ("adaptive", "base")
    )
    assert "never expected to earn its rewards" in idle
    assert "pay drivers $100.00. Lower fixed_reward_usd" in idle
    # Twenty chargers of 7 kW make 0.14 MW, from 07:00 to 18:00.
    assert "barely reaches PJM's least offer, 0.1 MW" in forced


@pytest.mark.slow
def test_the_jpl_log_backtests_on_2018(shared, build, store):
    log = shared / "data/fleet/sessions-jpl-2019.csv.gz"
    fleet, said = build(path=log)
    drawn_kwh = (fleet.steps.wanted_kwh - fleet.steps.arrival_kwh).sum() / 0.95
    assert drawn_kwh == pytest.approx(pd.read_csv(log)["delivered_energy (kWh)"].sum(), rel=1e-6)
    assert "6,026 sessions kept" in said

    import_files(store, sorted((shared / "data/2018").iterdir()))
    days = date(2018, 6, 5), date(2018, 6, 15)
    totals = backtest(store, *days, site(node="PJM-RTO", fleet=FLEET.absolute(), policy="base"))
    assert (totals["active_days"], totals["shortfall_kwh"]) == (9, 0)
    assert store.read(DAYS)["cars"].min() > 20
    assert "does not earn its rewards" in " ".join(totals["warnings"])
