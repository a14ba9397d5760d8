"""Sixty chargers, the gateway and the live flows, from plan to final settlement. -s prints figures."""

import asyncio
import math
import random
import sys
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evagg_core.live.inbox.rejected import rejected_files
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from tests.chargers.rig import Rig, list_drivers
from tests.chargers.simulated import FULL_KW, Car
from tests.live.conftest import _world
from tests.live.world import at, write_config
from tests.retail import rate_file
from tests.support import car, fleet_file, fleet_of, made_up_market

pytestmark = [pytest.mark.slow, pytest.mark.anyio]
CHARGERS, IMPORT_LIMIT_KW = 60, 300


def tuesday(hours):
    return at("2024-10-29 00:00").timestamp() + 2 * round(hours * 1800)


def signal(time):
    return 0.5 * math.sin(time / 47) + 0.3 * math.sin(time / 811)


def market_that_pays_for_regulation(first, last):
    market = made_up_market(first, last)
    return market.assign(**{name: 30 + market[name] / 20 for name in ("rt_lmp", "da_lmp", "rmccp")}).round(2)


class KillableRig(Rig):
    process = None

    async def start(self):
        script = Path(__file__).with_name("stepped_gateway.py")
        self.process = await asyncio.create_subprocess_exec(
            sys.executable,
            script,
            str(self.time),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
        )
        self.port = int(await self.process.stdout.readline())

    async def tick(self):
        if self.process:
            self.process.stdin.write(f"{self.time + 2}\n".encode())
            assert await self.process.stdout.readline()

    async def stop(self):
        if process := self.process:
            self.process = None
            process.kill()
            await process.wait()
        await super().stop()

    async def kill_while_busy(self):
        for charger in self.chargers:
            if charger.car:
                charger.sample()
        sends = [asyncio.create_task(charger.flush()) for charger in self.chargers]
        await asyncio.sleep(0.002)
        await self.stop()
        await asyncio.gather(*sends)

    async def restart(self):
        await self.start()
        await self.reconnect()

    async def mend(self, charger):
        if self.process and not charger.socket:
            await self.reconnect(charger)


def plan_the_day(rig, chance):
    """Return what happens at each tick, and each car with the energy that its driver wants."""
    events, wishes, listed = defaultdict(list), [], []
    for number in range(CHARGERS):
        options = {"lag_s": chance.choice([4, 6, 8, 10]), "unit": "W" if number % 10 == 3 else "A"}
        charger = rig.add(["1.6", "2.0.1"][number % 2], is_strict=number < 4, **options)
        comes, leaves, kwh = chance.uniform(7.3, 9), chance.randrange(32, 35) / 2, chance.uniform(14, 28)
        is_listed, is_slow = number % 6 != 5, number % 15 == 7
        # A stranger's car takes what it has room for. A listed driver's has room to spare.
        own = Car(f"card{number}", kwh * (0.7 if is_slow else 1) + 6 * is_listed, 16 if is_slow else 32)
        wishes.append((own, own.room_kwh - 6 * is_listed))
        if is_listed:
            listed.append((own.card, f"{int(leaves)}:{round(leaves % 1 * 60):02}", round(wishes[-1][1], 3)))
        events[tuesday(comes)].append(lambda charger=charger, own=own: charger.plug_in(own))
        events[tuesday(leaves + chance.uniform(0, 0.1))].append(charger.unplug)
        if number % 3 == 0:
            drops = chance.uniform(7.2, 17)
            events[tuesday(drops)].append(charger.cut)
            events[tuesday(drops + chance.uniform(0.02, 0.4))].append(
                lambda charger=charger: rig.mend(charger)
            )
    for dies, minutes in ((8.4, 1), (12.9, 20)):
        events[tuesday(dies)].append(rig.kill_while_busy)
        events[tuesday(dies + minutes / 60)].append(rig.restart)
    list_drivers(listed)
    return events, wishes


