"""Bills that run from one meter reading to the next, and a site that goes live between two."""

import json
from datetime import date
from pathlib import Path

import pandas as pd
import pytest

from evagg_core import write_report
from evagg_core.control.service import Recent
from evagg_core.settings import SiteSettings
from evagg_core.store.tables.retail import BILLS, LOADS
from tests.retail import lot, saving
from tests.support import car, fleet_file, fleet_of

approx = pytest.approx


def test_a_bill_runs_from_its_start_day_and_pays_each_season_for_its_days(evagg):
    """The bill of May has 17 days at $31 a kW, and 14 of June at $62, with a cent of fuel on each kWh."""
    rate = {"flatdemandstructure": [[{"rate": 31}], [{"rate": 62}]], "flatdemandmonths": [0] * 5 + [1] * 7}
    Path("rate.json").write_text(json.dumps(rate | {"fueladjustmentsmonthly": [0] * 5 + [0.01] * 7}))
    load = pd.Series(1.0, pd.date_range("2018-05-15", "2018-07-14 23:00", freq="h", name="time"), name="kw")
    load["2018-06-14 23:00"] = 10
    load.to_csv("load.csv")
    done = evagg("bill", "rate.json", "load.csv", "--start-day", "15", "--format", "json")
    bills = {each["month"]: (each["demand_usd"], each["energy_usd"]) for each in json.loads(done.stdout)}
    assert bills == {"2018-05": (10 * (17 + 2 * 14), 3.45), "2018-06": (62, 7.2)}
    assert "only part" not in done.stderr


@pytest.mark.parametrize(
    ("start_day", "peaks_kw"), [(1, {"2018-03": 70}), (22, {"2018-02": 70, "2018-03": 35})]
)
def test_the_books_start_afresh_with_each_bill(store, start_day, peaks_kw):
    tuesday, thursday = date(2018, 3, 20), date(2018, 3, 22)
    stays = [car(f"a{n}", 8, 16, 50, 88, 40, 7, day=tuesday) for n in range(10)]
    stays += [car(f"b{n}", 8, 16, 50, 88, 40, 7, day=thursday) for n in range(5)]
    saving(tuesday, thursday, fleet=fleet_file(fleet_of(*stays)), bill_start_day=start_day)
    assert store.read(BILLS).set_index("month")["plain_peak_kw"].to_dict() == approx(peaks_kw)


@pytest.mark.parametrize(("start_day", "budget_kw", "days_left"), [(1, 50, 10), (22, 20, 31), (23, 50, 1)])
def test_a_budget_may_use_only_its_own_bill_s_peak(store, start_day, budget_kw, days_left):
    """The building draws 50 kW for an hour on Tuesday night. The cars need 20 kW."""
    starts = pd.date_range("2018-03-20", "2018-03-23", freq="h", name="start")
    pd.Series(50.0 * (starts == "2018-03-20 02:00"), starts, name="power_kw").to_csv("building.csv")
    thursday, own = date(2018, 3, 22), {"building_load": "building.csv", "bill_start_day": start_day}
    saving(date(2018, 3, 20), thursday, **own)
    assert store.read(LOADS, thursday)["cars_kw"].max() == approx(budget_kw, abs=0.1)
    assert len(Recent(SiteSettings(bill_start_day=start_day), thursday, None).days_left) == days_left


def test_a_report_of_some_days_has_the_bill_that_they_are_in():
    saving(date(2018, 3, 20), date(2018, 3, 22), fleet=lot(), bill_start_day=22)
    page = write_report(last_day="2018-03-21").read_text().partition('id="bills"')[2].partition("</table>")[0]
    assert ("2018-02" in page, "2018-03" in page.replace("2018-03-", "")) == (True, False)
