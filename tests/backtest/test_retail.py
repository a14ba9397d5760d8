"""Tariff sites and pools, on cases small enough to work by hand."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from evagg_core import InputError, query
from evagg_core.backtest.batch import run_batch
from evagg_core.backtest.runs import Request, check_request, start
from evagg_core.clock import DAY, calendar_days, local_time
from evagg_core.store.tables.decisions import BIDS, PLANS, SET_POINTS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.retail import BILLS, LOADS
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


@pytest.mark.slow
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


def test_less_charging_is_put_off_for_regulation_if_a_crowd_has_lately_come(market_store):
    days, offers_mw = calendar_days(TUESDAY - 8 * DAY, TUESDAY), {}
    stays = [car(f"{day} {n}", 8, 16, 50, 88, 40, 7, day=day) for day in days for n in range(40)]
    # Saturday's hurried cars pay for 210 kW. A crowd needs all of that from noon, so the rest must be done.
    stays += [car(f"hurried {n}", 17, 19, 50, 83.25, 40, 7, day=TUESDAY - 3 * DAY) for n in range(30)]
    for name, crowded in (("never", ()), ("twice", (days[2], TUESDAY))):
        crowd = [car(f"{day} late {n}", 12, 16, 50, 88, 40, 7, day=day) for day in crowded for n in range(52)]
        own = regulating(demand_usd_kw=10, fleet=fleet_file(fleet_of(*stays, *crowd), f"{name}.csv"))
        backtest(market_store, TUESDAY - 3 * DAY, TUESDAY, own, run=name)
        offers_mw[name] = market_store.read(BIDS, TUESDAY, run=name)["regulation_mw"].sum()
    assert offers_mw["twice"] < offers_mw["never"]
    assert list(market_store.read(BILLS)["peak_kw"]) == pytest.approx([210, 210], rel=0.02)


@pytest.mark.parametrize(("kept", "said"), [(slice(0, 10 * 24), "100.0%"), (np.r_[:339, 345:359], "25.0%")])
def test_a_run_says_how_much_of_the_building_is_a_forecast(caplog, kept, said):
    pd.read_csv(building_file()).iloc[kept].to_csv(f"{said}.csv", index=False)
    warnings = saving(building_load=f"{said}.csv")["warnings"]
    assert f"The building's load is a forecast for {said} of the time, for want of readings." in warnings
    assert ("are forecast" in caplog.text) == (said == "25.0%")


def test_a_backtest_that_stopped_at_the_end_of_a_month_goes_on(store):
    days = date(2018, 5, 31), date(2018, 6, 1), date(2018, 6, 2)
    request = Request(days[0], days[-1], [site(fleet=lot(), tariff=rate_file(), regulation=False)], "run")
    (batch,) = start(store, request, check_request(store, request), workers=1)
    for part in (days[:1], days[1:]):
        run_batch(store, replace(batch, fitted_for={day: day for day in part}))
    assert list(store.read(BILLS)["energy_kwh"]) == pytest.approx([160, 160])
