"""A pool's one offer as its sites fail, pause or are awarded less; and a tariff site with no PJM at all."""

import pytest
import time_machine

from evagg_core.day.bid import bid_hour
from evagg_core.errors import SolverError, StoreError
from evagg_core.live.outbox.sending import Outbox
from evagg_core.store import layout
from evagg_core.store.tables.decisions import BIDS, PLANS
from evagg_core.store.tables.results import SETTLEMENTS
from tests.live.world import at, write_config
from tests.retail import lot, rate_file
from tests.support import car, fleet_file, fleet_of, load_split


@pytest.fixture
def pool(unplanned):
    """Three sites that can each offer 70 kW."""
    cars = fleet_file(fleet_of(car(arrive=8, leave=13, want=50, capacity=1000, power=70)), "one.csv")
    write_config([{"name": name, "pool": "east"} for name in "abc"], fleet=str(cars), policy="base")
    assert not unplanned.plan("2024-10-28 16:00").failures
    return unplanned


def latest(world):
    bodies = {body["site"]: body for body in world.hook.accepted("bid")}
    return {site: (body["regulation_mw"], body["pool_regulation_mw"]) for site, body in bodies.items()}


def test_a_site_that_fails_shrinks_the_offer_and_alone_is_alerted(pool):
    layout.files(pool.store.root, PLANS, {"site": "c"})[0].write_bytes(b"")
    assert [site for site, _ in pool.hour("2024-10-29 08:15").failures] == ["east"]
    assert latest(pool) == {"a": (0.05, 0.1), "b": (0.05, 0.1)}
    assert [each["site"] for each in pool.alarm.accepted("alert") if each["problem"] == "bid_failed"] == ["c"]


def test_a_pause_and_an_award_are_shared_out_sent_again_and_settled(pool, evagg):
    assert not pool.hour("2024-10-29 08:15").failures
    assert latest(pool) == {"a": (0.067, 0.2), "b": (0.067, 0.2), "c": (0.066, 0.2)}
    with time_machine.travel(at("2024-10-29 08:20")):
        assert evagg("pause", "--site", "c").returncode == 0
    assert latest(pool) == {"a": (0.05, 0.1), "b": (0.05, 0.1), "c": (0, 0.1)}

    assert not pool.hour("2024-10-29 09:15").failures
    assert list(pool.read(BIDS, hour_utc=at("2024-10-29 10:00"))["regulation_mw"]) == [0.05, 0.05, 0]
    pool.drop("awards.csv", "site,start_utc,end_utc,awarded_mw\neast,2024-10-29T13:30Z,2024-10-29T14:00Z,0\n")
    assert not pool.hour("2024-10-29 10:15").failures
    assert list(pool.read(SETTLEMENTS, hour_utc=at("2024-10-29 09:00"))["awarded_mw"]) == [0.025, 0.025, 0]


def test_a_pools_award_in_one_direction_is_shared_out_and_leaves_the_other(unplanned):
    pool = unplanned
    write_config([{"name": name, "pool": "east"} for name in "abc"])
    assert not pool.plan("2024-10-28 16:00").failures
    load_split(pool.store, at("2024-10-22 00:00"), 24 * 7 + 10, rmccp_up=40, rmccp_down=40)
    assert not pool.hour("2024-10-29 08:15").failures
    offered = pool.hook.accepted("bid")[-1]
    assert min(offered["pool_regulation_up_mw"], offered["pool_regulation_down_mw"]) > 0
    row = "east,2024-10-29T13:00Z,2024-10-29T14:00Z,0,down"
    pool.drop("awards.csv", f"site,start_utc,end_utc,awarded_mw,direction\n{row}\n")
    assert not pool.hour("2024-10-29 08:22").failures
    bodies = pool.hook.accepted("bid")[-3:]
    assert {
        (each["revision"], each["pool_regulation_down_mw"], each["pool_regulation_mw"]) for each in bodies
    } == {(2, 0, 0)}
    assert sum(each["regulation_up_mw"] for each in bodies) == pytest.approx(offered["pool_regulation_up_mw"])


def test_a_tariff_site_with_no_regulation_asks_pjm_nothing_and_sends_a_budget_on_a_sunday(
    unplanned, monkeypatch
):
    world = unplanned
    monkeypatch.delenv("PJM_API_KEY")
    write_config(
        tariff=str(rate_file()), fleet=str(lot(name="ten.csv")), regulation=False, incentive_usd=None
    )
    assert not world.hour("2024-11-03T23:15-05:00").failures
    assert not world.hour("2024-11-04 07:15").failures
    night, morning = world.hook.accepted("bid")
    assert (night["hour_utc"], night["regulation_mw"]) == ("2024-11-04T05:00:00Z", 0)
    assert (morning["site_limit_kw"], morning["set_points"]) == (pytest.approx(20, abs=0.01), [])
    assert not world.pjm.requests
    assert world.problems() == {"missed_gate"}


def test_a_member_that_is_mended_before_the_gate_leaves_the_pools_offer_as_it_was_sent(pool):
    plans = layout.files(pool.store.root, PLANS, {"site": "c"})[0]
    sound = plans.read_bytes()
    plans.write_bytes(b"")
    pool.hour("2024-10-29 08:15")
    plans.write_bytes(sound)
    assert not pool.hour("2024-10-29 08:20", due="2024-10-29 08:15").failures
    assert latest(pool) == {"a": (0.05, 0.1), "b": (0.05, 0.1), "c": (0, 0.1)}


def test_a_second_solve_that_fails_leaves_a_whole_offer(pool, monkeypatch):
    def fail_for_c(hour, most_mw):
        if hour.config.site == "c" and most_mw < 1:
            raise SolverError("out of time")
        return bid_hour(hour, most_mw)

    monkeypatch.setattr("evagg_core.day.pool.bid_hour", fail_for_c)
    pool.hour("2024-10-29 08:15")
    assert latest(pool) == {"a": (0.05, 0.1), "b": (0.05, 0.1)}


def test_a_member_whose_bid_cannot_be_stored_shrinks_the_others_to_a_whole_offer(pool, monkeypatch):
    commit = Outbox.commit

    def fail_for_c(outbox, store, config, *more):
        if config.site == "c":
            raise StoreError("the disk is full")
        commit(outbox, store, config, *more)

    monkeypatch.setattr(Outbox, "commit", fail_for_c)
    pool.hour("2024-10-29 08:15")
    assert latest(pool) == {"a": (0.05, 0.1), "b": (0.05, 0.1)}
