"""Under the default settings, nothing that is made up becomes an offer, a promise or a payment."""

import pytest
import time_machine

from evagg_core.live.run import LiveRun, ReplayClock
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import DEPARTURES
from tests.live import billed
from tests.live.reports import report, stay
from tests.live.world import at, write_config

DEFAULTS = {"bid_in_shadow": None, "fixed_reward_usd": None}


def test_a_site_with_no_fleet_runs_no_day_until_it_has_a_history(unplanned):
    write_config(**DEFAULTS, fleet=None)
    assert not unplanned.plan("2024-10-28 16:00").failures
    outcome = unplanned.hour("2024-10-29 08:15")
    assert (outcome.failures, outcome.notes, unplanned.outbox("bid")) == ([], [], [])
    assert "set fleet" in unplanned.read(PLANS)["notes"].item()

    days = ("2024-10-23", "2024-10-24", "2024-10-25")
    report(
        unplanned, "09:00", [stay(f"card-{n}", f"{d} 08:00", f"{d} 13:00") for d in days for n in range(4)]
    )
    assert not unplanned.plan("2024-10-29 16:00").failures
    told = [(n["is_active"], n["rewards_usd"], n["reward_usd_per_hour"]) for n in unplanned.outbox("notice")]
    assert told == [(False, 0, 0), (True, 4 * 5, 1)]


@pytest.mark.parametrize(("today", "rewards_usd"), [("2024-10-29 09:00", 0), ("2024-10-30 09:00", 1000)])
def test_only_a_replay_of_a_day_that_is_over_has_the_papers_lot(unplanned, today, rewards_usd):
    write_config(**DEFAULTS, fleet=None)
    with time_machine.travel(at(today)):
        plan = LiveRun(unplanned.settings, ReplayClock(at("2024-10-28 16:00"))).plan("default").iloc[0]
    assert (plan["is_active"], plan["expected_rewards_usd"]) == (rewards_usd > 0, rewards_usd)


@pytest.mark.parametrize(("cars", "each_usd"), [(1, 10), (4, 7.5), (6, 5)])
def test_those_who_come_share_five_dollars_an_expected_car_at_up_to_twice_the_rate(unplanned, cars, each_usd):
    """Six cars are expected for five hours, so the notice says $30, or $1 an hour."""
    write_config(**DEFAULTS)
    unplanned.plan("2024-10-28 16:00")
    (notice,) = unplanned.outbox("notice")
    assert (notice["rewards_usd"], notice["reward_usd_per_hour"]) == (30, 1)
    report(unplanned, "08:05", [stay(f"card-{n}") for n in range(cars)])
    assert not unplanned.hour("2024-10-29 14:15").failures
    assert list(unplanned.read(DEPARTURES)["reward_usd"]) == [each_usd] * cars


def test_a_card_that_the_gateway_does_not_know_earns_nothing(unplanned):
    write_config(**DEFAULTS | {"fixed_reward_usd": 6, "reward_per_car_usd": 1})
    unplanned.plan("2024-10-28 16:00")
    marks = {"known": "true", "stranger": "false", "unmarked": None}
    assert not report(unplanned, "08:05", [stay(name, is_paid=mark) for name, mark in marks.items()])
    assert not unplanned.hour("2024-10-29 14:15").failures
    paid_usd = dict(unplanned.read(DEPARTURES)[["vehicle_id", "reward_usd"]].to_numpy())
    assert paid_usd == {"known": 1 + 3, "stranger": 0, "unmarked": 1 + 3}


@pytest.mark.parametrize("fleet", [{}, {"fleet": None}])
def test_a_tariff_site_has_no_reward_and_needs_no_fleet(empty, fleet):
    billed.configure(**DEFAULTS, **fleet)
    assert not empty.plan("2024-10-28 16:00").failures
    assert empty.read(PLANS)[["expected_rewards_usd", "expected_profit_usd"]].to_numpy().tolist() == [[0, 0]]
    report(empty, "08:05", billed.ten_stays())
    billed.run(empty, "08:15")
    assert 0 < billed.budget_kw(empty, "09:00") <= 70
