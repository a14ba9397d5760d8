"""Up and down offers apart: the model's optimum, the cars' response, and each direction's score and pay."""

import numpy as np
import pandas as pd
import pytest

from evagg_core.bidding.solve import solve
from evagg_core.control.bid import Bid
from evagg_core.control.dispatch import SetPoints
from evagg_core.day.plan import make_options
from evagg_core.market.actuals import Actuals
from evagg_core.market.history import Signal
from evagg_core.stays.fleet_file import read_fleet
from evagg_core.value.market import Regulation
from evagg_core.value.stream import Delivery
from tests.days import bid_of, coefficients_of, config_of, day_prices, forecast_of, split_series
from tests.support import BENCHMARK_FLEET, TUESDAY, car, fleet_of

approx = pytest.approx


@pytest.mark.slow
def test_the_model_matches_an_independent_solver_on_every_day_both_apart_and_tied(shared):
    files = (pd.read_csv(shared / "data/split" / name) for name in ("regulation.csv", "rt_hrl_lmps.csv"))
    market = pd.merge(*files)
    starts = pd.to_datetime(market["datetime_beginning_ept"], format="%m/%d/%Y %I:%M:%S %p")
    # The reference has the paper's one battery, and PJM's settlement of all metered energy.
    fleet = read_fleet(BENCHMARK_FLEET)
    limits = make_options(config_of(fleet, rules="paper", policy="base"), fleet).limits[0]
    config, days = config_of(fleet, policy="hindsight"), pd.read_csv(shared / "reference/split-days.csv")
    for day in days.itertuples():
        own = market[starts.dt.normalize() == day.operating_day]
        up, down, lmp = own[["rmccp_up", "rmccp_down", "total_lmp_rt"]].to_numpy().T
        for series, usd in ((split_series(up, down), day.separate_usd), ({"rmccp": up + down}, day.tied_usd)):
            prices = day_prices(rt_lmp=lmp, signal_up=0.235, signal_down=0.264, **series)
            found_usd = solve(limits, coefficients_of(config, prices), 10).value_usd
            assert found_usd == approx(usd, abs=0.01), day
    assert len(days) == 189


def one_way_bid(up, down):
    """Ten one-way cars of 50 kW bid their only hour, with energy at $30."""
    cars = [car(str(n), 8, 10, 10, 10, capacity=1000, discharge_kw=0) for n in range(10)]
    config = config_of(fleet_of(*cars), policy="base", first_hour=9, last_hour=9, expected_score=1)
    forecast = forecast_of(day_prices(**split_series(up, down)), 9)
    return bid_of(config, config.lot(config.fleet.at(0), TUESDAY), {}, forecast, 9)


@pytest.mark.parametrize(
    ("up", "down", "energy_mw", "offers_mw"),
    [
        (0, 8, 0, [0, 0.5]),  # a MW down buys 0.25 MWh, for $7.50
        (0, 7, 0, [0, 0]),
        (23, 0, 0.5, [0.5, 0]),  # a MW up needs 0.75 MWh, for $22.50
        (22, 0, 0, [0, 0]),
    ],
)
def test_one_way_cars_offer_down_from_rest_and_up_only_out_of_what_they_draw(up, down, energy_mw, offers_mw):
    bid = one_way_bid(up, down)
    assert (bid.energy_mw, *bid.offers_mw, bid.regulation_mw) == approx([energy_mw, *offers_mw, 0], abs=1e-6)


def settled_hour(signal, prices, offers_kw=(100, 100), **bid):
    """A car with room for 9.5 kWh, which is 10 at the plug, follows its shares from rest at 09:00."""
    config = config_of(fleet_of(car("a", 8, 12, 90.5, 10, 100, 200)), first_hour=9, last_hour=9)
    points = SetPoints(np.array(["a"]), np.zeros(1), np.array(offers_kw, float)[:, None])
    own = Bid(9, "bid", 0, np.array(offers_kw) / 1000, points, **bid)
    lot = config.lot(config.fleet.at(0), TUESDAY)
    outcome = lot.run({9: own}, [signal], until=10)[-1]
    delivery = Delivery(TUESDAY, lot, [outcome], [own], Actuals(prices, {}, ()))
    return outcome, {
        k: usd.item() for k, usd in Regulation(config.settings).settle(delivery).hourly_usd.items()
    }


PRICES = day_prices(**split_series(30, 20) | {"rmpcp": 2, "rmpcp_up": 2})  # the mileage ratio is 5


def test_a_car_that_fills_misses_only_its_down_offer():
    # Up takes 9.5 / 0.95 = 10 kWh out, so 19.5 of the 38 kWh that down would bring can go in.
    outcome, usd = settled_hour(Signal(0.095, 0.4, is_split=True), PRICES)
    assert outcome.scores == approx([1, 19.5 / 38])
    assert (usd["up_credit_usd"], usd["down_credit_usd"]) == approx((4, 2 * 19.5 / 38))
    assert (usd["capability_credit_usd"], usd["performance_credit_usd"]) == approx((3 + 2 * 19.5 / 38, 1))


def test_samples_score_each_direction_and_a_low_score_forfeits_only_its_own():
    # The car is full after 6 of the 54 minutes of down, and then follows all of the up.
    samples = np.where(np.arange(1800) < 1620, -1.0, 1.0)
    outcome, usd = settled_hour(Signal(0.1, 0.9, samples, is_split=True), PRICES)
    assert outcome.scores == approx([1, 1 / 9], abs=0.005)
    assert (usd["up_credit_usd"], usd["down_credit_usd"]) == approx((4, 0))


def test_each_direction_follows_and_is_paid_its_own_award():
    awards_mw = np.array([[0.05, 0.0], [np.nan, np.nan]])
    outcome, usd = settled_hour(Signal(0.2, 0.1, is_split=True), PRICES, awards_mw=awards_mw)
    assert outcome.metered_mwh == approx(0.1 * 0.1 - 0.025 * 0.2)
    assert (usd["up_credit_usd"], usd["down_credit_usd"]) == approx((0.025 * 40, 0.1 * 20))


def test_offers_apart_are_never_paid_a_two_way_price():
    _, apart = settled_hour(Signal(0.1, 0.1), day_prices(), (0, 100))
    _, tied = settled_hour(Signal(0.1, 0.1), day_prices())
    assert np.isnan(apart["capability_credit_usd"])
    assert (tied["capability_credit_usd"], tied["up_credit_usd"]) == approx((4, 0))


def test_a_policy_that_sets_the_whole_pay_keeps_the_directions_proportion():
    forecast = forecast_of(PRICES).with_prices("own", regulation_pay=np.full(24, 6))
    assert forecast.prices.pays_usd_mw[:, 0] == approx([4, 2])
