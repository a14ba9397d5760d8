"""Logs with durations, drivers, declarations and each session's power."""

import io
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from evagg_core.files.log_checks import usable_sessions
from evagg_core.files.log_columns import LogLayout
from evagg_core.files.sessions import read_sessions
from evagg_core.settings import SiteSettings
from evagg_core.stays.logs import Assumptions, fleet_from_log
from tests.conftest import ROOT
from tests.fleet.made_up import HEADER, NEW_YORK, STAY

LOGS = ROOT / "tests/fixtures/cases/logs"


def saved(*lines):
    Path("log.csv").write_text("\n".join(lines))
    return Path("log.csv")


def read(*lines, zone=None, **columns):
    log = read_sessions(saved(*lines), LogLayout(columns, zone=zone))
    return usable_sessions(log)[0], " ".join([log.reading, *log.notes])


@pytest.mark.parametrize(
    ("name", "flags", "hours", "energy_kwh", "warning"),
    [
        ("duration-log", (), [[8, 10.5], [9, 12]], 22, None),
        ("evcc-log", (), [[8, 16]] * 2, 22, None),
        ("evcc-disagrees", (), [[8, 16]] * 2, 28, "in 1 row(s). In row 3 they give 8 kWh, not 18."),
        ("tesla-log", NEW_YORK, [[8, 16]] * 2, 22, None),
        ("utc-name", NEW_YORK, [[8, 16], [9, 17]], 22, "Times were in UTC, and were converted"),
        ("begin-date-hour", (), [[8 + 5 / 60, 16.5], [8.5, 17]], 22, None),
        ("hour-columns", (), [[8 + 5 / 60, 16.5], [9.5, 17]], 22, None),
        ("connected-time", (), [[8, 16.5], [9.5, 17]], 22, None),
        ("energy-session", (), [[8, 16.5], [9, 17]], 22, None),
        ("session-kwh", (), [[8, 16], [9, 17]], 22, None),
    ],
)
def test_each_download(evagg, name, flags, hours, energy_kwh, warning):
    done = evagg("fleet", LOGS / f"{name}.csv", "-o", "fleet.csv", *flags)
    cars = pd.read_csv("fleet.csv")
    stays = [cars[f"{side}_hour"] + cars[f"{side}_minute"] / 60 for side in ("arrival", "departure")]
    assert np.transpose(stays).tolist() == hours
    gain_kwh = (cars["departure_soc_pct"] - cars["arrival_soc_pct"]).sum() / 100 * 60
    assert gain_kwh / 0.95 == pytest.approx(energy_kwh, abs=0.001)
    assert warning in done.stderr if warning else "Warning" not in done.stderr


@pytest.mark.parametrize(
    ("heading", "length", "named"),
    [
        ("Total Duration (hh:mm:ss)", "26:30:00", {}),
        ("Duration", '"1 day, 2:30:00"', {}),
        ("duration_min", "1590", {}),
        ("Duration (s)", "95400", {}),
        ("Parked (h)", "26.5", {"duration": "Parked (h)"}),
    ],
)
def test_a_duration_in_any_spelling(heading, length, named):
    sessions, _ = read(f"start,{heading},kwh", f"2019-05-01 08:30,{length},5", **named)
    assert list(sessions["departure"]) == [pd.Timestamp("2019-05-02 11:00")]


@pytest.mark.parametrize(
    ("heading", "cell", "flags", "said"),
    [
        ("Charging Time", "2:30:00", (), "--duration-column"),
        ("Duration", "2:30:00", ("--departure-column", "Duration"), "Name it with --duration-column"),
        ("Duration", "150", (), "duration has no unit"),
        ("Duration", "2:30", ("--departure-column", "a", "--duration-column", "b"), "Leave one out"),
        ("Duration", "2:30", ("--driver-column", "who"), "driver column 'who' is not among"),
        ("Duration", "2:30", ("--power-column", "amps"), "Name it with --power-column"),
    ],
)
def test_a_refusal_names_the_cure(evagg, heading, cell, flags, said):
    done = evagg("fleet", saved(f"date,start,{heading},kwh", f"2019-05-01,08:30,{cell},5"), *flags)
    assert done.returncode == 2
    assert said in done.stderr


