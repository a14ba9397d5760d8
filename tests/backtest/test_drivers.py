"""A backtest of a log knows of each driver only what `driver_input` allows."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from evagg_core.clock import DAY, calendar_days, local_time
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.results import CAR_HOURS, DEPARTURES
from tests.retail import rate_file
from tests.support import backtest, car, fleet_file, fleet_of, site

LAST = date(2019, 3, 13)


def stays(count=12):
    """Two weeks of regulars with 95 kWh batteries, so that a point of charge is a kWh at the plug."""
    rng, rows = np.random.default_rng(0), []
    for day in (each for each in calendar_days(LAST - 14 * DAY, LAST) if each.weekday() < 5):
        for n in range(count):
            leave, kwh = 17 - n % 4 + rng.integers(2), 8 + n + rng.integers(4)
            own = {"day": day, "driver_id": f"card{n}", "discharge_kw": 0, "arrival_minute": 5 * n}
            declared = {"declared_stay_hours": 3, "declared_kwh": 19} if n < 2 else {}
            rows.append(car(f"{day} {n}", 8, leave, 10, 10 + kwh, 95, 7, **own, **declared))
    return pd.DataFrame(rows)


def run(store, name, rows, **settings):
    fleet = fleet_file(fleet_of(*rows.to_dict("records")), f"{name}.csv")
    chosen = site(fleet=fleet, tariff=rate_file(), regulation=False, **settings)
    backtest(store, LAST, LAST, chosen, run=name)
    return [
        store.read(table, run=name).drop(columns=["run", "config_id"], errors="ignore")
        for table in (BIDS, CAR_HOURS, DEPARTURES)
    ]


@pytest.mark.parametrize(("driver_input", "is_blind"), [("none", True), ("logged", True), ("exact", False)])
def test_the_truth_of_cars_still_plugged_in_changes_no_earlier_decision(store, driver_input, is_blind):
    rows, eleven = stays(), local_time(LAST, 11)
    rows.loc[rows["day"] == LAST, "departure_soc_pct"] = 35  # so that none can be full by eleven
    other = rows.copy()
    other.loc[other["day"] == LAST, ["departure_hour", "departure_soc_pct"]] = 12, 33
    ours, theirs = (
        run(store, name, own, driver_input=driver_input) for name, own in (("a", rows), ("b", other))
    )
    for mine, changed in zip(ours[:2], theirs[:2], strict=True):  # the budgets, and each car's share
        assert mine[mine["hour_utc"] < eleven].equals(changed[changed["hour_utc"] < eleven]) == is_blind
        assert not mine.equals(changed)


@pytest.mark.parametrize(("driver_input", "basis"), [("none", "history"), ("logged", "declared")])
def test_what_was_declared_is_a_promise_if_the_backtest_may_know_it(store, driver_input, basis):
    rows = stays()
    rows.loc[rows["declared_kwh"].notna() & (rows["day"] == LAST), "departure_soc_pct"] = 30
    _, hours, left = run(store, "a", rows, driver_input=driver_input)
    names = [f"{LAST} {n}" for n in range(2)]
    assert set(left["basis"][left["vehicle_id"].isin(names)]) == {basis}
    # The first driver comes at 08:00, and today needs the 19 kWh that they ask for by 11:00.
    early = hours[(hours["vehicle_id"] == names[0]) & (hours["hour_utc"] < local_time(LAST, 11))]
    assert (early["metered_kwh"].sum() > 19 - 1e-3) == (driver_input == "logged")


def test_a_crowd_on_a_months_first_day_off_may_use_the_peak_that_its_working_days_will_pay_for(store):
    rows, saturday = stays(), date(2019, 6, 1)
    rows["day"] += saturday - 2 * DAY - (LAST + DAY)
    crowd = rows[rows["day"] == rows["day"].max()]
    rows = pd.concat([rows, crowd.assign(day=saturday, vehicle_id=crowd["vehicle_id"] + " again")])
    fleet = fleet_file(fleet_of(*rows.to_dict("records")))
    totals = backtest(store, saturday, saturday, site(fleet=fleet, tariff=rate_file(), regulation=False))
    assert (totals["stays"], totals["short_stays"]) == (12, 0)
