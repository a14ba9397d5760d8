"""Three sites' year on a set clock: what they report each day, which runs are made, and what goes wrong."""

import cProfile
import time
from contextlib import nullcontext
from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, EASTERN, HOUR, calendar_days, is_working_day, local_time
from evagg_core.live.pauses import set_paused
from evagg_core.pjm.ingest import backfill
from evagg_core.store.check import check, repair
from evagg_core.store.tables.retail import LOADS
from tests.live.simulation import Mishaps, no_room, run_flow, slots
from tests.live.world import at, market_for, write_config
from tests.retail import rate_file
from tests.support import BENCHMARK_FLEET, car, fleet_file, fleet_of

FIRST, LAST = date(2024, 12, 16), date(2025, 12, 15)  # it ends when the files of a year are fullest
POOL = ("east", "west")
DEMAND_USD_KW, ENERGY_USD_KWH = 4.0, 0.1

MEASURED = date(2024, 12, 19), date(2025, 12, 11)
FULL_DISK, NO_PJM, DAMAGED, REPAIRED = (
    date(2025, 2, 12),
    date(2025, 4, 9),
    date(2025, 6, 10),
    date(2025, 6, 12),
)
PAUSED, RESUMED = date(2025, 7, 15), date(2025, 7, 18)
CORRECTED_HOUR, CORRECTED_USD_MWH = at("2025-08-05 10:00"), 321.0
_NEW_YEAR_CLOCK_CHANGES_AND_REDESIGN = (
    date(2025, 1, 1),
    date(2025, 3, 9),
    date(2025, 11, 2),
    date(2025, 10, 1),
)
_EVERY_HOUR = {*MEASURED, *_NEW_YEAR_CLOCK_CHANGES_AND_REDESIGN, FULL_DISK, NO_PJM, DAMAGED, PAUSED}
_CALM = {*MEASURED, *(day - DAY for day in MEASURED), FULL_DISK, NO_PJM, *calendar_days(DAMAGED, REPAIRED)}
_METERS_LATE_DAYS = {date(2025, 5, 6): 40}


@dataclass
class Cost:
    """Of a day's hourly runs. Counting calls slows a run, so the hours take turns."""

    calls: list = field(default_factory=list)
    cpu_s: list = field(default_factory=list)


