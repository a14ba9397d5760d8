"""A week of JPL's log, live behind the gateway and in a backtest. It prints the figures of both."""

import pandas as pd
import pytest

from evagg_core import run_backtest
from evagg_core.live.inbox.rejected import rejected_files
from evagg_core.store import Store
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.retail import BILLS
from tests.chargers.live_lot import LiveLot, Visit
from tests.chargers.simulated import FULL_KW
from tests.live.conftest import _world
from tests.live.world import SETTINGS, at, write_config

pytestmark = [pytest.mark.slow, pytest.mark.anyio]
EVE, MONDAY, SUNDAY, AFTER = "2024-06-02", "2024-06-03", "2024-06-09", "2024-06-10"
# The gateway's defaults start in 2020. From March on, 2024 has the weekdays and clock changes of 2019.
FIVE_YEARS = pd.Timedelta(weeks=261)


async def test_a_week_behind_the_gateway_has_the_backtests_peak_and_short_stays(
    shared, rig, evagg, monkeypatch, capsys
):
    log = pd.read_csv(shared / "data/fleet/sessions-jpl-drivers.csv.gz")
    for name in ("arrival", "departure", "declared_departure"):
        log[name] = (pd.to_datetime(log[name]) + FIVE_YEARS).dt.strftime("%Y-%m-%d %H:%M")
    earlier, week = log[log["arrival"] < EVE], log[log["arrival"].between(MONDAY, AFTER)]
    visits = [
        Visit(row.card, at(row.arrival).timestamp(), at(row.departure).timestamp(), row.energy_kwh)
        for row in week.itertuples()
    ]
    with _world(monkeypatch, rows={}) as world:
        lot = LiveLot(rig, world, visits, at(f"{EVE} 16:00"), tick_s=30)
        # The chargers are listed by now, so the fleet names each card as the gateway will.
        for name, sessions in (("earlier", earlier), ("with-week", pd.concat([earlier, week]))):
            sessions.to_csv("log.csv", index=False)
            assert evagg("fleet", "log.csv", "--power-kw", FULL_KW, "-o", f"{name}.csv").returncode == 0
        write_config(
            **dict.fromkeys(SETTINGS),
            fleet="earlier.csv",
            tariff=str(shared / "data/tariffs/dominion-gs2t.json"),
            driver_input="none",
            regulation=False,
            least_power_kw=1.25,
        )
        run_backtest(MONDAY, SUNDAY, fleet="with-week.csv", store="backtest")
        await rig.open()
        async for _ in lot.runs(f"{EVE} 16:00", f"{AFTER} 00:00"):
            pass
        live, tested = world.store, Store(world.store.root.with_name("backtest"))

    peak_kw, short_stays = lot.load_kw.max(), sum(visit.under_plain_kwh > 1 for visit in visits)
    with capsys.disabled():
        print(f"\nThe cars: a peak of {peak_kw:.1f} kW; {short_stays} of {len(visits)} stays short.")
        print(f"Live books: {describe(live)}\nBacktest: {describe(tested)}")

    assert peak_kw == pytest.approx(bill(tested)["peak_kw"], rel=0.05)
    assert abs(short_stays - tested.read(DAYS)["short_stays"].sum()) <= 2
    assert peak_kw < 0.75 * bill(tested)["plain_peak_kw"]
    assert bill(live)["peak_kw"] == pytest.approx(peak_kw, rel=0.01)
    assert bill(live)["energy_kwh"] == pytest.approx(sum(v.car.taken_kwh for v in visits), rel=0.001)
    assert live.read(DAYS)["stays"].sum() == tested.read(DAYS)["stays"].sum() == len(visits)
    assert not rejected_files(live.root.with_name("inbox"))


def bill(store):
    return store.read(BILLS).iloc[0]


def describe(store):
    own, days = bill(store), store.read(DAYS)
    return (
        f"a peak of {own['peak_kw']:.1f} kW and a bill of ${own['bill_usd']:,.0f}, where plain charging has "
        f"{own['plain_peak_kw']:.1f} kW and ${own['plain_bill_usd']:,.0f}; "
        f"{days['short_stays'].sum()} of {days['stays'].sum()} stays short."
    )
