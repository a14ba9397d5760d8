"""The controller, as a function."""

import numpy as np
import pytest

from evagg_core.control.share import Told, least_total_kw, owed_within_kw, share_power_kw
from evagg_core.settings import SiteSettings
from evagg_core.stays.forecast import PastStays, forecast_stay
from evagg_core.stays.wiring import Wiring


def promised(kwh, hours_left, most_kw, step_h):
    told = Told(0 * kwh, most_kw, kwh, hours_left, np.full(len(kwh), -1), np.zeros(0))
    return told.plugged_in(0, 0 * kwh, np.minimum(most_kw, kwh / step_h))


def shared_kw(budget_kw, *cars, step_h=1 / 12, least_kw=0.0, limit_kw=1e6):
    cars = promised(*cars, step_h)
    total_kw = max(budget_kw, least_total_kw(cars, 0, np.full(24, budget_kw), step_h))
    wiring = Wiring.of(SiteSettings(import_limit_kw=limit_kw).all_circuits(), [""] * len(cars.most_kw))
    return share_power_kw(total_kw, cars, owed_within_kw(cars, wiring, step_h, least_kw), wiring, least_kw)


@pytest.mark.parametrize("seed", range(20))
def test_sharing_keeps_the_promise_the_limit_and_the_least_power(seed):
    rng = np.random.default_rng(seed)
    most_kw, hours = rng.choice([3.3, 7, 11], 30), rng.integers(1, 100, 30) / 12
    needed_kwh = most_kw * hours * rng.choice([1, *rng.random(3)], 30)
    for limit_kw in (1e6, 60):
        left_kwh = needed_kwh.copy()
        for step in range(100):
            here, budget_kw = hours > step / 12 + 1e-9, rng.uniform(0, 80)
            cars = left_kwh[here], hours[here] - step / 12, most_kw[here]
            power_kw = shared_kw(budget_kw, *cars, least_kw=1.25, limit_kw=limit_kw)
            is_the_last = np.isclose(power_kw / 12, cars[0])
            assert ((power_kw == 0) | (power_kw >= 1.25 - 1e-9) | is_the_last).all()
            assert (power_kw <= most_kw[here] + 1e-9).all()
            assert power_kw.sum() <= limit_kw + 1e-6
            # The budget is passed only if, kept from now on, it would leave some promise out of reach.
            times_h = np.arange(1, 101)[:, None] / 12
            due_kwh = (np.minimum(cars[0], cars[2] * cars[1]) - cars[2] * (cars[1] - times_h).clip(0)).clip(0)
            if (due_kwh.sum(axis=1) <= min(budget_kw, limit_kw) * times_h[:, 0]).all():
                assert power_kw.sum() <= budget_kw + 1.25 * (due_kwh[0] > 0).sum() + 1e-6
            left_kwh[here] -= power_kw / 12
        assert limit_kw == 60 or left_kwh.max() < 1e-6


def test_a_budget_that_will_prove_too_small_is_passed_evenly():
    assert shared_kw(5, np.full(4, 3.0), np.full(4, 1.5), np.full(4, 7.0)).sum() == pytest.approx(12 / 1.5)


def test_energy_that_is_out_of_reach_is_no_reason_to_pass_the_budget():
    assert list(shared_kw(4, np.array([30.0, 5]), np.array([1.0, 8]), np.full(2, 7.0))) == pytest.approx(
        [7, 0]
    )


def test_cars_that_could_each_wait_do_not_all_wait_under_a_limit():
    # Three cars need 7 kWh each within three hours, and the wire carries one at a time.
    cars = np.full(3, 7.0), np.full(3, 3.0), np.full(3, 7.0)
    assert shared_kw(0, *cars, step_h=0.25, limit_kw=7).sum() == pytest.approx(7)
    assert shared_kw(0, np.full(3, 7.0), np.full(3, 4.0), cars[2], step_h=0.25, limit_kw=7).sum() < 7


def first_served(*pasts):
    """Return which of these cards gets the one car's worth of power. Each past is (stay, kWh, was short)."""
    rows = [(str(n), 8, *stay, np.nan, 7) for n, past in enumerate(pasts) for stay in past]
    tables = np.array(
        [forecast_stay(PastStays.of(rows), str(n), 8, 7, (4, 15)).latest_start_h for n in (0, 1)]
    )
    nothing, most_kw = np.zeros(2), np.full(2, 7.0)
    cars = Told(nothing, most_kw, nothing, nothing, np.arange(2), tables).plugged_in(0.5, nothing, most_kw)
    (served,) = np.flatnonzero(share_power_kw(7, cars, nothing, Wiring.of((), ["", ""])))
    return served


def test_power_goes_first_to_the_card_that_leaves_sooner_or_takes_more():
    usual = [(9, 14, False)] * 10
    assert first_served(usual, [(5, 14, False)] * 10) == 1
    assert first_served(usual, [(9, 35, False)] * 10) == 1
    assert first_served([(9, 14, False)] * 8 + [(3, 14, False)] * 2, [(8, 14, False)] * 10) == 0


def test_a_driver_who_was_lately_left_short_goes_first():
    usual = [(9, 14, False)] * 10
    assert first_served(usual, [*usual[1:], (9, 14, True)]) == 1
    assert first_served([*usual[1:], (9, 14, True)], usual) == 0


def test_of_two_cars_that_can_wait_as_long_the_one_that_is_sooner_done_goes_first():
    # Each has four hours to spare: one needs an hour of five, and the other five of nine.
    small, large = [(5, 7, False)] * 30, [(9, 35, False)] * 30
    assert first_served(small, large) == 0
    assert first_served(large, small) == 1


def test_a_stay_is_expected_to_be_like_those_at_chargers_of_its_power():
    past = PastStays.of([("", 8, 9, 14, 0, np.nan, 7), ("", 8, 0.5, 20, 0, np.nan, 50)] * 30)
    slow, fast = (forecast_stay(past, "", 8, kw, (4, 15)).case(0.5, 0, 0) for kw in (7, 50))
    assert (slow, fast) == ((9, 14), (0.5, 20))
