"""`evagg chargers list`, `remove` and `link --site`."""

import json
from pathlib import Path

import pytest
import time_machine

from evagg_chargers.links import read_links, token_hash
from tests.chargers.rig import two_sites
from tests.chargers.simulated import Car, iso

pytestmark = pytest.mark.anyio


async def test_the_list_shows_each_charger_and_no_key(rig, evagg):
    assert "No charger is listed" in evagg("chargers", "list").stdout
    two_sites()
    await rig.open("1.6")
    evagg("chargers", "add", "DC", "--site", "chicago", "--amps", "80", "--ports", "2", "--ocpp", "1.6")
    with time_machine.travel(rig.time):
        lines = [line.split() for line in evagg("chargers", "list").stdout.splitlines()]
        listed = json.loads(evagg("chargers", "list", "--site", "chicago", "--json").stdout)
    assert lines[2:] == [
        ["CP1", "default", "online", "either", "1", "32", "208", "1"],
        ["DC", "chicago", "offline", "1.6", "2", "80", "240", "1"],
    ]
    rating = {"amps": 80, "volts": 240, "phases": 1, "ports": 2, "ocpp": "1.6"}
    assert listed == [{"id": "DC", "site": "chicago", "is_online": False} | rating]


async def test_a_removed_charger_is_cut_off_and_its_stay_ends(rig, evagg):
    gone, kept = await rig.open("1.6", "1.6")
    await gone.plug_in(Car("A"))
    await rig.run(2)
    await kept.plug_in(Car("B"))
    misspelt = evagg("chargers", "remove", "cp1")
    assert (misspelt.returncode, "is not listed" in misspelt.stderr) == (2, True)
    assert evagg("chargers", "remove", "CP1").returncode == 0
    await rig.run(2)
    await gone.reader
    assert list(rig.gateway.stations) == ["CP2"]
    assert [stay.left_utc == iso(rig.time) for stay in await rig.stays()] == [True, False]


def test_a_link_keeps_its_site_and_a_released_file_of_links_opens(evagg):
    two_sites()
    Path("chargers").mkdir()
    Path("chargers/links.json").write_text(json.dumps({"card-old": token_hash("old")}))
    misspelt = evagg("chargers", "link", "A", "--site", "chicgo")
    assert (misspelt.returncode, "default, chicago" in misspelt.stderr) == (2, True)
    evagg("chargers", "link", "A", "--site", "chicago")
    token = evagg("chargers", "link", "A", "--replace").stdout.strip()[-32:]
    assert [(link.token_sha256, link.site) for link in read_links(Path("chargers")).values()] == [
        (token_hash("old"), None),
        (token_hash(token), "chicago"),
    ]