def test_a_log_without_details_has_them_blank():
    sessions, said = read(HEADER, f"{STAY},5")
    assert list(sessions["driver"]) == [""]
    assert sessions[["declared_departure", "declared_kwh", "power_kw"]].isna().all(axis=None)
    assert said.endswith("in kWh")


def test_details_are_named_and_on_the_sites_clock():
    header = f"User ID,RFID,{HEADER},requestedDeparture,WhRequested,Max Power (W),Avg Power (W)"
    sessions, said = read(
        header, f"7,00A1,{STAY},5,2019-05-01T20:00Z,9000,6600,570", zone=ZoneInfo(NEW_YORK[1])
    )
    assert list(sessions.iloc[0, 3:7]) == ["00A1", pd.Timestamp("2019-05-01 16:00"), 9, pytest.approx(6.6)]
    assert said.endswith(
        "driver from rfid, declared departure from requesteddeparture, "
        "declared energy from whrequested in Wh, power from max_power_w in W"
    )


def test_a_bad_detail_costs_only_itself_and_is_counted():
    details = ["a,2019-05-01 16:00,9,11 kW", ",,,", "unknown,soon,lots,fast", "b,2019-05-01 08:00,-1,0"]
    details += ["c,2019-06-01 08:00,5000,7400"]
    sessions, said = read(
        f"{HEADER},card,declared_departure,declared_kwh,peak_kw", *(f"{STAY},5,{d}" for d in details)
    )
    assert list(sessions["driver"]) == ["a", "", "", "b", "c"]
    assert list(sessions.iloc[0, 4:7]) == [pd.Timestamp("2019-05-01 16:00"), 9, 11]
    assert sessions.iloc[1:, 4:7].isna().all(axis=None)
    for what in ("declared departure", "declared energy", "power"):
        assert f"Rows with no {what}: 4, 3 of them as unusable, from row 4." in said


def test_a_whole_column_of_bad_declarations_costs_only_itself():
    sessions, said = read(f"{HEADER},declared_departure", f"{STAY},5,2019-05-01T20:00Z")
    assert list(sessions["declared_departure"].isna()) == [True]
    assert "Took no declared departure." in said
    assert "--timezone" in said


def test_what_no_driver_claimed_is_no_declaration():
    rows = (f"{STAY},5,2019-05-01 17:15,5,{claimed}" for claimed in (True, False))
    sessions, _ = read(f"{HEADER},estimated_departure,requested_energy (kWh),claimed", *rows)
    assert sessions[["declared_departure", "declared_kwh"]].notna().to_numpy().tolist() == [[1, 1], [0, 0]]


@pytest.mark.parametrize(
    ("heading", "cell", "named", "power_kw", "said"),
    [
        ("Avg Power (kW)", 3, {}, np.nan, ""),
        ("Avg Power (kW)", 3, {"power": "Avg Power (kW)"}, 3, "looks like an average"),
        ("Power (kW)", 2, {}, np.nan, "gives the average over each stay"),  # 17.5 kWh in 8.75 hours
        ("Power (kW)", 7, {}, 7, 'If it is an average, give --power-column ""'),
        ("Power (kW)", 7, {"power": ""}, np.nan, ""),
        ("Rating", 22, {"power": "Rating"}, 22, "power from rating in kW"),
    ],
)
def test_an_average_power_is_never_taken_in_silence(heading, cell, named, power_kw, said):
    sessions, words = read(f"{HEADER},{heading}", f"{STAY},17.5,{cell}", **named)
    np.testing.assert_equal(sessions["power_kw"].item(), power_kw)
    assert said in words


@pytest.mark.parametrize(
    "lines",
    [
        [f"driver,{HEADER}", *[f"Zoë Secret,{STAY},5"] * 3, "2019-05-01 08:30,Secret,2019-05-01 17:15,5"],
        [f"driver,{HEADER}", f"Secret,{STAY},Secret"],
        [f"driver,{HEADER},declared_departure", f"Secret,{STAY},5,Secret"],
        [f"Secret,{STAY},5"],
    ],
)
def test_no_message_shows_a_driver(evagg, caplog, lines):
    Path("log.csv").write_text("\n".join(lines), encoding="cp1252")
    done = evagg("fleet", "log.csv")
    assert done.stderr
    assert "secret" not in (done.stdout + done.stderr + caplog.text).lower()


