from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

from evagg_core.clock import plan_time
from evagg_core.day.forecasting import make_fits, make_forecast
from evagg_core.errors import InputError
from evagg_core.forecast import sarima
from evagg_core.forecast.past import bridge
from evagg_core.forecast.ranking import PAPER_CANDIDATES, rank_orders
from evagg_core.market.history import SERIES, MarketHistory
from evagg_core.market.rules import rules_of
from evagg_core.policies import policy_of
from evagg_core.settings import SiteSettings
from tests.support import TUESDAY, made_up_market

DEFAULT = (2, 0, 1, 1, 0, 1)
HOURS = 24 * 57
UNKNOWN_HOURS = 31  # from 17:00 on the eve to the day's end
PAPER, ADAPTIVE = SiteSettings(rules="paper", policy="paper"), SiteSettings(rules="paper", policy="adaptive")


def seasonal_prices(hours=24 * 56, seed=0):
    """The log price is AR(1) at 0.7 times a daily AR(1) at 0.5."""
    lags = np.convolve([1, -0.7], [1, *[0] * 23, -0.5])
    return 30 * np.exp(lfilter([1], lags, np.random.default_rng(seed).normal(0, 0.15, hours)))


def known_at_plan(unknown_hours=UNKNOWN_HOURS, **series):
    market = made_up_market()
    values = {name: np.array(series.get(name, market[name][:HOURS]), dtype=float) for name in market}
    for name in SERIES:
        values[name][HOURS - unknown_hours :] = np.nan
    caveats = dict.fromkeys(values, np.zeros(HOURS, np.uint8))
    return MarketHistory(
        TUESDAY, plan_time(TUESDAY), HOURS - unknown_hours, values, caveats, lambda hour: None
    )


def forecast_from(known, settings):
    policy = policy_of(settings)
    return make_forecast(known, make_fits(known, policy), policy)


@pytest.mark.parametrize("method", ["css", "mle"])
def test_a_fit_recovers_the_process(method):
    fitted = sarima.fit(seasonal_prices(), (1, 0, 0, 1, 0, 0), method)
    assert fitted.params == pytest.approx((0.7, 0.5), abs=0.05)


@pytest.mark.parametrize("order", [DEFAULT, (2, 1, 1, 1, 0, 0), (2, 0, 0, 1, 1, 0)])
def test_forecasts_equal_those_of_a_plain_statsmodels_model(order):
    values = seasonal_prices()
    fitted = sarima.fit(values, order)
    logs = np.log(values.clip(0, values.mean() + 3 * values.std()) + 1)
    plain = SARIMAX(logs - logs.mean(), order=order[:3], seasonal_order=(*order[3:], 24))
    expected = np.exp(plain.filter([*fitted.params, 0.02]).forecast(30) + logs.mean()) - 1

    # Updating by the impulse response is exact only once the Kalman filter has settled.
    for settled, tolerance in ((None, 1e-4), (len(values) - 20, 1e-3)):
        forecast, is_sarima = sarima.forecast(fitted, values, 30, settled)
        assert is_sarima
        assert forecast == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("order", PAPER_CANDIDATES)
def test_every_order_of_the_paper_works(order):
    values = seasonal_prices(24 * 21)
    forecast, is_sarima = sarima.forecast(sarima.fit(values, order), values, 31)
    assert is_sarima
    assert ((forecast > 10) & (forecast < 90)).all()


def test_a_price_below_any_in_training_has_a_forecast():
    values = seasonal_prices()
    forecast, is_sarima = sarima.forecast(sarima.fit(values, DEFAULT), np.append(values, [0, -500]), 12)
    assert is_sarima
    assert np.isfinite(forecast).all()


def test_a_model_that_explodes_falls_back_to_the_mean_for_the_hour():
    values = np.tile([*range(10, 33), 60.0], 14)
    exploding = replace(sarima.fit(values, (1, 1, 0, 0, 0, 0)), params=(0.99,))
    forecast, is_sarima = sarima.forecast(exploding, values, 26)
    assert not is_sarima
    assert forecast == pytest.approx([*range(10, 33), values.mean() + 3 * values.std(), 10, 11])


@pytest.mark.parametrize("settings", [PAPER, ADAPTIVE], ids=["paper", "adaptive"])
@pytest.mark.parametrize("spike", [0, 70])
def test_weeks_of_zero_prices_with_at_most_one_spike(settings, spike):
    rmpcp = np.zeros(HOURS)
    rmpcp[-100] = spike
    forecast = forecast_from(known_at_plan(rmpcp=rmpcp), settings)
    assert forecast.prices.rmpcp == pytest.approx(np.zeros(24), abs=0.2)
    assert np.isfinite(forecast.prices.pay_usd_mw).all()
    if not spike:
        assert forecast.methods["rmpcp"] == "seasonal_mean"
        assert "rmpcp fell back to its seasonal mean" in forecast.notes