class Year:
    def __init__(self, world):
        self.world, self.runs, self.failures = world, 0, []
        self.mishaps, self.costs = Mishaps(world, seed=1, kill_share=0.6), {day: Cost() for day in MEASURED}
        self.stays, self.registers_kwh, self.drawn_kwh = 0, dict.fromkeys(POOL, 0.0), {}
        self._random, self._waiting, self._reported_to = np.random.default_rng(1), {}, local_time(FIRST)

        self.market = market_for(world.pjm, FIRST - 70 * DAY, LAST + 30 * DAY)
        where = {"pnode_id": 1}
        world.pjm.correct(
            "rt_hrl_lmps", CORRECTED_HOUR, at("2025-08-25 09:00"), where, total_lmp_rt=CORRECTED_USD_MWH
        )
        cars = (car(str(n), 8, 17, 20, 80, 70, 19, discharge_kw=0) for n in range(12))
        retail = {
            "pool": "campus",
            "fixed_reward_usd": 0,
            "fleet": str(fleet_file(fleet_of(*cars), "one-way.csv")),
        }
        retail["tariff"] = str(rate_file(DEMAND_USD_KW, (ENERGY_USD_KWH,)))
        paper = {"name": "paper", "fleet": str(BENCHMARK_FLEET), "incentive_usd": 750}
        defaults = [
            "first_hour",
            "last_hour",
            "incentive_usd",
            "fixed_reward_usd",
            "window_days",
            "pjm_recheck_days",
        ]
        write_config([paper, *({"name": name} | retail for name in POOL)], **dict.fromkeys(defaults))
        assert not world.ingest(local_time(FIRST - DAY, 15)).failures
        assert not world.plan(local_time(FIRST - DAY, 16)).failures

    def live(self, day):
        """Every day has its 16:00 run and one hourly run. Days of note have every run."""
        hour = 8 + day.toordinal() % 7
        for flow, due in slots(f"{day} 00:00", f"{day} 23:00"):
            local = due.astimezone(EASTERN)
            if day in _EVERY_HOUR or flow == "day_ahead" or (flow, local.hour) == ("hourly", hour):
                self.world.clock.set(due)
                if flow == "hourly":
                    self._report(day, due)
                self._run(flow, due, day)
        self._go_wrong(day)

    def finish(self):
        """Let the last reports and PJM's last prices come."""
        for day in calendar_days(LAST + DAY, LAST + 6 * DAY):
            self.world.clock.set(due := local_time(day, 12.25))
            self._report(day, due)
            assert not self.world.ingest(due).failures
            assert not self.world.hour(due).failures

    def _run(self, flow, due, day):
        world, hour = self.world, due.astimezone(EASTERN).hour
        world.pjm.is_down, self.runs = day == NO_PJM, self.runs + 1
        if day not in _CALM and self._random.random() < 0.3:
            self.mishaps.run(flow, due)
            return
        is_counted = day in self.costs and flow == "hourly" and hour % 2
        began_s, profile = time.process_time(), cProfile.Profile() if is_counted else nullcontext()
        with (
            no_room() if day == FULL_DISK and 9 <= hour < 12 and flow == "hourly" else nullcontext(),
            profile,
        ):
            failures = run_flow(flow, world.settings, world.clock, due)
        if is_counted:
            self.costs[day].calls.append(sum(entry.callcount for entry in profile.getstats()))
        elif day in self.costs and flow == "hourly":
            self.costs[day].cpu_s.append(time.process_time() - began_s)
        self.failures += [day] * bool(failures)

    def _go_wrong(self, day):
        """And do as the runbook says."""
        world = self.world
        if day + DAY in (PAUSED, RESUMED):
            set_paused(world.store, ["east"], day + DAY == PAUSED, world.clock.now())
        if day + DAY == DAMAGED:
            path = world.store.root / "observations" / "month=2025-05" / "data.parquet"
            path.write_bytes(path.read_bytes()[:5000])
        if day == REPAIRED:
            repair(world.store, check(world.store))
            first, last = date(2025, 4, 30), date(2025, 5, 31)
            assert not backfill(
                world.store, world.settings, ["PJM-RTO"], first, last, world.clock, is_forced=True
            ).failures
            self._drop_signal(local_time(first), local_time(last + DAY))

    def _report(self, day, due):
        """Drop all that the sites have come to know since the last run."""
        hour, since = due.replace(minute=0), self._reported_to
        if hour > since:
            self._drop_signal(since, hour)
        self._reported_to = hour
        for site in POOL:
            if day <= LAST and is_working_day(day) and hour >= local_time(day, 8) > since:
                self._drop(f"stays-{site}-{day}", self._stays(site, day))
            if FIRST <= (past := day - 2 * DAY) <= LAST and (site, past) not in self.drawn_kwh:
                late_days = _METERS_LATE_DAYS.get(past, 3 * (self._random.random() < 0.05))
                self._waiting[site, past] = day + late_days * DAY, self._readings(site, past)
        for site, past in [key for key, (when, _) in self._waiting.items() if when <= day]:
            self._drop(f"meters-{site}-{past}", self._waiting.pop((site, past))[1])

    def _stays(self, site, day):
        count = int(self._random.integers(10, 15))
        self.stays += count

        def times(low, high):
            return [local_time(day, hour / 4) for hour in self._random.integers(4 * low, 4 * high, count)]

        rows = {"arrival_utc": times(6, 8), "departure_utc": times(15, 19)}
        rows |= {"site": site, "vehicle_id": [f"card-{n}" for n in range(count)], "power_kw": 19.0}
        return pd.DataFrame(rows | {"wanted_kwh": self._random.uniform(25, 55, count).round(1)})

    def _readings(self, site, day):
        """The lot's register each minute. It reads 3% above the model, as if for losses in the cables."""
        loads = self.world.read(LOADS, site=site, operating_day=day)
        minutes = pd.date_range(local_time(day), local_time(day + DAY), freq="min")
        power_kw = loads.set_index("time_utc")["cars_kw"].reindex(minutes[:-1], method="ffill").fillna(0)
        drawn_kwh = np.append(0, 1.03 * power_kw.cumsum() / 60)
        register_kwh = self.registers_kwh[site] + drawn_kwh
        self.registers_kwh[site], self.drawn_kwh[site, day] = register_kwh[-1], drawn_kwh[-1]
        return pd.DataFrame({"site": site, "time_utc": minutes, "vehicle_id": "", "energy_kwh": register_kwh})

    def _drop_signal(self, start, end):
        times = pd.date_range(start, end, freq=timedelta(seconds=2), inclusive="left")
        seconds = times.as_unit("s").astype("int64").to_numpy()
        values = (0.5 * np.sin(seconds / 47) + 0.3 * np.sin(seconds / 811)).round(4)
        self._drop(
            f"signal-{start:%Y%m%dT%H}-{(end - start) // HOUR}",
            pd.DataFrame({"time_utc": times, "value": values}),
        )

    def _drop(self, name, rows):
        self.world.drop(f"{name}.parquet", rows.to_parquet())
