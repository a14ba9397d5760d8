"""Seeded property tests: whatever the fleet, prices and signal, limits hold and drivers get their charge."""

import numpy as np
import pytest

from evagg_core.day.departures import Departures, split_shortfall
from evagg_core.market.history import Signal
from evagg_core.stays.attendance import Attendance, with_surprises
from evagg_core.value.drivers import split_rewards
from evagg_core.value.stream import Pay
from tests.days import bid_of, config_of, day_prices, forecast_of, split_series
from tests.support import TUESDAY, car, fleet_of

ETA, SLACK = 0.95, 1e-6
SIGNALS = ("hourly", "pinned up", "pinned down", "samples", "samples up", "samples down")
# The tests below choose an import limit by seed, and the three quick seeds cover every limit.
SEEDS = [0, 3, 4, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 5))]


def random_cars(rng, count):
    cars = []
    for number in range(count):
        arrive, power = int(rng.integers(4, 15)), float(rng.choice([7, 22, 50, 150]))
        stay = {"arrive": arrive, "leave": int(rng.integers(arrive + 1, 23))}
        minutes = {
            f"{end}_minute": int(rng.choice([0, rng.integers(60)])) for end in ("arrival", "departure")
        }
        charge = {
            "soc": rng.choice([0, 100, *rng.uniform(0, 100, 4)]),
            "want": rng.choice([100, *rng.uniform(0, 100, 3)]),
        }
        charger = {"power": power, "discharge_kw": power * rng.choice([0, 0.5, 1, 1])}
        battery = {"capacity": rng.uniform(20, 120), "floor_soc_pct": rng.uniform(0, 40)}
        cars.append(car(f"car {number}", **stay, **minutes, **charge, **charger, **battery))
    return cars


def random_prices(rng, is_split=False):
    lmp = rng.normal(25, 50, 24) * (rng.random(24) > 0.15)
    up, down = rng.uniform(0, 0.5, (2, 24))
    pay = rng.exponential(80, 24) * (rng.random(24) > 0.15)
    split = split_series(pay * (share := rng.random(24)), pay * (1 - share)) if is_split else {"rmccp": pay}
    return day_prices(rt_lmp=lmp, signal_up=up, signal_down=down, **split)


def random_signals(rng, kind):
    if kind == "hourly":
        return [Signal(*rng.dirichlet([1, 1, 1])[:2]) for _ in range(24)]
    level = 1.0 if kind.endswith("up") else -1.0
    if kind.startswith("pinned"):
        return [Signal(max(level, 0), max(-level, 0))] * 24
    wandering = np.sin(rng.normal(0, 0.08, (24, 1800)).cumsum(axis=1))
    hours = wandering if kind == "samples" else np.full((24, 1800), level)
    return [Signal(hour.clip(0).mean(), (-hour).clip(0).mean(), hour) for hour in hours]


def run_day(config, attendance, prices, signals):
    """Bid each hour knowing what a real bid would, then let the whole day happen."""
    settings, bids, is_certain = config.settings, {}, attendance.is_certain
    errors = np.linspace(-0.2, 0.2, 4) if settings.policy == "adaptive" else np.zeros(0)
    for hour in settings.hours:
        late = settings.rules == "pjm"
        lot = config.lot(attendance.seen_at(hour - 0.6), TUESDAY, is_certain=is_certain)
        view = forecast_of(prices, hour, signals[: hour - late], drift_errors=errors)
        bids[hour] = bid_of(config, lot, bids, view, hour)
    lot = config.lot(attendance.actual, TUESDAY, is_certain=is_certain)
    outcomes = lot.run(bids, signals, until=24)
    final_kwh = lot.final_kwh(outcomes)
    left = Departures(
        lot.cars,
        final_kwh,
        split_shortfall(lot.cars, final_kwh, *[lot.due_kwh(outcomes)] * 3, ETA),
        split_rewards(lot.cars, 0, Pay(1000), settings),
        lot.held_back_kwh,
    )
    assert {bid.status for bid in bids.values()} == {"bid"}
    return bids, outcomes, left


def random_day(seed, signal, count=None, is_split=False, **settings):
    rng = np.random.default_rng([seed, SIGNALS.index(signal)])
    fleet = fleet_of(*random_cars(rng, count or rng.integers(5, 40)))
    config = config_of(fleet, policy=("base", "paper", "adaptive")[seed % 3], seed=seed, **settings)
    cars = fleet.at(0)
    came = with_surprises(cars, config.settings, "site", TUESDAY) if config.settings.has_surprises else cars
    signals = random_signals(rng, signal)
    return (
        config.settings,
        signals,
        *run_day(config, Attendance(cars, came), random_prices(rng, is_split), signals),
    )


