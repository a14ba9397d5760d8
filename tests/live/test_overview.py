"""The table of `evagg status`, the edits that wait, and the words for a site with no regulation."""

import json
import re

import pytest
import time_machine

from evagg_cli.lines import settlement_lines
from evagg_core.store.tables.operations import ALL_SITES, HEARTBEATS
from evagg_core.store.tables.results import SETTLEMENTS
from tests.live import billed
from tests.live.reports import drop, when
from tests.live.world import write_config
from tests.retail import lot, rate_file


@pytest.fixture
def ask(evagg):
    def run(moment, *words):
        with time_machine.travel(when(moment)):
            return evagg(*words)

    return run


def rows(result):
    return [re.split(" {2,}", line) for line in result.stdout.split("\n\n")[0].splitlines()[2:]]


def test_thirty_sound_sites_fit_in_forty_lines_and_one_in_trouble_comes_first(world, ask):
    sites = [{"name": "default"}, *({"name": f"lot-{number}"} for number in range(29))]
    write_config(sites)
    beats = world.read(HEARTBEATS, site="default", step="settle").assign(first_at=when("07:15"))
    world.store.write({HEARTBEATS: beats.loc[[0] * 29].assign(site=[each["name"] for each in sites[1:]])})
    sound = ask("07:20", "status")
    assert (sound.returncode, "All is well" in sound.stdout) == (0, True)
    assert 30 < len(sound.stdout.splitlines()) <= 40
    assert rows(sound)[0][3] == "Tue 09:00, to come"

    sites[20]["fleet"] = "flet.csv"
    write_config(sites)
    ask("07:20", "pause", "--site", "lot-25")
    troubled = ask("07:20", "status")
    assert troubled.returncode == 1
    assert [row[:2] for row in rows(troubled)[:2]] == [
        ["lot-19", "critical: bad_settings"],
        ["lot-25", "paused"],
    ]

    detail = ask("07:20", "status", "--site", "default")
    assert (detail.returncode, len(rows(detail)), "Series" in detail.stdout) == (0, 1, True)
    assert ask("07:20", "status", "--site", "lot-19").returncode == 1
    assert ask("07:20", "status", "--site", "lot-99").returncode == 2


def test_a_problem_that_every_site_has_takes_one_line(ask):
    write_config([{"name": "a"}, {"name": "b"}])
    printed = ask("07:20", "status").stdout
    assert (printed.count("has never run"), "no_run at a, b: " in printed) == (1, True)
    told = json.loads(ask("07:20", "status", "--site", "b", "--json").stdout)
    assert {each["site"] for each in told["problems"]} == {"b", ALL_SITES}


def test_a_site_with_no_regulation_reads_of_its_budget_its_bill_and_yesterdays_gain(retail, ask):
    drop(retail, billed.lot_readings())
    billed.run(retail, f"{billed.WEDNESDAY} 00:15")
    done = ask(f"{billed.WEDNESDAY} 00:20", "status")
    (row,) = rows(done)
    assert (row[2], row[4], row[5]) == ("keeps to a budget", "$500.00", "0 of 10")
    assert row[3].startswith("Wed 01:00, budget ")
    assert "Plan:      2024-10-30 keeps to a budget." in done.stdout
    assert "the cars are to draw 0.0 kW, within a budget of" in done.stdout
    assert not [word for word in ("regulation of", "of regulation", "incentive") if word in done.stdout]
    told = ask("16:20", "explain", billed.TUESDAY).stdout
    assert (told.startswith("default: 2024-10-29 keeps to a budget."), "offers" in told) == (True, False)
    (line,) = settlement_lines(retail.store, retail.read(SETTLEMENTS).to_dict("records"))
    assert line.endswith("final; the bill for 2024-10 is $216.00 so far.")


def test_a_waiting_edit_shows_its_old_and_new_values(retail, ask):
    def edits():
        return json.loads(ask("16:20", "status", "--json").stdout)["sites"][0]["edits"]

    assert edits() == []
    rate = rate_file(energy_usd_kwh=(0.25,)).name
    billed.configure(
        tariff=rate, fleet=lot(3, name="three.csv").name, closed_days=["2024-11-29"], pool="east"
    )
    closed, fleet, pool, tariff = ([each["old"], each["new"]] for each in edits())
    assert (closed, pool) == (["[]", '["2024-11-29"]'], ["unset", '"east"'])
    assert [text.split()[0] for text in fleet] == ["10", "3"]
    assert tariff[0].endswith("($0.1/kWh, $10/kW)")
    assert tariff[1].endswith("($0.25/kWh, $10/kW), which differs in energy")
    for command in ("status", "check"):
        assert 'The next plan changes pool from unset to "east", at default.' in ask("16:20", command).stdout