def test_a_fleet_keeps_each_sessions_power_and_a_pseudonym_for_its_driver(evagg):
    detailed = evagg(
        "fleet", saved(f"{HEADER},who,max_kw", f"{STAY},5,a,3", f"{STAY},5,b,"), "--driver-column", "who"
    )
    rows = pd.read_csv(io.StringIO(detailed.stdout))
    assert rows[["power_kw", "driver_id"]].to_numpy().tolist() == [[3, "anon0001"], [7, "anon0002"]]
    assert "1 of them repeat" in detailed.stderr
    assert "driver from who" in detailed.stderr


def made(evagg, log, *flags):
    done = evagg("fleet", log, *flags)
    assert done.returncode == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout))


@pytest.mark.parametrize(
    ("name", "flags", "powers_kw"),
    [
        ("charging-time", (), [3.3] * 18),
        ("session-kwh", (), [3.3, 6.6]),
        ("power-in-watts", ("--power-unit", "W"), [3.4, 3.6, 3.3, 11, 0.64, 3.5]),
        ("tesla-log", NEW_YORK, [7, 7]),  # its Charge Duration is the whole stay
    ],
)
def test_each_downloads_power(evagg, name, flags, powers_kw):
    assert list(made(evagg, LOGS / f"{name}.csv", *flags)["power_kw"]) == powers_kw


def test_power_is_from_a_column_then_a_time_then_assumed_and_never_too_little(evagg):
    rows = ["10,11,2:00,0:45", "10,,2:00,0:45", "10,,,0:45", "10,,,", "70,,,", "35,2,,", "10,,0:00,8:45"]
    lines = (f"2019-05-1{n} 08:30,2019-05-1{n} 17:15,{row}" for n, row in enumerate(rows))
    cars = made(evagg, saved(f"{HEADER},max_kw,Charging Time,Idle Time", *lines))
    assert list(cars["power_kw"]) == [11, 10 / 2, 10 / 8, 7, 70 / 8.75, 35 / 8.75, 7]
    assert list(cars["assumed_power_kw"].fillna(0)) == [0, 0, 0, 7, 7, 0, 7]


@pytest.mark.parametrize(
    ("heading", "cell", "flags"),
    [
        ("charging_hours", 2.5, ()),
        ("ChargeTime", 2.5, ()),
        ("ChargeTime", 150, ()),
        ("Charge Duration (s)", 9000, ()),
        ("Laden", "2:30", ("--charging-time-column", "Laden")),
        ("Warten (min)", 375, ("--idle-time-column", "Warten (min)")),
    ],
)
def test_a_charging_time_in_any_spelling(evagg, heading, cell, flags):
    assert list(made(evagg, saved(f"{HEADER},{heading}", f"{STAY},10,{cell}"), *flags)["power_kw"]) == [4]


def test_stations_are_kept_and_can_be_chosen(evagg):
    log = saved(
        f"{HEADER},Station Name,lot", *(f"{STAY},5,{at}" for at in ("A-1,n", "A-2,s", "=B1,s", "Home,"))
    )

    def chargers(*flags):
        return sorted(made(evagg, log, *flags)["charger_id"])

    assert chargers() == ["'=B1", "A-1", "A-2", "Home"]
    assert chargers("--station", "a-*") == ["A-1", "A-2"]
    assert chargers("--station", "A-2", "--station", "Home") == ["A-2", "Home"]
    assert chargers("--station-column", "lot", "--station", "s") == ["s", "s"]
    assert "--station C* matches none of the log's: =B1, A-1" in evagg("fleet", log, "--station", "C*").stderr


@pytest.mark.parametrize(("name", "drivers"), [("ev-id", 2), ("guest-id", 2), ("charging-time", 6)])
def test_each_downloads_drivers(evagg, name, drivers):
    assert made(evagg, LOGS / f"{name}.csv")["driver_id"].nunique() == drivers