def plain_charging_kwh(cars, limit_kw):
    """One car at a time, the least slack first, written apart from the code under test."""
    energy = list(cars.arrival_kwh)
    for hour in range(24):

        def slack(i, hour=hour):
            needed_h = max(0, cars.wanted_kwh[i] - energy[i]) / (ETA * cars.charge_kw[i])
            return cars.departure_h[i] - max(hour, cars.arrival_h[i]) - needed_h

        free_kw = limit_kw or np.inf
        for i in sorted(range(len(cars)), key=slack):
            if (here_h := min(hour + 1, cars.left_h[i]) - max(hour, cars.arrival_h[i])) > 0:
                kw = min(cars.charge_kw[i], free_kw, max(0, cars.wanted_kwh[i] - energy[i]) / (ETA * here_h))
                energy[i] += ETA * kw * here_h
                free_kw -= kw
    return np.array(energy)


def check_each_car(settings, bids, outcomes, left):
    cars, before_kwh = left.cars, left.cars.arrival_kwh
    for outcome in outcomes:
        done, here_h = outcome.cars, cars.presence[:, outcome.hour]
        assert done.energy_kwh == pytest.approx(before_kwh + ETA * done.drawn_kwh - done.fed_kwh / ETA)
        assert min(done.drawn_kwh.min(initial=0), done.fed_kwh.min(initial=0)) >= -SLACK
        assert (done.drawn_kwh <= done.peak_draw_kw * here_h + SLACK).all()
        assert (done.fed_kwh <= done.peak_feed_kw * here_h + SLACK).all()
        assert (done.peak_draw_kw <= cars.charge_kw + SLACK).all()
        assert (done.peak_feed_kw <= cars.discharge_kw + SLACK).all()
        assert (done.energy_kwh <= cars.capacity_kwh + SLACK).all()
        assert (done.energy_kwh >= np.minimum(cars.floor_kwh, before_kwh) - SLACK).all()
        assert done.peak_draw_kw.sum() <= (settings.import_limit_kw or np.inf) + SLACK
        assert done.peak_feed_kw.sum() <= (settings.export_limit_kw or np.inf) + SLACK
        assert outcome.score is None or 0 <= outcome.score <= 1
        before_kwh = done.energy_kwh
    for bid in bids.values():
        assert bid.offers_mw * 10 == pytest.approx((bid.offers_mw * 10).round())
        assert bid.set_points.shares_kw.min(axis=0).sum() == pytest.approx(bid.regulation_mw * 1000)
        assert bid.set_points.shares_kw.sum(axis=1) == pytest.approx(bid.offers_mw * 1000)

    stayed = cars.left_h == cars.departure_h
    due_kwh = np.minimum(cars.wanted_kwh, plain_charging_kwh(cars, settings.import_limit_kw))
    assert (left.final_kwh >= due_kwh - 1e-5)[stayed].all()
    assert not left.shortfalls.avoidable_kwh.any()
    recorded_kwh = left.shortfalls.out_of_reach_kwh + left.shortfalls.left_early_kwh
    assert recorded_kwh == pytest.approx((cars.wanted_kwh - left.final_kwh).clip(0), abs=1e-5)


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("seed", SEEDS)
def test_each_car_gets_its_charge_under_any_signal(seed, signal):
    settings, _, bids, outcomes, left = random_day(seed, signal)
    check_each_car(settings, bids, outcomes, left)
    assert any(bid.regulation_mw for bid in bids.values()) or len(left.cars) < 15


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("seed", SEEDS)
def test_site_limits_hold_and_leave_nobody_worse_off_than_plain_charging(seed, signal):
    limits = {"import_limit_kw": (40, 150, 400)[seed // 2], "export_limit_kw": 120}
    settings, _, *day = random_day(seed, signal, **limits)
    check_each_car(settings, *day)


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_guarantee_survives_surprises(seed, signal):
    surprises = {
        "no_show_rate": 0.2,
        "extra_car_rate": 0.2,
        "early_leave_rate": 0.2,
        "arrival_soc_sd_pct": 15,
    }
    settings, _, *day = random_day(seed, signal, import_limit_kw=(None, 250)[seed % 2], **surprises)
    check_each_car(settings, *day)


@pytest.mark.parametrize("seed", range(6))
def test_one_car(seed):
    settings, _, *day = random_day(seed, "hourly", count=1)
    check_each_car(settings, *day)


@pytest.mark.parametrize("count", [1, 25])
@pytest.mark.parametrize("signal", SIGNALS[:3])
@pytest.mark.parametrize("seed", range(6))
def test_the_papers_pool_invents_no_energy(seed, signal, count):
    settings, signals, bids, outcomes, left = random_day(seed, signal, count, rules="paper")
    cars, moved_mwh = left.cars, 0.0
    for outcome in outcomes:
        bid, asked, usable = bids[outcome.hour], signals[outcome.hour], cars.is_usable(outcome.hour)
        assert abs(bid.energy_mw) + bid.regulation_mw <= cars.charge_kw[usable].sum() / 1000 + SLACK
        assert -SLACK <= outcome.stored_mwh <= cars.capacity_kwh[usable].sum() / 1000 + SLACK
        assert -SLACK <= outcome.missed_mw <= bid.regulation_mw + SLACK
        performed_mw, metered = bid.regulation_mw - outcome.missed_mw, outcome.metered_mwh
        moved_mwh += ETA * (max(metered, 0) + performed_mw * asked.down)
        moved_mwh -= (max(-metered, 0) + performed_mw * asked.up) / ETA

    pooled = np.any([cars.is_usable(hour) for hour in settings.hours], axis=0)
    assert (left.final_kwh - cars.arrival_kwh)[pooled].sum() == pytest.approx(moved_mwh * 1000, abs=1e-3)
    lacking = left.shortfalls
    recorded_kwh = lacking.out_of_reach_kwh + lacking.left_early_kwh + lacking.avoidable_kwh
    assert recorded_kwh == pytest.approx((cars.wanted_kwh - left.final_kwh).clip(0), abs=1e-5)


@pytest.mark.parametrize("rules", ["paper", "pjm"])
def test_an_empty_lot_bids_nothing(rules):
    config = config_of(fleet_of(car()), rules=rules, policy="paper")
    nobody = config.fleet.at(0)[np.array([False])]
    rng = np.random.default_rng(0)
    bids, outcomes, left = run_day(
        config, Attendance(nobody, nobody), random_prices(rng), random_signals(rng, "hourly")
    )
    assert [(bid.energy_mw, bid.regulation_mw) for bid in bids.values()] == [(0, 0)] * 13
    assert sum(outcome.metered_mwh for outcome in outcomes) == left.rewards_usd.sum() == 0


def test_one_way_chargers_regulate_around_a_charging_base_point():
    cars = [car(str(n), 6, 18, soc=10, want=90, capacity=80, power=7, discharge_kw=0) for n in range(100)]
    config = config_of(fleet_of(*cars), policy="base")
    here = config.fleet.at(0)
    bids, *day = run_day(config, Attendance(here, here), day_prices(rmccp=100), [Signal(0.25, 0.25)] * 24)
    check_each_car(config.settings, bids, *day)
    assert max(bid.regulation_mw for bid in bids.values()) == 0.3  # half of 0.7 MW, in whole steps
    assert all(bid.energy_mw >= bid.regulation_mw - SLACK for bid in bids.values())


def test_a_car_with_no_whole_hour_is_charged_and_paid():
    config = config_of(fleet_of(car(arrive=8, leave=9, soc=50, want=60, arrival_minute=30)), policy="base")
    here = config.fleet.at(0)
    _, outcomes, left = run_day(config, Attendance(here, here), day_prices(), [Signal(0.25, 0.25)] * 24)
    assert (left.final_kwh, left.rewards_usd) == (pytest.approx([30]), [1000])
    assert sum(outcome.metered_mwh for outcome in outcomes) == pytest.approx(0.005 / ETA)


def test_a_one_way_car_is_not_filled_beyond_its_wish_on_behalf_of_another():
    cars = [car("early", 6, 18, soc=50, want=50, discharge_kw=0), car("late", 13, 18, soc=20, discharge_kw=0)]
    config = config_of(fleet_of(*cars), policy="base")
    here, cheap_morning = config.fleet.at(0), day_prices(rt_lmp=np.where(np.arange(24) < 12, 5, 80))
    *_, left = run_day(config, Attendance(here, here), cheap_morning, [Signal(0.25, 0.25)] * 24)
    assert left.final_kwh == pytest.approx([25, 40])


@pytest.mark.parametrize(("seed", "signal"), list(enumerate(SIGNALS)))
def test_the_guarantee_and_the_limits_hold_with_offers_apart(seed, signal):
    limits = {"import_limit_kw": 400, "export_limit_kw": 120, "least_power_kw": 1.4} if seed % 2 else {}
    settings, _, bids, *day = random_day(seed, signal, count=30, is_split=True, **limits)
    check_each_car(settings, bids, *day)
    assert any(bid.offers_mw[0] != bid.offers_mw[1] for bid in bids.values())