async def test_a_working_day(monkeypatch):
    rig, lot_kw = KillableRig(), {}
    rig.time, rig.signal = tuesday(7.1), signal
    events, wishes = plan_the_day(rig, random.Random(1))
    usual = (car(f"usual{n}", 8, 16, 40, 80, 50, FULL_KW, discharge_kw=0) for n in range(CHARGERS))
    monkeypatch.setattr("tests.live.world.made_up_market", market_that_pays_for_regulation)
    with _world(monkeypatch) as world:
        write_config(
            fleet=str(fleet_file(fleet_of(*usual), "usual.csv")),
            tariff=str(rate_file(demand_usd_kw=0)),
            response_lag_s=8,
            least_power_kw=1.25,
            bid_in_shadow=False,
            first_hour=7,
            last_hour=17,
            import_limit_kw=IMPORT_LIMIT_KW,
            drivers="drivers.csv",
            signal_file="signal.csv",
        )
        assert not world.ingest("2024-10-28 15:30").failures
        assert not world.plan("2024-10-28 16:00").failures
        assert not world.hour("2024-10-29 06:15").failures
        try:
            await rig.open()
            while rig.time < tuesday(18.3):
                await rig.run(2)
                lot_kw[rig.time] = rig.power_kw
                for event in events.pop(rig.time, ()):
                    await event()
                if rig.time % 3600 == 900:
                    assert not world.hour(datetime.fromtimestamp(rig.time, UTC)).failures
        finally:
            await rig.stop()
        # A dead gateway copies no samples, and an hour is final only once all of its signal has come.
        times = np.arange(tuesday(12), tuesday(14), 2)
        samples = {"time_utc": pd.to_datetime(times, unit="s", utc=True), "value": [*map(signal, times)]}
        world.drop("signal.csv", pd.DataFrame(samples).to_csv(index=False))
        assert not world.ingest("2024-12-09 12:00").failures
        assert not world.hour("2024-12-09 12:15").failures
        day = at("2024-10-29 00:00").date()
        hours = world.read(SETTLEMENTS, operating_day=day).sort_values("revision").groupby("hour_utc").last()
        booked = world.read(DAYS, operating_day=day).iloc[-1]
        assert not rejected_files(world.settings.inbox)

    offered = hours[hours["regulation_mw"] > 0]
    registers_kwh = sum(charger.register_wh - 100_000 for charger in rig.chargers) / 1000
    true_kwh = [
        sum(lot_kw.get(hour.timestamp() + s, 0) for s in range(0, 3600, 2)) / 1800 for hour in hours.index
    ]
    writes = [len(charger.written) for charger in rig.chargers]
    columns = [
        "metered_mwh",
        "regulation_mw",
        "missed_regulation_mw",
        "score",
        "score_method",
        "energy_basis",
        "status",
    ]
    print(hours[columns].assign(true_kwh=true_kwh).to_string())
    print(f"Settled {1000 * hours['metered_mwh'].sum():.3f} kWh; the registers rose {registers_kwh:.3f} kWh.")
    print(
        f"Peak {rig.peak_kw:.1f} kW. Least surplus {min(own.taken_kwh - kwh for own, kwh in wishes):.3f} kWh."
    )
    print(f"Writes for each charger: median {np.median(writes):.0f}, most {max(writes)}: {writes}")

    assert not [fault for charger in rig.chargers for fault in charger.faults]
    assert [own.card for own, kwh in wishes if own.taken_kwh < kwh - 0.01] == []
    assert rig.peak_kw <= IMPORT_LIMIT_KW
    assert 1000 * hours["metered_mwh"].sum() == pytest.approx(registers_kwh, abs=0.001 * CHARGERS)
    assert list(1000 * hours["metered_mwh"]) == pytest.approx(true_kwh, abs=0.2)
    assert booked["shortfall_kwh"] == 0
    assert (offered["score_method"] == "meter").sum() >= 2
    assert offered["score"].mean() > 0.75
    assert (offered["status"] == "final").all()
    assert max(writes) <= 10 + 60 * 11
