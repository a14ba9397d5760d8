"""An edit that breaks the settings file stops no bid, no pause and no status, and is a critical alert."""

import json
from pathlib import Path

import pytest
import time_machine

from evagg_core import InputError
from evagg_core.settings.last_good import keep_settings, live_settings
from evagg_core.store.tables.decisions import BIDS
from tasks.runs import begin
from tests.live.inline import run_inline
from tests.live.reports import when
from tests.live.world import write_config


def add_line(line):
    Path("evagg.toml").write_text(Path("evagg.toml").read_text() + line + "\n")


def test_the_sites_go_on_and_a_person_is_told(world, evagg):
    def hour(moment):
        world.clock.set(when(moment))
        with time_machine.travel(when(moment)):
            return run_inline("hourly", begin(None, None, None)._settings, world.clock)

    write_config([{"name": "default"}])
    hour("08:15")
    add_line("marginn = 0.2")
    assert hour("09:15").state == "Degraded"
    (alert,) = (body for body in world.alarm.accepted("alert") if body["problem"] == "bad_settings")
    assert (alert["severity"], "Did you mean margin?" in alert["text"]) == ("critical", True)
    with time_machine.travel(when("09:20")):
        status, paused = evagg("status", "--json"), evagg("pause")
    assert status.returncode == 1
    assert [each["problem"] for each in json.loads(status.stdout)["problems"]] == ["bad_settings"]
    assert (paused.returncode, "Withdrawn" in paused.stdout, "marginn" in paused.stderr) == (0, True, True)
    assert evagg("hour", "--dry-run").returncode == 2

    write_config([{"name": "default"}])
    assert list(world.read(BIDS)["hour_utc"]) == [when("09:00"), when("10:00")]
    hour("10:15")
    assert "bad_settings" in [body["problem"] for body in world.alarm.accepted("resolved")]


@pytest.mark.parametrize("line", ["margin = 'wide'", "[[sites", "stroe = 'other'"])
@pytest.mark.parametrize("is_folder_writable", [True, False])
def test_any_fault_falls_back_on_the_latest_good_file(line, is_folder_writable):
    if not is_folder_writable:
        Path("..evagg.toml.last-good.draft").mkdir()  # permissions would not stop root
    for margin in (0.1, 0.2):
        Path("evagg.toml").write_text(f"store = 'books'\nmargin = {margin}\n")
        keep_settings()
    assert not live_settings().fault
    Path("evagg.toml").write_text(line)
    keep_settings()
    kept = live_settings()
    assert (kept.store, kept.sites[0].margin) == (Path("books").absolute(), 0.2)
    assert "last good settings" in kept.fault


def test_bad_flags_and_a_file_that_was_never_good_are_refused():
    Path("evagg.toml").write_text("marginn = 1\n")
    with pytest.raises(InputError, match="marginn"):
        live_settings()
    write_config([{"name": "a"}])
    Path("evagg.toml").chmod(0o600)
    keep_settings()
    assert Path(".evagg.toml.last-good").stat().st_mode & 0o777 == 0o600
    write_config([{"name": "b"}])
    with pytest.raises(InputError, match="There is no site 'a'"):
        live_settings(overrides={"site": "a"})
