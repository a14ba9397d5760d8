"""Hourly supply and the capacity tag, on ten cars that each take 16 kWh between 08:00 and 20:00."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pytest

from evagg_core.backtest.summary import summarise
from evagg_core.clock import DAY, HOUR, calendar_days, local_time
from evagg_core.errors import InputError
from evagg_core.live.health.status import read_status
from evagg_core.live.outbox.messages import compose
from evagg_core.pjm.importing import import_files
from evagg_core.report import write_report
from evagg_core.settings import Settings, Site
from evagg_core.settings.base import build
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS, PLANS
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.retail import BILLS, LOADS
from tests.pjm.made_up import export, hours_of
from tests.pjm.test_load import forecast_file, metered_file
from tests.retail import lot, rate_file, regulating
from tests.support import (
    NODE,
    TUESDAY,
    backtest,
    car,
    fleet_file,
    fleet_of,
    load_market,
    made_up_market,
    run_hour,
    site,
)

HOT = date(2019, 9, 26)  # a Thursday, near the summer's end


def chosen(demand_usd_kw=1.0, **settings):
    return site(tariff=rate_file(demand_usd_kw), fleet=lot(leave=20), regulation=False, **settings)


def hourly_kwh(store, run, column="cars_kw"):
    loads = store.read(LOADS, run=run).set_index("time_utc")
    return (loads[column] + loads["building_kw"]).clip(0).resample("h").mean()


@pytest.mark.parametrize("series", ["rt_lmp", "da_lmp"])
def test_supply_is_the_load_times_the_price_and_knowing_it_pays(market_store, series):
    starts = pd.date_range(local_time(TUESDAY - 3 * DAY), periods=120, freq="h", name="start")
    pd.Series(np.where(starts.hour == 17, -40.0, 5.0), starts, name="power_kw").to_csv("building.csv")
    own = {"building_load": "building.csv", "demand_usd_kw": 0.001}
    backtest(market_store, TUESDAY - DAY, TUESDAY, chosen(**own), run="blind")
    totals = backtest(market_store, TUESDAY - DAY, TUESDAY, chosen(hourly_supply=series, **own), run="knows")
    prices = made_up_market()[series]
    blind, knows = (market_store.read(BILLS, run=run).iloc[0] for run in ("blind", "knows"))

    def supply_usd(*which):
        return (hourly_kwh(market_store, *which) * prices).sum() / 1000

    assert knows["supply_usd"] == pytest.approx(supply_usd("knows"), abs=0.0051)
    assert knows["bill_usd"] == pytest.approx(
        knows[["energy_usd", "demand_usd", "supply_usd"]].sum(), abs=0.011
    )
    assert knows["plain_bill_usd"] - blind["plain_bill_usd"] == pytest.approx(
        supply_usd("knows", "plain_kw"), abs=0.0051
    )
    assert totals["value_usd"] == pytest.approx(knows["plain_bill_usd"] - knows["bill_usd"])
    assert (blind["supply_usd"], knows["unpriced_kwh"]) == (0, 0)
    assert knows["bill_usd"] < blind["bill_usd"] + supply_usd("blind")


@pytest.mark.parametrize(
    ("driver_input", "extra_usd_kwh", "waits"),
    [("none", 0.005, False), ("none", 0.2, True), ("exact", 0.005, True)],
)
def test_an_unknown_driver_does_not_wait_for_a_few_cents(store, driver_input, extra_usd_kwh, waits):
    """Three cars have always stayed until 20:00, and energy is dearer until 10:00."""
    days = calendar_days(TUESDAY - 14 * DAY, TUESDAY)
    log = [
        car(f"{day} {n}", 8, 20, 50, 75, 60, 7, day=day, driver_id=str(n)) for day in days for n in range(3)
    ]
    rate = rate_file(0, (0.1, 0.1 + extra_usd_kwh), [1] * 10 + [0] * 14)
    own = site(tariff=rate, fleet=fleet_file(fleet_of(*log)), regulation=False, driver_input=driver_input)
    backtest(store, TUESDAY, TUESDAY, own, run="lot")
    assert (hourly_kwh(store, "lot")[local_time(TUESDAY, 9)] < 20) == waits  # three cars could take 21


def test_a_day_that_was_turned_down_offers_nothing_though_it_has_forecasts(market_store):
    own = regulating(count=80, hourly_supply="rt_lmp", fixed_reward_usd=1000)
    totals = backtest(market_store, TUESDAY, TUESDAY, own)
    assert (totals["active_days"], market_store.read(BIDS)["regulation_mw"].sum()) == (0, 0)


def test_a_late_or_corrected_price_revises_the_live_bill(store, tmp_path):
    market, noon = made_up_market(), local_time(TUESDAY, 12)
    market.loc[noon, "da_lmp"] = np.nan
    load_market(store, market)
    own = chosen(hourly_supply="da_lmp")
    run_hour(store, own, local_time(TUESDAY - DAY, 16), "day_ahead")
    run_hour(store, own, local_time(TUESDAY, 7.25))  # its budget stands for the later hours too
    run_hour(store, own, local_time(TUESDAY + DAY, 0.25))
    first, noon_kwh = store.read(BILLS).iloc[0], hourly_kwh(store, "live")[noon]
    assert first["unpriced_kwh"] == pytest.approx(noon_kwh)
    assert noon_kwh > 10
    for version, usd_mwh in ((1, 100.0), (2, 300.0)):
        row = {"pnode_name": NODE, "total_lmp_da": usd_mwh, "row_is_current": True, "version_nbr": version}
        import_files(store, [export(tmp_path / "late.csv", pd.DatetimeIndex([noon]), **row)])
        run_hour(store, own, local_time(TUESDAY + DAY, version + 0.25))
        bill = store.read(BILLS).iloc[0]
        for name in ("supply_usd", "bill_usd"):
            assert bill[name] - first[name] == pytest.approx(noon_kwh * usd_mwh / 1000, abs=0.011)
        assert bill["unpriced_kwh"] == 0


def summer(store, later_mw=120e3, hot_mw=160e3):
    """Each day peaks from 16:00: at about 140 GW before `HOT`, and at `later_mw` after it."""
    hours = hours_of("2019-06-01", "2019-09-30")
    days = hours.tz_convert("America/New_York")
    peaks_mw = np.select([days.date < HOT, days.date == HOT], [140e3 + days.day_of_year, hot_mw], later_mw)
    load_mw = pd.Series(peaks_mw * (1 - 0.1 * np.abs(days.hour - 16).to_numpy().clip(max=4)), hours)
    folder = store.root.parent
    files = [metered_file(folder / "metered.csv", hours, load_mw.to_numpy())]
    for day in (HOT, HOT + DAY):
        own = load_mw[days.date == day]
        issued_at = local_time(day - DAY, 11.75 if day == HOT else 23.75)
        files.append(forecast_file(folder / f"{day}.csv", pd.Timestamp(issued_at), own.index, own.to_numpy()))
    import_files(store, files)
    return store


def test_cars_keep_out_of_a_likely_peak_hour_and_its_cost_is_in_no_bill(store):
    summer(store)
    four = local_time(HOT, 16)
    own = {"fleet": lot(arrive=15, leave=20, name="late.csv")}
    without, totals = (
        backtest(store, HOT, HOT, chosen(**more).model_copy(update=own), run=run)
        for run, more in (("without", {}), ("with", {"capacity_usd_kw_year": 100}))
    )
    # 160 kWh go into five hours at 32 kW, or into four at 40. Plain charging draws 70 kW from 16:00.
    assert (hourly_kwh(store, "without")[four], hourly_kwh(store, "with")[four]) == pytest.approx(
        (32, 0), abs=1
    )
    bill = store.read(BILLS, run="with").iloc[0]
    assert bill["bill_usd"] == pytest.approx(16 + 40, abs=1)
    spared_kw = 70 - hourly_kwh(store, "with")[four]
    assert totals["value_usd"] == pytest.approx(
        bill["plain_bill_usd"] - bill["bill_usd"] + spared_kw * 100 / 5
    )
    assert without["value_usd"] == pytest.approx(70 - 32, abs=1)
    assert (totals["tag_kw"], totals["plain_tag_kw"], totals["tag_hours"]) == pytest.approx(
        (0, 70, 1), abs=1e-3
    )
    assert (totals["shortfall_kwh"], totals["is_tag_provisional"], "tag_kw" in without) == (0, False, False)
    write_report(store, ["with"], page := store.root.parent / "report.html")
    assert "Capacity tag: 0.0 kW, against 70.0 kW" in page.read_text()
    assert json.loads(store.read(PLANS, run="with")["peak_hours"].item()) == ["2019-09-26T20:00:00Z"]
    assert store.read(PLANS, run="without")["peak_hours"].isna().all()
    import_files(store, [metered_file(store.root.parent / "new.csv", pd.DatetimeIndex([four]), 161e3)])
    assert [summarise(store, run)["is_stale"] for run in ("with", "without")] == [True, False]


def test_later_loads_and_forecasts_change_no_earlier_decision(tmp_path):
    def budgets(name, **loads):
        (tmp_path / name).mkdir()
        store = summer(Store(tmp_path / name / "store"), **loads)
        backtest(store, HOT, HOT + DAY, chosen(capacity_usd_kw_year=100))
        return store.read(BIDS).set_index("hour_utc")[["site_limit_kw", "fallback_limits_kw", "peak_hours"]]

    # The next day's forecast is issued at 23:45, after the gate of its first hour.
    ours, theirs, midnight = budgets("a"), budgets("b", later_mw=165e3), local_time(HOT + DAY)
    pd.testing.assert_frame_equal(ours[:midnight], theirs[:midnight])
    assert not ours[: midnight + HOUR].equals(theirs[: midnight + HOUR])


def test_the_notice_names_the_hour_and_a_hotter_day_revises_the_value(store, tmp_path):
    summer(store, hot_mw=141e3)
    own = chosen(capacity_usd_kw_year=100).model_copy(update={"fleet": lot(arrive=15, leave=20)})
    run_hour(store, own, local_time(HOT - DAY, 16), "day_ahead")
    head = {"site": "default", "operating_day": HOT, "message_id": "", "send_by": local_time(HOT)}
    assert compose(store, head | {"kind": "notice"})["peak_hours_utc"] == ["2019-09-26T20:00:00Z"]
    for hour in (14.25, 15.25):
        run_hour(store, own, local_time(HOT, hour))

    def value_usd(day):
        run_hour(store, own, local_time(day, 13.25))
        return store.read(DAYS, HOT, HOT + DAY)["value_usd"].item()

    unmetered_usd, among_five_usd = value_usd(HOT + DAY), value_usd(HOT + 3 * DAY)
    spared_kw = 70 - hourly_kwh(store, "live")[local_time(HOT, 16)]
    assert among_five_usd - unmetered_usd == pytest.approx(20 * spared_kw)
    assert spared_kw > 60
    hotter = pd.DatetimeIndex([local_time(date(2019, 7, day), 16) for day in range(8, 13)])
    import_files(store, [metered_file(tmp_path / "revised.csv", hotter, 150e3)])
    assert value_usd(HOT + 4 * DAY) == pytest.approx(unmetered_usd)


@pytest.mark.parametrize(("day", "is_named"), [(HOT, False), (HOT - DAY, True), (HOT + 2 * DAY, False)])
def test_a_summer_working_day_with_no_load_forecast_is_a_problem(store, day, is_named):
    settings = Settings(sites=[chosen(capacity_usd_kw_year=100)], store=summer(store).root)
    status = read_status(store, settings, local_time(day, 9))
    assert ("no_load_forecast" in [each["problem"] for each in status["problems"]]) == is_named


@pytest.mark.parametrize("setting", [{"hourly_supply": "rt_lmp"}, {"capacity_usd_kw_year": 110}])
def test_each_needs_a_tariff(setting):
    with pytest.raises(InputError, match=f"{next(iter(setting))} needs a tariff"):
        build(Site, setting)
