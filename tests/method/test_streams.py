"""Value streams: a new one needs no change to `day`, and a bill needs no backtest."""

import subprocess
import sys
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evagg_core import query
from evagg_core.bidding.coefficients import Terms
from evagg_core.clock import DAY, local_time
from evagg_core.day.site import STREAMS
from evagg_core.settings import SiteSettings
from evagg_core.settings.parts import parts_of
from evagg_core.tariff import read_tariff
from evagg_core.value.account import CAR_LOADS, Account
from evagg_core.value.stream import Booking, ValueStream
from tests.retail import lot, rate_file, saving


class CarbonPrice(ValueStream):
    """$50 for each tonne, on a grid that emits 0.8 tonnes a MWh until noon and 0.2 after."""

    usd_mwh = 50 * np.where(np.arange(24) < 12, 0.8, 0.2)

    def terms(self, outlook):
        return Terms(energy_usd_mwh=outlook.ahead(self.usd_mwh))

    def settle(self, delivery):
        paid_usd = delivery.each("metered_mwh") @ self.usd_mwh[delivery.hours]
        return Booking(saved_usd=delivery.lot.plain_mwh @ self.usd_mwh - paid_usd)


def test_a_carbon_price_changes_the_bids_and_the_books(monkeypatch):
    def with_carbon(*given):
        return replace(parts := parts_of(*given), streams=(*parts.streams, "carbon"))

    without = saving(tariff=rate_file(0.0), run="without")
    monkeypatch.setitem(STREAMS, "carbon", CarbonPrice)
    monkeypatch.setattr("evagg_core.day.site.parts_of", with_carbon)
    priced = saving(tariff=rate_file(0.0), run="priced")
    first_hours = query("SELECT run, hour(min(hour_utc)) - 4 FROM bids WHERE charge_mw > 0 GROUP BY 1")
    assert dict(first_hours.to_numpy()) == {"without": 8, "priced": 12}
    assert (without["value_usd"], priced["value_usd"]) == pytest.approx((0, 0.16 * 50 * 0.6))
    assert priced["shortfall_kwh"] == 0


def test_a_stream_s_new_columns_reach_the_days_the_summary_and_the_report():
    """The tables are made as they are imported, so this takes a process of its own."""
    script = Path(__file__).with_name("new_stream.py")
    subprocess.run([sys.executable, script, rate_file(0.0), lot()], check=True)


def test_an_account_bills_the_cars_and_the_building_with_evagg_and_without():
    day = date(2018, 6, 4)
    starts = pd.date_range(local_time(day), periods=96, freq="15min")
    building = pd.DataFrame({"power_kw": 10.0, "known_at": starts}, starts)
    managed, plain = np.zeros((2, 24 * 12))
    managed[:48], plain[:12] = 15 / 12, 60 / 12
    steps_kwh = dict.fromkeys(CAR_LOADS, managed) | {"plain_kw": plain}
    account = Account(read_tariff(rate_file()), building, market=None).with_day(
        day, SiteSettings(), steps_kwh, local_time(day + DAY), False
    )
    bill = account.bill("2018-06", day)
    assert (bill["energy_kwh"], bill["bill_usd"], bill["plain_bill_usd"]) == pytest.approx(
        (300, 30 + 250, 30 + 700)
    )
    assert account.bill("2018-06", day - DAY)["bill_usd"] == 0
