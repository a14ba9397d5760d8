"""Run a site against the simulated lot, and judge it by the lot's own batteries and meter."""

from datetime import date, timedelta

import pytest

from evagg_core.live.run import LiveRun
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import SETTLEMENTS
from tests.live.lot import HOUR_S, Lot, visits_of
from tests.live.world import at, write_config
from tests.support import car, fleet_file, fleet_of

FIRST_DAY, CARS = date(2024, 10, 29), 9
DAYS_OFF = {date(2024, 11, day) for day in (2, 3, 9, 10, 11)}


def operate(world, days, has_meters, seed):
    """Make the runs that bid, and the evening's. The others would only settle sooner."""
    fleet = fleet_of(*(car(f"planned-{number}", arrive=8, leave=14) for number in range(CARS)))
    write_config(last_hour=14, fleet=str(fleet_file(fleet, "planned.csv")), bid_in_shadow=False)
    every_day = [FIRST_DAY + timedelta(number) for number in range(days + 1)]
    open_days = [day for day in every_day[:-1] if day not in DAYS_OFF]
    visits = visits_of([int(at(f"{day} 00:00").timestamp()) for day in open_days], CARS, seed)
    settings = world.settings
    lot = Lot(
        visits, int(at(f"{FIRST_DAY} 00:00").timestamp()), settings.inbox, settings.outbox, has_meters, seed
    )
    assert not world.plan("2024-10-28 16:00").failures
    for day in every_day:
        for hour in range(8, 14) if day in open_days else ():
            lot.run_until(moment := at(f"{day} {hour:02}:15"))
            assert not world.hour(moment).failures
            lot.run_until(moment := at(f"{day} {hour:02}:35"))
            world.clock.set(moment)
            LiveRun(settings, world.clock).relay_awards()
        lot.run_until(moment := at(f"{day} 20:15"))
        assert not world.hour(moment).failures  # which also plans tomorrow
    return lot, open_days


def figures_of(world, lot, open_days):
    assert world.read(PLANS).set_index("operating_day")["is_active"][open_days].all()
    settled = world.read(SETTLEMENTS)
    settled = settled[settled["operating_day"].isin(open_days)]
    settled.index = [int(hour.timestamp()) for hour in settled["hour_utc"]]
    midnights = [int(at(f"{day} 00:00").timestamp()) for day in open_days]
    meter_kwh = sum(lot.energy_kwh(midnight + hour * HOUR_S) for midnight in midnights for hour in range(24))
    stayed = [visit for visit in lot.visits if visit.leaves == visit.due]
    errors = [abs(settled["score"][hour] - lot.score(hour)) for hour in lot.offers]
    figures = {
        "stays": len(lot.visits),
        "early_leavers": len(lot.visits) - len(stayed),
        "short": sum(visit.short_kwh > 0.5 for visit in stayed),
        "worst_short_kwh": max(visit.short_kwh for visit in stayed),
        "meter_kwh": meter_kwh,
        "energy_error": abs(1000 * settled["metered_mwh"].sum() / meter_kwh - 1),
        "offers": len(lot.offers),
        "offered_mw": settled["regulation_mw"].sum(),
        "worst_score_error": max(errors),
        "scores_off": sum(error > 0.01 for error in errors),
    }
    print({name: round(float(value), 5) for name, value in figures.items()})
    return figures


def check_metered(figures):
    assert figures["short"] == 0
    assert figures["energy_error"] < 0.001
    assert figures["worst_score_error"] < 0.01


@pytest.mark.slow
def test_with_meters_a_day_leaves_no_driver_short_and_the_books_match_the_lot(unplanned):
    figures = figures_of(unplanned, *operate(unplanned, 1, has_meters=True, seed=0))
    assert figures["offers"] >= 2
    check_metered(figures)


@pytest.mark.slow
def test_with_meters_a_fortnight_leaves_no_driver_short_and_the_books_match_the_lot(unplanned):
    lot, open_days = operate(unplanned, 14, has_meters=True, seed=0)
    figures = figures_of(unplanned, lot, open_days)
    assert figures["offers"] >= 15
    assert {mishap for _, mishap in lot.mishaps} == {"lost", "repeated", "late"}
    check_metered(figures)


@pytest.mark.slow
def test_without_meters_the_same_fortnight_leaves_drivers_short(unplanned):
    assert figures_of(unplanned, *operate(unplanned, 14, has_meters=False, seed=0))["short"] > 0
