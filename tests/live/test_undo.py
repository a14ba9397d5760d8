"""A wrong import, then its undo, leaves prices and settled totals as they were."""

from pathlib import Path

import pandas as pd
import pytest

from evagg_core import query
from evagg_core.clock import local_time, plan_time
from evagg_core.pjm.importing import import_files
from evagg_core.store.tables.results import DAYS, DEPARTURES, SETTLEMENTS
from tests.live.world import CARS, SETTINGS, write_config
from tests.pjm.made_up import export, hours_of
from tests.support import TUESDAY, a_few, fleet_file, fleet_of, load_market, made_up_market, run_hour, site

HOURS = hours_of("2024-10-29", "2024-10-29")
WRONG = {
    "a price": {"pnode_id": 1, "pnode_name": "PJM-RTO", "total_lmp_rt": 900, "version_nbr": 2},
    "mileage that was assumed until then": {"rega_hourly": 1, "regd_hourly": 90},
    "a signal that was assumed until then": {"signal_up": 0.9, "signal_down": 0.05},
}


def books(store):
    stamps = ["revision", "settled_at"]
    tables = [
        store.read(table).drop(columns=stamps, errors="ignore") for table in (SETTLEMENTS, DAYS, DEPARTURES)
    ]
    return [*tables, query("FROM market")]


def check_same(now, before):
    for ours, theirs in zip(now, before, strict=True):
        pd.testing.assert_frame_equal(ours, theirs)


def import_wrong(store, hours, columns):
    return import_files(store, [export(Path("wrong.csv"), hours, **columns)], known_at=hours[-1])[
        0
    ].origin.import_id


@pytest.fixture
def settled(world):
    for hour in (8, 9, 10, 11):
        assert not world.hour(f"2024-10-29 {hour:02}:15").failures
    assert not world.hour("2024-10-30 00:20").failures
    return world


@pytest.mark.parametrize("kind", a_few(WRONG, ["a price"]))
def test_live_books_go_back(settled, evagg, kind):
    before = books(settled.store)
    import_id = import_wrong(settled.store, HOURS, WRONG[kind])
    assert not settled.hour("2024-10-30 00:21").failures
    assert abs(settled.read(DAYS)["credit_usd"].sum() - before[1]["credit_usd"].sum()) > 1
    kept = len(settled.read(SETTLEMENTS, with_superseded=True))

    assert evagg("import", "--undo", import_id).returncode == 0

    check_same(books(settled.store), before)
    assert len(settled.read(SETTLEMENTS, with_superseded=True)) > kept
    assert not settled.hour("2024-10-30 00:22").failures
    check_same(books(settled.store), before)


def test_so_do_those_of_an_old_day_and_a_site_that_was_removed(settled, evagg):
    import_id = import_wrong(settled.store, HOURS, WRONG["a price"])
    right = settled.read(SETTLEMENTS)["energy_credit_usd"].sum()
    assert not settled.hour("2025-03-01 00:20").failures  # which also closes the day
    assert settled.read(DAYS)["energy_credit_usd"].sum() != pytest.approx(right)
    write_config([{"name": "other"}])

    assert evagg("import", "--undo", import_id).returncode == 0

    assert settled.read(DAYS)["energy_credit_usd"].sum() == pytest.approx(right)


def test_hours_that_had_no_other_price_are_unsettled_again(store, evagg):
    market = made_up_market(last=TUESDAY)
    market.loc[local_time(TUESDAY) :, "rt_lmp"] = None
    load_market(store, market)
    own = {name: value for name, value in SETTINGS.items() if not name.startswith("pjm_")}
    replayed = site(fleet=fleet_file(fleet_of(*CARS)), **own)
    run_hour(store, replayed, plan_time(TUESDAY), "day_ahead")
    for hour in (8.25, 9.25, 25):
        run_hour(store, replayed, local_time(TUESDAY, hour))
    before = books(store)
    wrong = {"pnode_id": 0, "pnode_name": replayed.node, "total_lmp_rt": 900}
    import_id = import_wrong(store, hours_of(str(TUESDAY), str(TUESDAY)), wrong)
    run_hour(store, replayed, local_time(TUESDAY, 26))
    assert (len(before[0]), len(store.read(SETTLEMENTS))) == (0, 5)  # the cars are there from 8 to 13

    assert evagg("import", "--undo", import_id).returncode == 0

    check_same(books(store), before)
