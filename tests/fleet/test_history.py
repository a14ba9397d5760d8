"""What a live site knows of its log, on the days after that has ended."""

import hashlib
import weakref
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evagg_core.clock import local_time
from evagg_core.files.log_columns import LogLayout
from evagg_core.settings import SiteSettings
from evagg_core.stays import fleet as fleets
from evagg_core.stays.history import History, end_of_log, logged_stays
from evagg_core.stays.logs import Assumptions, fleet_from_log

ZONE = "America/New_York"


@pytest.fixture
def fleet():
    """A stay on each day from January to May, whose driver declared 20 kWh."""
    days = pd.date_range("2024-01-01", "2024-05-31")
    sessions = (f"A,{day:%F} 09:00,{day:%F} 17:00,12,{day:%F} 16:00,20\n" for day in days)
    header = "card,arrival,departure,energy_kwh,declared_departure,declared_kwh\n"
    Path("log.csv").write_text(header + "".join(sessions))
    return fleet_from_log(Path("log.csv"), LogLayout(), Assumptions(), SiteSettings())[0]


def test_the_day_after_a_log_has_as_long_a_history_as_its_last_day(fleet):
    def stays_before(day):
        stays = logged_stays(fleet, SiteSettings(), ZONE, day, day)
        return (stays.left_h < local_time(day).timestamp() / 3600).sum()

    assert stays_before(date(2024, 6, 1)) == stays_before(date(2024, 5, 31))


@pytest.mark.parametrize(("driver_input", "declared_kwh"), [("none", np.nan), ("logged", 20), ("exact", 20)])
def test_a_logs_history_has_what_was_declared_unless_drivers_give_no_input(fleet, driver_input, declared_kwh):
    stays = end_of_log(fleet, SiteSettings(driver_input=driver_input), ZONE)
    assert np.unique(stays.declared_kwh) == pytest.approx([declared_kwh], nan_ok=True)
    assert not stays.is_sure.any()


def test_a_history_is_freed_as_soon_as_nothing_uses_it(fleet):
    history = History(end_of_log(fleet, SiteSettings(), ZONE), SiteSettings(), ZONE)
    assert len(history.expected(date(2024, 5, 31), lambda cars: cars).rows) == 1
    stays = weakref.ref(history.stays)
    del history
    assert stays() is None


def test_a_long_logs_id_is_that_of_its_whole_text(fleet, monkeypatch):
    monkeypatch.setattr(fleets, "_ROWS_AT_ONCE", 40)
    text = fleet.rows.drop(columns="charger_id").astype(object).to_csv(index=False, lineterminator="\n")
    assert fleets.Fleet(fleet.rows).fleet_id == hashlib.sha256(text.encode()).hexdigest()[:12]
