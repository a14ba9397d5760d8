"""A month for a tariff site behind the gateway and the paper's lot: who comes, and what goes wrong."""

import random
import shutil
from datetime import date
from pathlib import Path

import pandas as pd

from evagg_core.clock import DAY, EASTERN, HOUR, is_working_day, local_day, local_time, working_days
from evagg_core.live.inbox.rejected import rejected_files
from evagg_core.store.tables.retail import BILLS, LOADS
from tests.chargers.live_lot import LiveLot, Visit
from tests.chargers.simulated import FULL_KW
from tests.live.reports import drop, reading, stay
from tests.live.world import SETTINGS, at, cars_csv, market_for, signal_csv, write_config
from tests.retail import rate_file
from tests.support import BENCHMARK_FLEET, car, fleet_file, fleet_of

FIRST, LAST = date(2025, 2, 1), date(2025, 2, 28)
DEMAND_USD_KW, ENERGY_USD_KWH = 10.0, 0.1
OPERATING_HOURS = range(7, 20)
CARDS, LISTED_KWH = ("A1", "B2", "C3", "D4"), 14.0  # the first is in the drivers file

# Each happens at half past an Eastern hour, between two hourly runs.
BAD_READINGS_OF_NOW, BAD_READINGS_OF_THE_PAST = at("2025-02-25 11:30"), at("2025-02-26 02:30")
PAPER_RENAMED = at("2025-02-25 20:30")
BACKED_UP, RESTORED = at("2025-02-26 12:30"), at("2025-02-26 17:30")
MISNAMED, NAMED_AGAIN = at("2025-02-28 09:30"), at("2025-02-28 12:30")


def visits():
    """Each driver has their own hours and need, and strays a little from them."""
    draw = random.Random(1).uniform

    def second(day, hour):
        return local_time(day).timestamp() + 60 * round(60 * hour)

    return [
        Visit(
            card,
            second(day, 7.5 + 0.4 * number + draw(-0.3, 0.3)),
            second(day, 15 + 0.5 * number + draw(0, 0.7)),
            LISTED_KWH if number == 0 else 6 + 3 * number + draw(-2, 2),
        )
        for day in working_days(FIRST, LAST)
        for number, card in enumerate(CARDS)
    ]


class Month:
    def __init__(self, rig, world):
        self.world, self.lot = world, LiveLot(rig, world, visits(), local_time(FIRST - DAY, 16), tick_s=60)
        self.market = market_for(world.pjm, FIRST - 70 * DAY, LAST + 30 * DAY)
        self.bad_rows, self.set_aside_rows, self.bills_around_bad_readings = 0, 0, []
        self._names = {"tariff": "default", "paper": "paper"}
        usual = (car(card, 8, 16, 50, 75, 50, FULL_KW, discharge_kw=0) for card in CARDS)
        self._tariff_site = {
            "fleet": str(fleet_file(fleet_of(*usual), "usual.csv")),
            "tariff": str(rate_file(DEMAND_USD_KW, (ENERGY_USD_KWH,))),
            "regulation": False,
            "least_power_kw": 1.25,
        }
        Path("drivers.csv").write_text(f"card,departure,wanted_kwh\n{CARDS[0]},15:00,{LISTED_KWH}\n")
        self._rename()

    async def live(self):
        """From the plan of its first day to the run that settles its last."""
        events = {
            BAD_READINGS_OF_NOW: self._send_bad_readings,
            BAD_READINGS_OF_NOW + HOUR: self._clear_rejected,
            BAD_READINGS_OF_THE_PAST: self._send_bad_readings,
            BAD_READINGS_OF_THE_PAST + HOUR: self._clear_rejected,
            PAPER_RENAMED: lambda: self._rename(paper="campus"),
            BACKED_UP: lambda: shutil.copytree("parquet_store", "backup"),
            RESTORED: self._restore,
            MISNAMED: lambda: self._rename(tariff="north"),
            NAMED_AGAIN: self._give_name_back,
        }
        assert not self.world.ingest(local_time(FIRST - DAY, 15.5)).failures
        await self.lot.rig.open()
        async for flow, due in self.lot.runs(f"{FIRST - DAY} 16:00", f"{LAST + DAY} 00:00"):
            if due in (BAD_READINGS_OF_THE_PAST, BAD_READINGS_OF_THE_PAST + HOUR):
                self.bills_around_bad_readings.append(self._billed())
            if due in events:
                events.pop(due)()
            ended = (due.replace(minute=0) - HOUR).astimezone(EASTERN)
            if flow == "hourly" and is_working_day(ended.date()) and ended.hour in OPERATING_HOURS:
                self.world.drop("signal.csv", signal_csv(due.replace(minute=0) - HOUR))
        assert not events

    def correct_and_settle(self):
        """Report the stays of the paper's last day, late, and let PJM verify its prices."""
        self.world.drop("late.csv", cars_csv(LAST, [f"late-{n}" for n in range(7)], site="campus"))
        moment = local_time(LAST + 6 * DAY, 12.25)
        assert not self.world.ingest(moment).failures
        assert not self.world.hour(moment).failures

    def _rename(self, **names):
        self._names |= names
        paper = {"name": self._names["paper"], "fleet": str(BENCHMARK_FLEET), "incentive_usd": 750}
        paper["bid_in_shadow"] = True  # nobody reports its cars
        defaults = {name: None for name in SETTINGS if not name.startswith("pjm_")}
        write_config(
            [{"name": self._names["tariff"]} | self._tariff_site, paper], drivers="drivers.csv", **defaults
        )

    def _send_bad_readings(self):
        """Each is in the wrong unit or has the wrong sign. All are of the same busy morning."""
        day = local_day(BAD_READINGS_OF_NOW)
        readings = [
            reading(f"{day} 10:05:05", power_kw=13_000),
            reading(f"{day} 10:20:05", power_kw=-13),
            reading(f"{day} 10:35:05", energy_kwh=120_000),
        ]
        stays = [stay("stranger", f"{day} 09:00", f"{day} 17:00", power_kw=7000)]
        for name, rows in (("bad-readings.csv", readings), ("bad-stays.csv", stays)):
            drop(self.world, [row | {"site": "default"} for row in rows], name)
            self.bad_rows += sum("energy_kwh" not in row for row in rows)  # billing passes over a stray count

    def _clear_rejected(self):
        inbox = self.world.settings.inbox
        self.set_aside_rows += sum(len(pd.read_csv(path)) for path in rejected_files(inbox))
        shutil.rmtree(inbox / "rejected")

    def _restore(self):
        """As the runbook says, the outbox stays. So does the gateway, which kept running."""
        shutil.rmtree("parquet_store")
        shutil.move("backup", "parquet_store")

    def _give_name_back(self):
        """And send again what the gateway reported meanwhile, which was for no site."""
        self._rename(tariff="default")
        inbox = self.world.settings.inbox
        for path in rejected_files(inbox):
            self.world.drop(path.name, path.read_text())
        shutil.rmtree(inbox / "rejected")

    def _billed(self):
        return self.world.read(BILLS), self.world.read(LOADS, operating_day=local_day(BAD_READINGS_OF_NOW))