def test_a_missing_hour_does_not_shift_the_forecast():
    lmp = np.tile(20 + 30.0 * (np.arange(24) == 15), 57) + np.random.default_rng(0).normal(0, 0.1, HOURS)
    lmp[-200] = np.nan
    forecast = forecast_from(known_at_plan(rt_lmp=lmp), PAPER)
    assert forecast.prices.rt_lmp.argmax() == 15
    assert forecast.bases["rt_lmp"] == "bridged"


def test_short_gaps_become_a_line_and_long_ones_the_usual_day():
    values = np.tile(np.arange(24.0) ** 2, 3)
    values[2], values[30:40] = np.nan, np.nan
    filled = bridge(values)
    assert filled[2] == 5
    assert list(filled[30:40]) == [hour**2 for hour in range(6, 16)]


def test_too_little_history_is_refused_and_adaptive_needs_less():
    rmccp = made_up_market()["rmccp"].to_numpy()[:HOURS].copy()
    rmccp[: -UNKNOWN_HOURS - 100] = np.nan
    with pytest.raises(InputError, match="100 hours of rmccp are known, and 7 days are needed"):
        forecast_from(known_at_plan(rmccp=rmccp), PAPER)
    assert "little history" in "".join(forecast_from(known_at_plan(rmccp=rmccp), ADAPTIVE).notes)


def test_adaptive_aims_at_the_mean_of_a_skewed_price_and_the_paper_at_its_median():
    # A lognormal with a log SD of 1 has a mean of exp(0.5) = 1.65 times its median.
    rmccp = 20 * np.exp(np.random.default_rng(0).standard_normal(HOURS))
    known = known_at_plan(rmccp=rmccp, rmpcp=np.zeros(HOURS), da_lmp=np.full(HOURS, np.nan))
    assert forecast_from(known, PAPER).prices.pay_usd_mw[7:20].mean() == pytest.approx(20, rel=0.15)
    adaptive = forecast_from(known, ADAPTIVE)
    assert adaptive.prices.pay_usd_mw[7:20].mean() == pytest.approx(33, rel=0.15)
    assert "no day-ahead LMP" in "".join(adaptive.notes)


def test_adaptive_counts_the_mileage_ratio_only_where_it_was_paid():
    # On alternate hours a price of 4 meets a ratio of 1, and 0 meets 9: the mean pay is 2, not 2 x 5.
    is_even = np.arange(HOURS) % 2 == 0
    known = known_at_plan(
        rmccp=np.full(HOURS, 10),
        rmpcp=np.where(is_even, 4, 0),
        mileage_ratio=np.where(is_even, 1, 9),
        da_lmp=np.full(HOURS, np.nan),
    )
    assert forecast_from(known, ADAPTIVE).prices.pay_usd_mw[8:20].mean() == pytest.approx(12, rel=0.05)


def test_adaptive_follows_a_dear_day_ahead_market():
    dear = made_up_market()["da_lmp"].to_numpy()[:HOURS].copy()
    dear[-24:] *= 2
    usual, raised = (
        forecast_from(known, ADAPTIVE).prices for known in (known_at_plan(), known_at_plan(da_lmp=dear))
    )
    assert raised.rt_lmp[7:20].mean() > 1.3 * usual.rt_lmp[7:20].mean()
    assert raised.pay_usd_mw[7:20].mean() > 1.3 * usual.pay_usd_mw[7:20].mean()


def test_fits_are_daily_under_pjm_rules_and_always_new_after_the_redesign():
    monday, tuesday, redesign = date(2025, 9, 29), date(2025, 9, 30), date(2025, 10, 1)
    assert rules_of(SiteSettings()).is_fit_due(monday, tuesday)
    assert not rules_of(SiteSettings(refit_days=7)).is_fit_due(monday, tuesday)
    assert not rules_of(PAPER).is_fit_due(monday, tuesday)
    assert rules_of(PAPER).is_fit_due(monday, redesign)


def test_ranking_prefers_the_order_that_knows_the_season():
    lmp = np.tile(30 + 20 * np.sin(np.arange(24)), 57) + np.random.default_rng(0).normal(0, 0.5, HOURS)
    plain, seasonal = (1, 0, 0, 0, 0, 0), (0, 0, 0, 0, 1, 1)
    before, after = known_at_plan(rt_lmp=lmp), known_at_plan(0, rt_lmp=lmp)
    best, worst = rank_orders([before], [after], PAPER, [plain, seasonal])["rt_lmp"]
    assert (best.order, worst.order) == (seasonal, plain)
    assert best.root_mean_square_error == pytest.approx(0.5, abs=0.25)
