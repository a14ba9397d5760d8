"""Tariff sites and pools, on cases small enough to work by hand."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from evagg_core import InputError, query
from evagg_core.bidding.peaks import PastDay, coming_peaks_kw
from evagg_core.clock import DAY, calendar_days, local_time
from evagg_core.control.share import PluggedIn, share_power_kw
from evagg_core.store.tables.decisions import BIDS, PLANS, SET_POINTS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.retail import BILLS, LOADS
from evagg_core.tariff import DemandPrice, Prices
from tests.retail import DEAR_AFTERNOON, lot, rate_file, regulating, saving
from tests.support import TUESDAY, backtest, car, fleet_file, fleet_of, run_hour, site


def test_a_flat_demand_charge_spreads_the_day_evenly_with_no_market_data():
    totals = saving()
    (bill,) = query("FROM bills").to_dict("records")
    # 160 kWh over eight hours, against ten chargers at 7 kW.
    assert (bill["peak_kw"], bill["plain_peak_kw"], bill["energy_kwh"]) == pytest.approx(
        (20, 70, 160), abs=0.02
    )
    assert (totals["bill_usd"], totals["plain_bill_usd"]) == pytest.approx((16 + 200, 16 + 700), abs=0.2)
    assert totals["value_usd"] == pytest.approx(totals["plain_bill_usd"] - totals["bill_usd"])
    assert [totals[name] for name in ("active_days", "rewards_usd", "profit_usd", "shortfall_kwh")] == [0] * 4


def test_cheap_hours_are_used_only_as_far_as_they_repay_the_peak():
    # Moving 4 kWh into the four cheap hours adds 1 kW and saves 4 x $0.20.
    for demand_usd_kw, peak_kw in ((0.7, 40), (0.9, 20)):
        saving(tariff=rate_file(demand_usd_kw, (0.1, 0.3), DEAR_AFTERNOON), run="x", replace=True)
        assert query("SELECT peak_kw FROM bills")["peak_kw"].item() == pytest.approx(peak_kw, abs=0.02)


def test_a_peak_already_paid_for_is_free_until_the_month_ends():
    days = [date(2018, 1, 29), date(2018, 1, 31), date(2018, 2, 1)]
    stays = [car(f"{day} {n}", 8, 16, 50, 88, 40, 7, day=day) for day in days for n in range(10)]
    saturday = date(2018, 1, 27)  # so that no working day expects these cars, which have no slack at all
    stays += [car(f"hurried {n}", 17, 19, 50, 83.25, 40, 7, day=saturday) for n in range(9)]
    totals = saving(saturday, days[-1], fleet=fleet_file(fleet_of(*stays)))
    peaks_kw = dict(query("SELECT operating_day::TEXT, max(cars_kw) FROM loads GROUP BY 1").to_numpy())
    assert [peaks_kw["2018-01-29"], peaks_kw["2018-01-31"]] == pytest.approx([63, 63], abs=0.01)
    assert list(query("SELECT month FROM bills")["month"]) == ["2018-01", "2018-02"]
    assert totals["shortfall_kwh"] == 0


@pytest.mark.parametrize(("sunday", "hours"), [(date(2018, 3, 11), 23), (date(2018, 11, 4), 25)])
def test_a_day_when_the_clocks_change_is_managed_hour_for_hour(store, sunday, hours):
    stays = [car(f"{day} {n}", 8, 16, 50, 88, 40, 7, day=day) for day in (sunday, sunday + DAY) for n in "ab"]
    totals = saving(sunday, sunday + DAY, fleet=fleet_file(fleet_of(*stays)))
    starts = pd.date_range(local_time(sunday), periods=hours + 24, freq="h")
    assert list(store.read(BIDS)["hour_utc"]) == list(starts)
    assert (len(store.read(LOADS)), store.read(LOADS)["cars_kw"].sum() / 4) == pytest.approx(
        (4 * len(starts), 64)
    )
    assert (totals["working_days"], totals["shortfall_kwh"]) == (1, 0)


def building_file(noon_kw=50.0, after=None, name="building.csv"):
    """50 kW until noon and 10 kW after. From `after`, three times that."""
    starts = pd.date_range(
        local_time(TUESDAY - 14 * DAY), local_time(TUESDAY + DAY), freq="h", inclusive="left"
    )
    power_kw = pd.Series(np.where(starts.tz_convert("America/New_York").hour < 12, noon_kw, 10.0), starts)
    power_kw[after or starts[-1] + DAY :] *= 3
    power_kw.rename("power_kw").rename_axis("start").to_csv(name)
    return name


def test_cars_fit_under_the_buildings_peak_without_reading_ahead(store):
    totals = saving(building_load=building_file(), run="usual")
    # The afternoon has room for 4 x 40 kWh under the morning's 50 kW.
    assert (totals["bill_usd"], totals["plain_bill_usd"]) == pytest.approx((88 + 500, 88 + 1200), abs=0.2)
    saving(building_load=building_file(after=local_time(TUESDAY, 12), name="other.csv"), run="changed")
    usual, changed = (store.read(BIDS, run=run)["site_limit_kw"] for run in ("usual", "changed"))
    assert list(changed[:14]) == list(usual[:14])  # 13:00 is bid before noon's reading is in
    assert changed[14] != usual[14]


@pytest.mark.parametrize("seed", range(20))
def test_sharing_keeps_the_promise_the_limit_and_the_least_power(seed):
    rng = np.random.default_rng(seed)
    most_kw, hours = rng.choice([3.3, 7, 11], 30), rng.integers(1, 100, 30) / 12
    needed_kwh = most_kw * hours * rng.choice([1, *rng.random(3)], 30)
    for limit_kw in (np.inf, 60):
        left_kwh = needed_kwh.copy()
        for step in range(100):
            here, budget_kw = hours > step / 12 + 1e-9, rng.uniform(0, 80)
            cars = left_kwh[here], hours[here] - step / 12, most_kw[here]
            power_kw = share_power_kw(
                budget_kw, PluggedIn(*cars), step_h=1 / 12, least_kw=1.25, limit_kw=limit_kw
            )
            assert ((power_kw == 0) | ((power_kw >= 1.25 - 1e-9) & (power_kw <= most_kw[here] + 1e-9))).all()
            # Only cars that could not leave it all until two hours from now may pass the budget.
            pressed_kw = most_kw[here][cars[0] > cars[2] * (cars[1] - 2)].sum()
            assert power_kw.sum() <= (max(budget_kw, pressed_kw) if limit_kw == np.inf else limit_kw) + 1e-6
            left_kwh[here] -= np.minimum(power_kw / 12, left_kwh[here])
        assert limit_kw < np.inf or left_kwh.max() < 1e-6


def test_a_budget_that_will_prove_too_small_is_passed_evenly():
    cars = np.full(4, 3.0), np.full(4, 1.5), np.full(4, 7.0)
    assert share_power_kw(5, PluggedIn(*cars), step_h=1 / 12).sum() == pytest.approx(12 / 1.5)


def test_energy_that_is_out_of_reach_is_no_reason_to_pass_the_budget():
    cars = np.array([30.0, 5]), np.array([1.0, 8]), np.full(2, 7.0)
    assert list(share_power_kw(4, PluggedIn(*cars), step_h=1 / 12)) == pytest.approx([7, 0])


def test_cars_that_could_each_wait_do_not_all_wait_under_a_limit():
    # Three cars need 7 kWh each within three hours, and the wire carries one at a time.
    cars = np.full(3, 7.0), np.full(3, 3.0), np.full(3, 7.0)
    assert share_power_kw(0, PluggedIn(*cars), step_h=0.25).sum() == 0
    assert share_power_kw(0, PluggedIn(*cars), step_h=0.25, limit_kw=7).sum() == pytest.approx(7)


def test_a_month_expects_the_peaks_that_are_best_together_for_its_hard_days():
    # 60 kW for two of the day's four windows, which may come first or last, beside 4 kW in the last.
    hard = PastDay(*np.array([[60.0, 60, 0, 0], [0, 0, 60, 60], [0, 0, 0, 4]]))
    light = PastDay(*(np.array(hard) / 2))
    assert hard.least_peak_kw == 124 / 4

    def peaks_kw(night_usd_kw, days_left):
        is_day = np.arange(4) > 1
        charges = DemandPrice("night", night_usd_kw, ~is_day, False), DemandPrice("day", 10, is_day, False)
        prices = Prices(np.zeros(4), np.zeros(4), charges)
        return list(coming_peaks_kw([hard] + [light] * 5, days_left, prices, np.array([0.0, 4]), 10))

    assert peaks_kw(night_usd_kw=5, days_left=20) == pytest.approx([58, 4])
    assert peaks_kw(night_usd_kw=9, days_left=20) == pytest.approx([31, 31])  # too near a tie to lean on
    # The chargers give 60 kW at most, so the day takes 60 + 56, and each half of the night 2.
    assert peaks_kw(night_usd_kw=15, days_left=20) == pytest.approx([2, 60])
    assert peaks_kw(night_usd_kw=15, days_left=1) == pytest.approx([1, 30])


def test_regulation_sets_no_new_peak_unless_that_pays(market_store):
    free = backtest(market_store, TUESDAY, TUESDAY, regulating(count=40), run="free")
    dear = backtest(market_store, TUESDAY, TUESDAY, regulating(count=40, demand_usd_kw=10), run="dear")
    assert (free["active_days"], dear["active_days"], dear["regulation_credit_usd"]) == (1, 0, 0)
    assert free["value_usd"] == pytest.approx(free["regulation_credit_usd"], abs=0.02)
    assert free["regulation_credit_usd"] > 0 == free["shortfall_kwh"]
    assert market_store.read(BILLS, run="dear")["peak_kw"].item() == pytest.approx(80, abs=0.05)


def test_a_pool_offers_what_no_site_could_and_splits_the_money_to_the_cent(market_store):
    alone = backtest(market_store, TUESDAY, TUESDAY, regulating(), run="alone")
    assert alone["regulation_credit_usd"] == 0  # 20 cars can swing 70 kW
    sites = [regulating("a", pool="p"), regulating("b", 25, pool="p", response_lag_s=20)]
    assert backtest(market_store, TUESDAY, TUESDAY, *sites)["shortfall_kwh"] == 0

    offers = market_store.read(BIDS, run="test").groupby("hour_utc")
    assert list(offers["regulation_mw"].sum()) == pytest.approx(list(offers["pool_regulation_mw"].max()))
    assert set(offers["pool_regulation_mw"].max()) == {0, 0.1}
    for _, hour in market_store.read(SETTLEMENTS, run="test").query("regulation_mw > 0").groupby("hour_utc"):
        gave_mw, (score,) = hour["regulation_mw"] - hour["missed_regulation_mw"], hour["score"].unique()
        pool_usd = 0.1 * score * hour["rmccp_usd_mw"].iloc[0]
        assert score == pytest.approx(gave_mw.sum() / 0.1)
        assert hour["capability_credit_usd"].sum() == pytest.approx(round(pool_usd, 2), abs=1e-9)
        assert list(hour["capability_credit_usd"]) == pytest.approx(
            list(pool_usd * gave_mw / gave_mw.sum()), abs=0.011
        )


def test_lag_and_a_least_power_stop_flattering_a_lot_with_no_tariff_too(market_store):
    def run(name, **settings):
        backtest(market_store, TUESDAY, TUESDAY, site(fleet=lot(60), policy="base", **settings), run=name)
        return market_store.read(SETTLEMENTS, run=name).dropna(subset="score")

    prompt, late = run("prompt"), run("late", response_lag_s=12)
    # In 12 s a signal that travels 30 an hour has moved by 0.1.
    kept = 1 - 0.1 / (prompt["signal_up"] + prompt["signal_down"])
    assert list(late["score"]) == pytest.approx(list(prompt["score"] * kept))
    assert len(run("floored", least_power_kw=1.25))
    points = market_store.read(SET_POINTS, run="floored").query("base_kw > 0")
    assert (points["base_kw"] - points["regulation_kw"]).min() >= 1.25 - 1e-9


@pytest.mark.parametrize("rules", ["pjm", "paper"])
def test_with_no_tariff_value_is_profit_and_the_energy_that_the_lot_would_have_bought(market_store, rules):
    cars = fleet_file(fleet_of(car(arrive=8, leave=16, soc=50, want=88, power=10, capacity=100)))
    totals = backtest(market_store, TUESDAY, TUESDAY, site(fleet=cars, policy="base", rules=rules))
    # 40 kWh at 10 kW: from 08:00, or under the paper's rules from the first whole hour.
    first = local_time(TUESDAY, 8 + (rules == "paper"))
    prices = market_store.read(SETTLEMENTS).set_index("hour_utc")["rt_lmp_usd_mwh"][first:][:4]
    assert totals["value_usd"] - totals["profit_usd"] == pytest.approx(0.01 * prices.sum(), abs=0.011)


def test_a_tariff_site_replayed_live_stores_its_backtests_bill(store):
    days = calendar_days(date(2018, 1, 31), date(2018, 2, 1))
    stays = [
        car(f"{day} {n}", 6 + n, 14, 50, 88, 40, 7, arrival_minute=20, day=day)
        for day in days
        for n in range(4)
    ]
    chosen = site(fleet=fleet_file(fleet_of(*stays)), tariff=rate_file(), regulation=False)
    backtest(store, *days, chosen)
    run_hour(store, chosen, local_time(days[0] - DAY, 16), "day_ahead")
    for day in days:
        for hour in range(5, 15):  # at night there is no car to budget for
            run_hour(store, chosen, local_time(day, hour + 0.25))
    run_hour(store, chosen, local_time(days[-1] + DAY, 0.25))
    live, tested = (store.read(BILLS, run=run).drop(columns="run") for run in ("live", "test"))
    pd.testing.assert_frame_equal(live, tested, atol=1e-6)
    assert (live["bill_usd"] < live["plain_bill_usd"]).all()
    assert list(store.read(DAYS, run="live")["value_usd"]) == pytest.approx(
        list(store.read(DAYS, run="test")["value_usd"])
    )
    assert "not planned in time" in store.read(PLANS, run="live")["notes"][1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rules": "paper"}, "tariff needs the pjm rules"),
        ({"policy": "hindsight"}, "knows no tariff"),
        ({"regulation": True}, "no real-time prices"),
        ({"building_load": "absent.csv"}, "absent.csv"),
        ({"pool": "default"}, "both named"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_stored(store, settings, message):
    with pytest.raises(InputError, match=message):
        saving(**settings)
    assert not store.root.exists()


def test_no_charging_is_put_off_for_regulation_while_a_crowd_may_still_come(market_store):
    days = calendar_days(TUESDAY - 8 * DAY, TUESDAY)
    stays = [car(f"{day} {n}", 8, 16, 50, 88, 40, 7, day=day) for day in days for n in range(40)]
    stays += [car(f"{day} late {n}", 13, 16, 50, 88, 40, 7, day=day) for day in days for n in range(15)]
    # The late cars need 80 kW, and four times as many 320. Saturday's hurried ones pay for 210 kW, or 420.
    offers_mw = {}
    for hurried in (30, 60):
        crowd = [car(f"hurried {n}", 17, 19, 50, 83.25, 40, 7, day=TUESDAY - 3 * DAY) for n in range(hurried)]
        own = regulating(demand_usd_kw=10, fleet=fleet_file(fleet_of(*stays, *crowd), f"{hurried}.csv"))
        backtest(market_store, TUESDAY - 3 * DAY, TUESDAY, own, run=str(hurried))
        bids = market_store.read(BIDS, TUESDAY, run=str(hurried))
        offers_mw[hurried] = bids["regulation_mw"][bids["hour_utc"] < local_time(TUESDAY, 13)].sum()
    assert offers_mw[30] == 0 < offers_mw[60]


@pytest.mark.parametrize(("kept", "said"), [(slice(0, 10 * 24), "100.0%"), (np.r_[:340, 346:360], "25.0%")])
def test_a_run_says_how_much_of_the_building_is_a_forecast(caplog, kept, said):
    pd.read_csv(building_file()).iloc[kept].to_csv(f"{said}.csv", index=False)
    warnings = saving(building_load=f"{said}.csv")["warnings"]
    assert f"The building's load is a forecast for {said} of the time, for want of readings." in warnings
    assert ("are forecast" in caplog.text) == (said == "25.0%")
