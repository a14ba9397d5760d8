"""`evagg status`, and the alerts that say the same."""

import json
import shutil
import subprocess
import sys
from datetime import date

import pandas as pd
import pytest
import time_machine

from evagg_core.errors import EvaggError
from evagg_core.live.health import problems
from evagg_core.live.health.recent import RecentRows
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.operations import ALERTS
from tests.live import billed
from tests.live.reports import drop, report
from tests.live.world import SECRET, at, stored_bytes


@pytest.fixture
def status_at(evagg):
    def run(moment, *flags):
        with time_machine.travel(at(moment)):
            return evagg("status", *flags)

    return run


def names(result):
    return {problem["problem"] for problem in json.loads(result.stdout)["problems"]}


def test_a_lot_with_no_regulation_shows_its_peak_and_saving_and_nothing_of_pjm(unplanned, status_at):
    billed.configure()
    unplanned.plan("2024-10-28 16:00")
    report(unplanned, "08:00", billed.ten_stays())
    drop(unplanned, billed.lot_readings())
    billed.run(unplanned, "17:15")
    printed = status_at("2024-10-29 17:20").stdout
    # Ten cars of 7 kW would have peaked 50 kW higher, at $10 a kW.
    assert "Peak:      20.0 kW, against 70.0 kW with plain charging, so far in 2024-10" in printed
    assert "Saving:    $500.00, which leaves a bill of $216.00 so far" in printed
    assert not [word for word in ("Series", "PJM", "profit", "Score") if word in printed]
    unplanned.hour("2024-10-30 00:15")
    assert "30 days:   Short stays: 0 of 10. Limited stays: 0." in status_at("2024-10-30 00:20").stdout


def test_a_sound_site_exits_0_and_shows_its_data_plan_bid_and_score(world, status_at):
    for feed in ("rt_unverified_fivemin_lmps", "rt_unverified_hrl_lmps"):
        world.pjm.remove(feed, at("2024-10-29 08:00"), at("2024-10-29 09:00"))
    for moment in ("08:15", "09:15", "10:15"):
        world.hour(f"2024-10-29 {moment}")
    before = stored_bytes(world.store)
    text, as_json = status_at("2024-10-29 10:30"), status_at("2024-10-29 10:30", "--json")

    assert (text.returncode, as_json.returncode) == (0, 0)
    for words in ("no car reported", "2024-10-29 runs", "for 2024-10-29 11:00 EDT", "All is well"):
        assert words in text.stdout
    state = json.loads(as_json.stdout)
    series = {held["series"]: held for held in state["series"]}
    assert series["rt_lmp"]["gaps"] == [
        {"from_utc": "2024-10-29T12:00:00Z", "until_utc": "2024-10-29T13:00:00Z"}
    ]
    assert series["rt_lmp"]["latest_verified_hour_utc"] == "2024-10-28T03:00:00Z"  # Sunday's last hour
    assert series["mileage_ratio"]["age_hours"] == 28 * 24 + 10.5  # since September ended
    assert series["signal_up"]["age_hours"] is None
    (site,) = state["sites"]
    assert site["last_bid"]["regulation_mw"] == world.read(BIDS)["regulation_mw"].iloc[-1]
    assert (site["unsettled_hours"], site["provisional_hours"], site["scored_hours"]) == (0, 1, 1)
    assert 0 < site["rolling_score"] <= 1
    assert stored_bytes(world.store) == before
    assert not world.alerted()


def test_with_no_store_it_exits_1_creates_nothing_and_imports_no_prefect_or_solver(tmp_path):
    code = "HEAVY = {'prefect', 'cvxpy', 'statsmodels'}\n"
    code += "import sys, evagg_cli.main as m\ntry: m.main()\nfinally: print(bool(HEAVY & set(sys.modules)))"
    result = subprocess.run([sys.executable, "-c", code, "status"], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (1, "")
    assert "The hourly flow has never run" in result.stdout
    assert result.stdout.endswith("False\n")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("moment", "expected"),
    [
        ("2024-10-29 08:29", set()),
        ("2024-10-29 08:31", {"no_run"}),  # 75 minutes after the 07:15 run
        ("2024-10-29 11:01", {"no_run", "old_prices"}),
        ("2024-10-29 16:31", {"no_run", "old_prices", "no_plan"}),
        ("2024-10-30 16:31", {"no_run", "old_prices", "no_plan", "ingest_behind"}),
    ],
)
def test_runs_that_never_happen_exit_1(world, status_at, moment, expected):
    result = status_at(moment, "--json")
    assert (names(result), result.returncode) == (expected, int(bool(expected)))