def test_a_running_total_is_not_taken_for_energy(evagg):
    assert "running total" in evagg("fleet", LOGS / "energy-is-register.csv").stderr
    days = [f"2019-05-{day} 08:00,2019-05-{day} 17:00" for day in range(10, 30)]
    rising = saved(f"{HEADER},station", *(f"{day},{n + n % 2 * 50},{n % 2}" for n, day in enumerate(days, 1)))
    assert (done := evagg("fleet", rising)).returncode == 2
    assert "running total" in done.stderr
    assert len(made(evagg, rising, "--energy-column", "energy_kwh")) == 20
    # This meter starts from nothing in each session.
    own = (f"{day},{n % 7 + 1},,{n % 7 + 1}" for n, day in enumerate(days))
    assert len(made(evagg, saved(f"{HEADER},meter_start_kwh,meter_stop_kwh", *own))) == 20


@pytest.mark.parametrize(
    ("lines", "flags"),
    [
        (["von,bis,menge", f"{STAY},5"], ["--arrival-column", "--departure-column", "--energy-column"]),
        (
            ["start,bis,energy,maxpower", "5/1/2019 8:30Z,5/1/2019 17:15Z,9000,7000"],
            ["--departure-column", "--date-order", "--timezone", "--energy-unit", "--power-unit"],
        ),
    ],
)
def test_one_refusal_names_every_flag(evagg, lines, flags):
    said = evagg("fleet", saved(*lines), "--station", "A*").stderr
    assert [flag for flag in (*flags, "--station-column") if flag not in said] == []


@pytest.mark.parametrize("lot", ["mougins", "asensio", "trondheim"])
def test_plain_charging_of_a_real_lot_has_its_reference_peak_and_energy(shared, lot):
    log = shared / f"data/fleet/sessions-{lot}.csv.gz"
    fleet, _ = fleet_from_log(log, LogLayout(), Assumptions(), SiteSettings())
    cars, wanted = fleet.steps, pd.read_csv(shared / "reference/lots.csv").query("lot == @lot")
    for month in wanted.drop_duplicates("month").itertuples():
        days = (pd.to_datetime(fleet.rows["day"]) - pd.Timestamp(month.month)).dt.days.to_numpy()
        quarters_h = np.arange(pd.Period(month.month).days_in_month * 96 + 1) / 4
        own = (days >= 0) & (days < 31)
        charging_h = np.minimum(
            (cars.wanted_kwh - cars.arrival_kwh) / 0.95 / cars.charge_kw, cars.departure_h - cars.arrival_h
        )
        so_far_h = (quarters_h[:, None] - (24 * days + cars.arrival_h)[own]).clip(0, charging_h[own])
        drawn_kwh = np.diff(so_far_h @ cars.charge_kw[own])
        expected = pytest.approx((month.energy_kwh, month.plain_peak_kw), rel=0.02)
        assert (drawn_kwh.sum(), 4 * drawn_kwh.max()) == expected


def test_jpls_drivers_and_declarations(shared):
    """ACN-Data's own file declares the truth for the 194 sessions that no driver claimed."""
    drivers, acn = (shared / f"data/fleet/sessions-jpl-{name}.csv.gz" for name in ("drivers", "2019"))
    sessions, theirs = read_sessions(drivers, LogLayout()).sessions, pd.read_csv(drivers)
    assert list(sessions["driver"]) == list(theirs["card"])
    np.testing.assert_array_equal(sessions["declared_kwh"], theirs["declared_kwh"])
    np.testing.assert_array_equal(
        sessions["declared_departure"], pd.to_datetime(theirs["declared_departure"])
    )
    sessions, theirs = read_sessions(acn, LogLayout()).sessions, pd.read_csv(acn)
    np.testing.assert_array_equal(
        sessions["declared_kwh"], theirs["requested_energy (kWh)"].where(theirs["claimed"])
    )
    walls = pd.to_datetime(theirs["estimated_departure"].str[:19]).where(theirs["claimed"])
    np.testing.assert_array_equal(sessions["declared_departure"], walls)
