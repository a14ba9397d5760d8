"""A command replaces only a file of the kind that it writes."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from evagg_chargers.journal_tools import card_hasher
from evagg_core.settings import load_settings

LOG = "start,end,kwh\n2019-05-01 08:30,2019-05-01 17:15,20\n"


@pytest.mark.parametrize("flags", [(), ("--replace",), ("other.csv",)])
def test_a_fleet_never_replaces_a_log(evagg, flags):
    for name in ("sessions.csv", "other.csv"):
        Path(name).write_text(LOG)
    done = evagg("fleet", "-o", "sessions.csv", *flags)
    assert (done.returncode, Path("sessions.csv").read_text()) == (2, LOG)
    assert "sessions.csv is not a fleet file" in done.stderr


def test_generated_cars_replace_a_sites_own_fleet_only_when_told_to(evagg):
    def cars(*flags):
        code = evagg("fleet", "-o", "own.csv", *flags).returncode
        return code, len({line.split(",")[0] for line in Path("own.csv").read_text().splitlines()[1:]})

    Path("own.csv").touch()
    assert [cars("--cars", 2), cars("--cars", 3)] == [(0, 2), (0, 3)]
    Path("evagg.toml").write_text('fleet = "own.csv"')
    Path("log.csv").write_text(LOG)
    assert [cars("--cars", 4), cars("--cars", 4, "--replace"), cars("log.csv")] == [(2, 3), (0, 4), (0, 1)]


def test_a_backup_replaces_only_a_backup(evagg):
    folder = load_settings().chargers
    folder.mkdir()
    card_hasher(folder)
    Path("copy.tmp").write_text(LOG)
    with closing(sqlite3.connect("other.sqlite")) as other:
        other.execute("CREATE TABLE records (title)")
    before = {path: path.read_bytes() for path in map(Path, ("copy.tmp", "other.sqlite"))}
    names = "copy", "copy", "copy.tmp", "other.sqlite", folder / "journal.sqlite-wal"
    assert [evagg("chargers", "backup", name).returncode for name in names] == [0, 0, 2, 2, 2]
    assert {path: path.read_bytes() for path in before} == before
    assert Path("copy").stat().st_mode & 0o777 == 0o600
