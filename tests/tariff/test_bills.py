"""Each kind of charge, against hand arithmetic."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from evagg_core.tariff import Load, Tariff, monthly_bills, tariff_of

AFTERNOON = [0] * 12 + [1] * 6 + [0] * 6
PEAK_OF = {"flatdemandstructure": [[{"rate": 1}]]}
TIME_OF_USE = {"energyweekdayschedule": AFTERNOON, "energyweekendschedule": 0}
TWO_TIERS = [{"rate": 0.2, "max": 100}, {"rate": 0.1}]


def utc(times):
    return pd.DatetimeIndex(times, tz="America/New_York").tz_convert("UTC")


def hourly(power_kw):
    return Load(pd.Series(list(power_kw.values()), utc(list(power_kw))), timedelta(hours=1))


def steady(first, power_kw, minutes):
    step = timedelta(minutes=minutes)
    return Load(pd.Series(power_kw, pd.date_range(utc([first])[0], periods=len(power_kw), freq=step)), step)


def billed(rate, load, column="bill_usd", **options):
    return pytest.approx(monthly_bills(tariff_of(rate), load, **options)[column].tolist())


# Friday morning, Friday afternoon and Saturday afternoon: 200 kWh over two days, with a peak of 100 kW.
THREE_HOURS = hourly({"2018-06-01 11:00": 100, "2018-06-01 12:00": 60, "2018-06-02 12:00": 40})


@pytest.mark.parametrize(
    ("rate", "bill_usd"),
    [
        ({"energyratestructure": [[{"rate": 0.1, "adj": 0.02}]]}, 24),
        ({"energyratestructure": [[{"adj": 0.02}]]}, 4),
        ({"energyratestructure": [[{"rate": 0.1}], [{"rate": 0.5}]], **TIME_OF_USE}, 14 + 30),
        ({"energyratestructure": [TWO_TIERS]}, 20 + 10),
        ({"energyratestructure": [[TWO_TIERS[0], {"rate": 0.1, "max": 150}]]}, 20 + 10),
        ({"energyratestructure": [[TWO_TIERS[0], {"rate": 0.1, "max": 1e38}]]}, 20 + 10),
        ({"energyratestructure": [TWO_TIERS, [{"rate": 0.5}]], **TIME_OF_USE}, 0.7 * 30 + 30),
        ({"energyratestructure": [[{"rate": 0.2, "max": 30, "unit": "kWh daily"}, {"rate": 0.1}]]}, 12 + 14),
        ({"energyratestructure": [[{"rate": 0.2, "max": 1.5, "unit": "kWh/kW"}, {"rate": 0.1}]]}, 30 + 5),
        (
            {"energyratestructure": [[{"rate": 0.1}]], "fueladjustmentsmonthly": [0] * 5 + [0.03] + [9] * 6},
            26,
        ),
        ({"flatdemandstructure": [[{"rate": 0, "max": 30}, {"rate": 2}]]}, 140),
        (
            {
                "flatdemandstructure": [[{"rate": 9}], [{"rate": 2}]],
                "flatdemandmonths": [0] * 5 + [1] + [0] * 6,
            },
            200,
        ),
        (PEAK_OF | {"flatdemandunit": "kW daily"}, 200),
        (PEAK_OF | {"flatdemandunit": "hp"}, 100 / 0.7457),
        (
            PEAK_OF
            | {"demandratestructure": [[{"rate": 2}], [{"rate": 5}]]}
            | {"demandweekdayschedule": [AFTERNOON] * 12, "demandweekendschedule": [[0] * 24] * 12},
            100 + 200 + 300,
        ),
        ({"fixedchargefirstmeter": 7}, 7),
        ({"fixedchargefirstmeter": 7, "fixedmonthlycharge": 7}, 7),
        ({"fixedchargefirstmeter": 7, "fixedchargeunits": "$/day"}, 14),
        ({"fixedchargefirstmeter": 120, "fixedchargeunits": "$/year"}, 10),
        (PEAK_OF | {"fixedmonthlycharge": 7, "minmonthlycharge": 150}, 150),
        (PEAK_OF | {"fixedmonthlycharge": 7, "mincharge": 105}, 107),
        (PEAK_OF | {"mincharge": 80, "minchargeunits": "$/day"}, 160),
    ],
)
def test_each_charge(rate, bill_usd):
    assert billed(rate, THREE_HOURS) == [bill_usd]
    tariff = tariff_of(rate)
    assert {Tariff.from_json(tariff.to_json())} == {tariff}


def test_a_yearly_minimum_is_made_up_in_december():
    year = hourly({f"2018-{month:02}-10": 10 for month in range(1, 13)})
    rate = PEAK_OF | {"mincharge": 200, "minchargeunits": "$/year"}
    assert billed(rate, year, "fixed_usd") == [0] * 11 + [80]


@pytest.mark.parametrize(
    ("first", "minutes", "window", "peak_kw"),
    [
        ("12:00", 5, None, 50),
        ("12:00", 5, 5, 90),
        ("12:00", 5, 30, 30),
        ("12:00", 10, None, 70),  # five minutes at 30 kW and ten at 90
        ("12:05", 5, None, 40),  # windows follow the clock
        ("12:00", 60, None, 90),
    ],
)
def test_demand_is_the_mean_over_a_window(first, minutes, window, peak_kw):
    load = steady(f"2018-06-01 {first}", [30, 30, 90, 30, 0, 0], minutes)
    assert billed(PEAK_OF | {"demandwindow": window}, load, "peak_kw") == [peak_kw]
    assert billed(PEAK_OF | {"demandwindow": window}, load, "energy_kwh") == [3 * minutes]


@pytest.mark.parametrize(
    ("lookback", "earlier", "demand_usd"),
    [
        ({}, {}, [100, 80, 90, 80, 72]),
        ({"lookbackrange": 1}, {}, [100, 80, 90, 72, 10]),
        ({"lookbackmonths": [False, False, True] + [False] * 9}, {}, [100, 10, 90, 72, 72]),
        ({}, {"2017-02": 200, "2017-01": 999}, [160, 80, 90, 80, 72]),
    ],
)
def test_ratchets(lookback, earlier, demand_usd):
    load = hourly({"2018-01-10": 100, "2018-02-10": 10, "2018-03-10": 90, "2018-04-10": 10, "2019-01-10": 10})
    rate = PEAK_OF | {"lookbackpercent": 0.8} | lookback
    assert billed(rate, load, earlier_peaks_kw=earlier) == demand_usd
    assert billed(rate, load, "peak_kw") == [100, 10, 90, 10, 10]


def test_exports_earn_the_sell_price_and_lower_demand_only_within_their_window():
    rate = PEAK_OF | {"energyratestructure": [[{"rate": 0.2, "sell": 0.05}]]}
    [row] = monthly_bills(tariff_of(rate), steady("2018-06-01", [120, 120, -60, -60], 5)).to_numpy()
    assert list(row) == pytest.approx(["2018-06", 10, 60, 4 - 0.5, 60, 0, 63.5])
    assert billed(rate, hourly({"2018-06-01": -10})) == [-0.5]


def test_months_and_hours_follow_the_sites_clock():
    rate = {"energyratestructure": [[{"rate": 0}], [{"rate": 1}]], **TIME_OF_USE}
    load = hourly(
        {"2018-01-31 12:00": 1, "2018-02-01 00:00": 2, "2018-07-02 12:00": 4, "2018-07-02 18:00": 8}
    )
    assert billed(rate, load) == [1, 0, 4]
    assert billed(rate | {"timezone": "America/Chicago"}, load) == [0, 8]


@pytest.mark.parametrize(("month", "hours"), [("2018-03", 743), ("2018-11", 721), ("2020-02", 696)])
def test_a_whole_month_has_its_own_hours_and_days(month, hours):
    rate = {"energyratestructure": [[{"rate": 1}]], "fixedchargefirstmeter": 1, "fixedchargeunits": "$/day"}
    assert billed(rate, steady(month, [1] * hours, 60)) == [hours + round(hours / 24)]


def test_gaps_are_no_use():
    assert billed(PEAK_OF, steady("2018-06-01", [3, np.nan, 4], 60), "energy_kwh") == [7]
    assert billed(PEAK_OF, steady("2018-06-01", [np.nan], 60)) == []


def test_marginal_prices():
    tariff = tariff_of(
        {
            "energyratestructure": [TWO_TIERS, [{"rate": 0.5, "sell": 0.3}]],
            **TIME_OF_USE,
            "flatdemandstructure": [[{"rate": 0, "max": 30}, {"rate": 2}], [{"rate": 9}]],
            "flatdemandmonths": [1] + [0] * 11,
            "demandratestructure": [[{"rate": 0}], [{"rate": 0.5}]],
            "demandrateunit": "kW daily",
            "demandweekdayschedule": AFTERNOON,
            "demandweekendschedule": 0,
        }
    )
    low, high = (tariff.prices(THREE_HOURS.power_kw.index, *use) for use in ((0, 0), (100, 30)))
    assert (list(low.energy_usd_kwh), list(high.energy_usd_kwh)) == ([0.2, 0.5, 0.2], [0.1, 0.5, 0.1])
    assert [price.usd_kw for price in low.demand] == [0, 15]
    assert [(p.name, p.usd_kw, list(p.is_covered), p.is_ratcheted) for p in high.demand] == [
        ("flat demand 0", 2, [True, True, True], True),
        ("time-of-use demand 1", 15, [False, True, False], False),
    ]


def test_energy_blocks_that_grow_with_the_peak_are_a_demand_price():
    tariff = tariff_of(
        {"energyratestructure": [[{"rate": 0.2, "max": 150, "unit": "kWh/kW"}, {"rate": 0.1}]]}
    )
    prices = tariff.prices(THREE_HOURS.power_kw.index, month_kwh=20_000, peak_kw=100)
    assert [(price.name, price.usd_kw) for price in prices.demand] == [("energy blocks", pytest.approx(15))]
    assert list(prices.energy_usd_kwh) == [0.1] * 3
