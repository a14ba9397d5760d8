"""Bids and notices that were sent still stand after a restore, or when their site leaves the settings."""

import shutil

import pytest
import time_machine

from evagg_core.store.tables.decisions import BIDS, PLANS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from tests.live.billed import configure, run
from tests.live.world import at, write_config


def plan_twice(world, monkeypatch, lost=()):
    """Plan at an incentive of $12, restore the store from before that, and plan at $30."""
    shutil.copytree("parquet_store", "backup")
    for incentive_usd in ("12", "30"):
        monkeypatch.setenv("EVAGG_INCENTIVE_USD", incentive_usd)
        assert not world.plan("2024-10-28 16:00").failures
        if incentive_usd == "12":
            for folder in ("parquet_store", *lost):
                shutil.rmtree(folder)
            shutil.copytree("backup", "parquet_store")
    return world.hook.accepted("notice")


def test_after_a_restore_the_plan_keeps_to_the_notice_in_the_outbox(unplanned, monkeypatch):
    assert [body["incentive_usd"] for body in plan_twice(unplanned, monkeypatch)] == [12]
    assert unplanned.read(PLANS)["incentive_usd"].item() == 12


def test_with_the_outbox_lost_too_another_body_has_another_id(unplanned, monkeypatch):
    first, second = plan_twice(unplanned, monkeypatch, lost=["outbox"])
    assert (first["incentive_usd"], second["incentive_usd"]) == (12, 30)
    assert first["id"] != second["id"]


def test_after_a_restore_an_hour_in_the_outbox_is_not_bid_again(world):
    shutil.copytree("parquet_store", "backup")
    world.hour("2024-10-29 08:15")
    shutil.rmtree("parquet_store")
    shutil.copytree("backup", "parquet_store")
    assert not world.hour("2024-10-29 08:20", due="2024-10-29 08:15").failures
    assert (len(world.hook.accepted("bid")), len(world.read(BIDS))) == (1, 0)


def test_a_removed_sites_bid_is_settled_and_someone_is_told(world):
    world.hour("2024-10-29 08:15")
    write_config([{"name": "renamed"}])
    assert not world.hour("2024-10-29 13:15").failures
    hour = world.read(SETTLEMENTS, site="default", hour_utc=at("2024-10-29 09:00"))
    assert hour["regulation_mw"].item() == world.hook.accepted("bid")[0]["regulation_mw"] > 0
    assert list(world.read(DAYS)["site"]) == ["default"]
    assert "site_removed" in world.alerted()
    assert "site_removed" in world.problems()


def test_a_renamed_site_does_not_bid_an_hour_that_it_bid_under_its_old_name(empty):
    configure()
    run(empty, "08:15")
    configure(sites=[{"name": "renamed"}])
    assert not empty.hour("2024-10-29 08:20", due="2024-10-29 08:15").failures
    run(empty, "09:15")
    sent = [(body["site"], body["status"]) for body in empty.hook.accepted("bid")]
    assert sent == [("default", "bid"), ("renamed", "charge_only"), ("renamed", "bid")]


def test_a_withdrawal_keeps_the_import_limit(unplanned, evagg):
    write_config(import_limit_kw=250)
    unplanned.plan("2024-10-28 16:00")
    unplanned.hour("2024-10-29 08:15")
    with time_machine.travel(at("2024-10-29 08:20")):
        evagg("pause")
    body = unplanned.hook.accepted("bid")[-1]
    assert (body["revision"], body["site_limit_kw"]) == (2, pytest.approx(250))