def test_a_rejected_file_and_a_nearly_full_disk_exit_1_until_they_are_dealt_with(
    world, status_at, monkeypatch
):
    world.drop("bad.csv", "nonsense\n")
    world.hour("2024-10-29 07:16", due="2024-10-29 07:15")
    usage = shutil.disk_usage(".")
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=499 * 2**20))
        result = status_at("2024-10-29 07:20", "--json")
    assert (names(result), result.returncode) == ({"rejected_files", "low_disk"}, 1)
    shutil.rmtree(world.settings.inbox / "rejected")
    assert status_at("2024-10-29 07:20").returncode == 0


def test_hours_with_no_price_short_drivers_and_a_low_score_need_a_person(world):
    now, monday = at("2024-10-29 07:15"), date(2024, 10, 28)
    sound = RecentRows.read(world.store, world.settings.sites[0], now)
    lost = {"operating_day": monday, "stays": 6, "short_stays": 1}
    lost |= dict.fromkeys(["short_kwh", "worst_short_kwh", "shortfall_kwh"], 2.5)
    troubled = RecentRows(
        sound.site,
        sound.plans,
        sound.bids,
        departures=sound.departures,
        settlements=pd.DataFrame({"score": 0.9, "up_score": 1.0, "down_score": [1.0] * 50 + [0.45] * 100}),
        days=pd.DataFrame([lost]).reindex(columns=sound.days.columns),
        unsettled=pd.DataFrame({"operating_day": [monday], "hour_utc": [at("2024-10-28 07:00")]}),
    )
    assert not problems.find(world.store, world.settings, [sound], now)
    found = {each.name: each.text for each in problems.find(world.store, world.settings, [troubled], now)}
    assert set(found) == {"unsettled_hours", "shortfall", "low_score"}
    assert "evagg ingest --from 2024-10-28" in found["unsettled_hours"]
    assert "2.5 kWh" in found["shortfall"]
    assert "45%" in found["low_score"]


def test_a_problem_is_alerted_once_a_day_and_again_if_the_alert_was_refused(world):
    check = world.look
    world.alarm.statuses.append(500)
    with pytest.raises(EvaggError, match="alert webhook answered 500") as refusal:
        check("2024-10-29 08:45")
    assert SECRET not in str(refusal.value)
    assert world.read(ALERTS, alert_id=world.alarm.posts[0].key).empty
    check("2024-10-29 09:00")
    check("2024-10-29 09:15")
    refused, accepted = (post for post in world.alarm.posts if post.body["problem"] == "no_run")
    assert refused.key == accepted.key
    assert accepted.body == {
        "id": accepted.key,
        "kind": "alert",
        "time": "2024-10-29T13:00:00Z",
        "problem_id": accepted.key,
        "severity": "critical",
        "started_at": "2024-10-29T12:45:00Z",
        "ended_at": None,
        "problem": "no_run",
        "site": "default",
        "text": "evagg no_run at default: The hourly flow last ran at 2024-10-29 07:15 EDT. "
        "Check `evagg serve`, or the workers.",
    }
    check("2024-10-30 00:15")
    check("2024-10-30 00:30")
    first, second = (body for body in world.alarm.accepted("alert") if body["problem"] == "no_run")
    assert (second["id"][:10], second["problem_id"]) == ("2024-10-30", first["id"])


def test_a_damaged_store_is_alerted(world):
    next((world.store.root / "plans").rglob("*.parquet")).write_bytes(b"not Parquet")
    assert world.hour("2024-10-29 08:15").failures
    assert "Restore that file from a backup" in world.alarm.accepted("alert")[0]["text"]
