"""A stay that spans Eastern midnight is one stay, on every clock and under every control."""

from datetime import date

import pytest

from evagg_core import query
from evagg_core.clock import DAY, calendar_days, local_time
from evagg_core.store.tables.results import DAYS, DEPARTURES
from evagg_core.store.tables.retail import BILLS
from tests.retail import rate_file, saving
from tests.support import TUESDAY, backtest, car, fleet_file, fleet_of, load_market, made_up_market, site

approx = pytest.approx
FRIDAY = TUESDAY + 3 * DAY


def four_hours(arrive, count=1, days=(None,), wanted_pct=76.6):
    """By default each car needs all of its four hours at 7 kW: 28 kWh at the plug."""
    cars = (
        car(f"{n}{day}", arrive, arrive + 4, 50, wanted_pct, 100, 7, day=day)
        for n in range(count)
        for day in days
    )
    return fleet_file(fleet_of(*cars))


@pytest.mark.parametrize(
    ("zone", "arrive", "days"),
    [
        ("America/Chicago", 20, [None]),
        ("America/Chicago", 20, calendar_days(TUESDAY - 7 * DAY, FRIDAY)),
        ("America/Los_Angeles", 19, [None]),
        ("Pacific/Honolulu", 20, [None]),
        ("Europe/Paris", 3, [None]),
    ],
)
def test_a_day_s_bill_has_a_whole_stay_s_energy(zone, arrive, days):
    totals = saving(tariff=rate_file(0.0, (0.2,)), fleet=four_hours(arrive, days=days), timezone=zone)
    assert (totals["bill_usd"], totals["plain_bill_usd"]) == approx((5.60, 5.60), abs=0.011)
    assert (totals["stays"], totals["short_stays"]) == (1, 0)


def test_friday_s_stay_ends_on_saturday_and_is_spread_over_all_of_its_hours(store):
    saving(FRIDAY, FRIDAY + DAY, fleet=four_hours(20, wanted_pct=69), timezone="America/Chicago")
    friday_kw = query("SELECT cars_kw FROM loads WHERE time_utc >= '2018-03-24 01:00Z' ORDER BY time_utc")
    assert list(friday_kw["cars_kw"]) == approx([5] * 16 + [0] * 92, abs=0.1)
    assert store.read(DEPARTURES)["final_kwh"].iloc[-1] == approx(69)


@pytest.mark.parametrize(("rules", "policy"), [("pjm", "paper"), ("paper", "paper"), ("pjm", "hindsight")])
def test_a_wholesale_site_serves_and_buys_the_whole_stay(store, rules, policy):
    load_market(store, made_up_market())
    fleet = four_hours(20, count=2)
    own = site(fleet=fleet, timezone="America/Chicago", rules=rules, policy=policy, incentive_usd=0)
    backtest(store, TUESDAY, TUESDAY + DAY, own)
    ended = query("FROM departures WHERE arrival_utc = '2018-03-21 01:00Z' AND operating_day = '2018-03-21'")
    assert list(ended["final_kwh"]) == approx([76.6] * 2)
    assert store.read(DAYS)["stays"].sum() == 4
    if rules == "pjm":  # the paper's books hold only the operating hours
        assert query("SELECT sum(metered_mwh) FROM settlements").iloc[0, 0] == approx(4 * 0.028)


def test_a_run_from_the_first_has_no_bill_for_the_hour_before_its_own_midnight(store):
    saving(date(2018, 6, 1), date(2018, 6, 1), timezone="America/Chicago")
    assert list(store.read(BILLS)["month"]) == ["2018-06"]


def test_a_logged_night_is_one_stay_though_the_site_s_midnight_splits_its_rows():
    rows = [
        car("session000001", 22, 24, 50, 60, 100, 7, day=TUESDAY),
        car("session000001", 0, 6, 60, 90, 100, 7, day=TUESDAY + DAY),
    ]
    own = {"fleet": fleet_file(fleet_of(*rows)), "timezone": "America/Chicago", "driver_input": "exact"}
    assert saving(TUESDAY, TUESDAY + DAY, **own)["stays"] == 1


def test_with_no_tariff_nothing_is_put_off_to_a_day_that_may_be_outside_the_books(market_store):
    """Each car is there from 20:00 to 02:00 Eastern, into a Saturday. Plain charging is done by 23:10."""
    fleet = fleet_file(fleet_of(*(car(str(n), 17, 23, 50, 80, 100, 10) for n in range(30))))
    hours = {"first_hour": 20, "last_hour": 23, "timezone": "America/Los_Angeles"}
    backtest(market_store, FRIDAY, FRIDAY + DAY, site(fleet=fleet, incentive_usd=0, policy="paper", **hours))
    left = market_store.read(DEPARTURES)
    final_kwh = left["final_kwh"][left["left_utc"] > local_time(FRIDAY + DAY)]
    assert list(final_kwh.clip(upper=80)) == approx([80] * 30)
