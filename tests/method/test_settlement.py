from dataclasses import replace

import numpy as np
import pytest

from evagg_core.control.bid import Bid
from evagg_core.control.follow import clamped_sums
from evagg_core.control.lot import Outcome
from evagg_core.control.one_battery import post_process
from evagg_core.day.departures import split_shortfall
from evagg_core.market.actuals import Actuals
from evagg_core.market.history import Signal
from evagg_core.market.score import performance_score
from evagg_core.settings import SiteSettings
from evagg_core.value.drivers import split_rewards
from evagg_core.value.stream import Delivery, Pay
from tests.days import config_of, day_prices
from tests.support import TUESDAY, car, fleet_of

WAVE = np.sin(2 * np.pi * np.arange(1800) / 300)  # ten minutes a cycle


def battery_hour(start, charge, regulation, up, down, need, capacity=10, leaving=2):
    limits = {"need_mwh": need, "capacity_mwh": capacity, "leaving_mwh": leaving}
    return post_process(start, charge, regulation, Signal(up, down), **limits, efficiency=0.95)


def credits(score, rules="pjm", metered_mwh=0.0, **prices):
    """Price a MW of regulation at 09:00, with half a MWh of throughput."""
    config = config_of(fleet_of(car()), rules=rules, wear_usd_mwh=8)
    outcome, actuals = (
        Outcome(9, None, 0, 0, 0, metered_mwh, 0.5, score=score),
        Actuals(day_prices(**prices), {}, ()),
    )
    delivery = Delivery(
        TUESDAY, config.lot(config.fleet.at(0), TUESDAY), [outcome], [Bid(9, "bid", 0, np.ones(2))], actuals
    )
    return {
        name: usd.item()
        for stream in config.streams
        for name, usd in stream.settle(delivery).hourly_usd.items()
    }


@pytest.mark.parametrize(
    ("inputs", "stored", "missed", "handed"),
    [
        ((4, 0, 5, 0.40, 0.10, 3.0, 10, 4), 3, 1.93301, 3.0),
        ((9, 0, 8, 0.10, 0.40, 1.7, 10, 2), 10, 4.36015, 2.0),
        ((5, 1, 4, 0.25, 0.25, 1.7, 10, 2), 5.84737, 0, 1.7),
    ],
)
def test_the_post_process_matches_the_worked_rows(inputs, stored, missed, handed):
    done = battery_hour(*inputs)
    expected = pytest.approx((stored, missed, handed), abs=1e-5)
    assert (done.stored_mwh, done.missed_mw, done.handed_mwh) == expected


def test_the_clamp_undoes_only_regulation():
    done = battery_hour(start=2, charge=0, regulation=5, up=0.4, down=0.1, need=3, leaving=4)
    assert (done.stored_mwh, done.handed_mwh, done.missed_mw) == pytest.approx((2, 2, 5))


def test_a_signal_with_no_drift_misses_nothing():
    assert battery_hour(start=2, charge=0, regulation=5, up=0, down=0, need=3).missed_mw == 0


def test_an_hours_money_is_itemised():
    paid = credits(0.9, metered_mwh=0.5, rt_lmp=30, rmccp=20, rmpcp=2, mileage_ratio=30 / 6)
    assert (paid["capability_credit_usd"], paid["performance_credit_usd"]) == pytest.approx((18, 9))
    assert (paid["energy_credit_usd"], paid["wear_usd"]) == (-15, 4)


@pytest.mark.parametrize(("rules", "score", "usd"), [("pjm", 0.24, 0), ("pjm", 0.25, 5), ("paper", 0.2, 4)])
def test_pjm_pays_nothing_below_a_score_of_a_quarter(rules, score, usd):
    paid = credits(score, rules, rmccp=20)
    assert (paid["capability_credit_usd"], config_of(None, rules=rules).rules.is_forfeited(score)) == (
        usd,
        usd == 0,
    )


