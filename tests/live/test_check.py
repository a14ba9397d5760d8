"""`evagg check` of the settings, their files, the key and the webhooks, and the same check at a start."""

import json
import shutil
from pathlib import Path

import pytest
import time_machine

from evagg_cli import serve
from evagg_core import InputError
from evagg_core.settings.last_good import keep_settings
from tests.live import billed
from tests.live.world import SECRET, at, write_config
from tests.support import TUESDAY, load_market, made_up_market

MISSPELT = {"fleet": "flet.csv", "tariff": "raet.json", "building_load": "biulding.csv", "policy": "adaptve"}


@pytest.mark.parametrize("name", [*MISSPELT, "drivers", "signal_file"])
def test_a_misspelt_name_is_a_fault_before_there_is_a_store(evagg, name):
    billed.configure(**{name: MISSPELT.get(name, "absent.csv")})
    done = evagg("check")
    assert (done.returncode, done.stdout.count(MISSPELT.get(name, "absent.csv"))) == (2, 1)
    assert "sound" not in done.stdout


def test_a_new_site_with_true_files_and_no_need_of_pjm_is_sound(evagg):
    Path("building.csv").write_text("time,kw\n" + "".join(f"2024-10-28 {h:02}:00,50\n" for h in range(24)))
    billed.configure(building_load="building.csv")
    before = set(Path().iterdir())
    assert json.loads(evagg("check", "--json").stdout) == {
        "is_sound": True,
        "files": [],
        "faults": [],
        "sent": {},
    }
    assert set(Path().iterdir()) == before
    keep_settings()  # as a live run does, after which a missing store is a lost one
    assert "There is no store" in evagg("check").stderr


def test_every_fault_is_named_at_once_and_a_shared_one_only_once(evagg):
    Path("taken").touch()
    sites = [{"name": "a"}, {"name": "b", "tariff": "raet.json"}]
    write_config(sites, fleet="flet.csv", outbox="taken/outbox")
    told = json.loads(evagg("check", "--json").stdout)
    starts = ["a, b: ", "b: ", "outbox is ", "PJM_API_KEY is not set"]
    assert all(map(str.startswith, told["faults"], starts))
    assert (len(told["faults"]), told["is_sound"]) == (4, False)
    refused = evagg("serve")
    assert refused.returncode == 2
    assert all(fault in refused.stderr for fault in told["faults"])


def test_backtests_on_imported_files_need_no_key_and_may_use_the_papers_rules(evagg, store):
    load_market(store, made_up_market(TUESDAY, TUESDAY))
    write_config(rules="paper")
    done = evagg("check")
    assert (done.returncode, "PJM_API_KEY is not set" in done.stderr) == (0, True)


def test_a_live_site_needs_its_key(world, evagg, monkeypatch):
    assert evagg("check").returncode == 0
    assert world.pjm.requests == world.hook.posts == world.alarm.posts == []
    monkeypatch.delenv("PJM_API_KEY")
    done = evagg("check")
    assert (done.returncode, "PJM_API_KEY is not set" in done.stdout) == (2, True)


@pytest.mark.parametrize("name", MISSPELT)
def test_status_and_an_alert_tell_of_a_misspelt_name_until_it_is_mended(retail, name):
    billed.configure(**{name: MISSPELT[name]})
    retail.look("2024-10-29 16:20")
    (problem,) = (each for each in retail.status()["problems"] if each["problem"] == "bad_settings")
    assert (problem["site"], problem["severity"]) == ("default", "critical")
    assert MISSPELT[name] in billed.alerts(retail, "bad_settings")[0]
    billed.configure()
    assert "bad_settings" not in retail.problems()


def test_a_first_start_refuses_one_bad_site_and_a_restart_goes_on(world, capsys):
    write_config([{"name": "default"}, {"name": "south", "fleet": "flet.csv"}])
    assert len(serve._checked_settings().sites) == 2
    assert "south: " in capsys.readouterr().err
    shutil.rmtree("parquet_store/heartbeats")
    with pytest.raises(InputError, match=r"south: .*flet\.csv"):
        serve._checked_settings()


def test_send_tries_the_key_the_nodes_and_each_webhook(unplanned, evagg, monkeypatch):
    def send():
        with time_machine.travel(at("2024-10-28 15:30")):
            done = evagg("check", "--send", "--json")
        assert SECRET not in done.stdout + done.stderr
        return done.returncode, json.loads(done.stdout)["sent"]

    assert send() == (0, {"PJM_API_KEY": "", "webhook_url": "", "alert_webhook_url": ""})
    assert (len(unplanned.pjm.requests), len(unplanned.hook.accepted("test"))) == (1, 1)
    assert len(unplanned.alarm.accepted("test")) == 1

    write_config(node="PEKO")
    unplanned.hook.statuses.append(404)
    exit_code, sent = send()
    assert (exit_code, sent["webhook_url"], sent["alert_webhook_url"]) == (1, "answered 404", "")
    assert "Did you mean PECO" in sent["PJM_API_KEY"]
    monkeypatch.setenv("PJM_API_KEY", "another")
    assert "PJM has approved the key" in send()[1]["PJM_API_KEY"]