@pytest.mark.parametrize(
    ("response", "before_redesign", "after"),
    [(WAVE, 1, 1), (WAVE / 2, (1 + 1 + 0.5) / 3, 0.5), (WAVE * 0, 0, 0)],
    ids=["exact", "half", "none"],
)
def test_the_two_second_score(response, before_redesign, after):
    assert performance_score(WAVE, response, is_precision_only=False) == pytest.approx(before_redesign)
    assert performance_score(WAVE, response, is_precision_only=True) == pytest.approx(after)


def test_a_late_response_loses_delay_and_precision():
    # Noise correlates only at the true lag, 60 s of the 300 allowed, and unrelated values have no precision.
    signal = np.repeat(np.random.default_rng(0).uniform(-1, 1, 360), 5)
    score = performance_score(signal, np.roll(signal, 30), is_precision_only=False)
    assert score == pytest.approx((1 + 0.8 + 0) / 3, abs=0.01)


def test_the_vectorised_replay_equals_a_plain_loop():
    rng = np.random.default_rng(1)
    gains, high = rng.normal(0, 0.3, (1800, 3)), np.array([4.0, 6.0, 50.0])
    lows = np.linspace([0, 1, -50], [3, 1, -50], 1800)
    level, expected = np.full(3, 2.0), []
    for gain, low in zip(gains, lows, strict=True):
        expected.append(level := np.clip(level + gain, low, high))
    assert clamped_sums(np.full(3, 2.0), gains, lows, high) == pytest.approx(np.array(expected))


def test_rewards_follow_hours_plugged_in_and_add_up_to_the_cent():
    cars = fleet_of(car("a", 8, 10), car("b", 8, 10), car("c", 8, 10), car("d", 8, 14)).at(0)
    assert list(split_rewards(cars, 0.01, Pay(1000.01), SiteSettings())) == [166.67, 166.67, 166.67, 500.0]
    assert list(split_rewards(cars, 1, Pay(), SiteSettings(reward_per_car_usd=2))) == [2.17, 2.17, 2.16, 2.5]


def test_no_share_is_over_twice_the_notices_rate_and_a_reward_per_car_is_paid_whole():
    cars, both = (
        fleet_of(car("a", 8, 10), car("b", 8, 14)).at(0),
        {"fixed_reward_usd": 80, "reward_per_car_usd": 7},
    )
    assert list(split_rewards(cars, 0, Pay(80, 1), SiteSettings())) == [4, 12]
    assert list(split_rewards(cars, 0, Pay(80, 5), SiteSettings())) == [20, 60]
    assert list(split_rewards(cars, 0, Pay(150, 1), SiteSettings(**both))) == [7 + 4, 7 + 12]


@pytest.mark.parametrize("seed", range(20))
def test_rewards_add_up_for_any_fleet(seed):
    rng = np.random.default_rng(seed)
    stays = [car(str(n), 6, int(rng.integers(6, 20))) for n in range(rng.integers(1, 60))]
    cents, each_cents = int(rng.integers(150_000)), int(rng.integers(500))
    settings = SiteSettings(fixed_reward_usd=10, reward_per_car_usd=each_cents / 100)
    shares_cents = split_rewards(fleet_of(*stays).at(0), cents / 100, Pay(), settings) * 100
    assert shares_cents == pytest.approx(shares_cents.round())
    assert round(shares_cents.sum()) == 1000 + cents + each_cents * len(stays)
    assert shares_cents.round().min() >= each_cents


def test_shortfall_is_split_by_cause():
    slow = [car(name, 8, 10, soc=0, want=30, capacity=100, power=10) for name in ("a", "b", "c")]
    cars = replace(fleet_of(*slow).at(0), left_h=np.array([10, 10, 9.0]))
    short = split_shortfall(cars, *np.array([[20, 15, 10.0], *[[20, 20, 10]] * 3]), efficiency=1)
    assert list(short.out_of_reach_kwh) == [10, 10, 10]
    assert list(short.avoidable_kwh) == [0, 5, 0]
    assert list(short.left_early_kwh) == [0, 0, 10]
