"""Days of a lot behind the real gateway, with every scheduled run of the live flows, on one set clock."""

from collections import deque
from dataclasses import dataclass

import pandas as pd

from tests.chargers.simulated import FULL_KW, Brisk, Car
from tests.live.simulation import run_flow, slots

QUARTER_S = 900
_QUIET_TICK_S = 240  # the gateway drops a link after five silent minutes
_NOTICED_S = 180  # time for the gateway to see that the last car is full


@dataclass
class Visit:
    """A stay as it truly is. The gateway is told only its card."""

    card: str
    arrival_s: float
    departure_s: float
    needed_kwh: float

    def __post_init__(self):
        self.car = Car(self.card, self.needed_kwh, share=1)

    @property
    def under_plain_kwh(self):
        plain_kwh = min(self.needed_kwh, FULL_KW * (self.departure_s - self.arrival_s) / 3600)
        return plain_kwh - self.car.taken_kwh


class LiveLot:
    """Its chargers are ticked every `tick_s` while a car wants energy, and seldom otherwise."""

    def __init__(self, rig, world, visits, start, tick_s):
        self.rig, self.world, self.visits, self._tick_s = rig, world, visits, tick_s
        self._coming, self._parked = deque(sorted(visits, key=lambda visit: visit.arrival_s)), {}
        self._busy_at, self._drawn_kwh = 0.0, {}
        rig.time = start.timestamp() - 4
        at_once = max(sum(v.arrival_s <= each.arrival_s < v.departure_s for v in visits) for each in visits)
        for number in range(at_once):
            rig.add(["1.6", "2.0.1"][number % 2], kind=Brisk)

    @property
    def load_kw(self):
        """What the cars truly drew in each quarter of an hour, by its start."""
        times = pd.to_datetime(list(self._drawn_kwh), unit="s", utc=True)
        return 4 * pd.Series(list(self._drawn_kwh.values()), times, float).diff().shift(-1).dropna()

    async def runs(self, first, last):
        """Drive the lot up to each scheduled run of these Eastern hours, yield it, and then make it."""
        for flow, due in slots(first, last):
            await self._drive_until(due.timestamp())
            self.world.clock.set(due)
            yield flow, due
            self._join_files()
            failures = run_flow(flow, self.world.settings, self.world.clock, due)
            assert not failures, (flow, due, failures)

    async def _drive_until(self, end_s):
        rig = self.rig
        while rig.time < end_s:
            if any(visit.car.taken_kwh < visit.needed_kwh for visit in self._parked.values()):
                self._busy_at = rig.time
            tick_s = self._tick_s if rig.time - self._busy_at < _NOTICED_S else _QUIET_TICK_S
            next_s = min(
                rig.time + tick_s,
                (rig.time // QUARTER_S + 1) * QUARTER_S,
                self._coming[0].arrival_s if self._coming else end_s,
                *(visit.departure_s for visit in self._parked.values()),
            )
            await rig.run(next_s - rig.time, next_s - rig.time)
            if rig.time % QUARTER_S == 0:
                self._drawn_kwh[rig.time] = sum(visit.car.taken_kwh for visit in self.visits)
            if await self._come_and_go():
                await rig.tick()  # as the gateway would, within two seconds
            for charger in self._parked:
                charger.step()  # a car follows its new limit now, and not a whole tick later

    async def _come_and_go(self):
        """Say whether any car did."""
        before = dict(self._parked)
        for charger in [c for c, visit in self._parked.items() if visit.departure_s <= self.rig.time]:
            del self._parked[charger]
            await charger.unplug()
        while self._coming and self._coming[0].arrival_s <= self.rig.time:
            charger = next(each for each in self.rig.chargers if each not in self._parked)
            self._parked[charger] = visit = self._coming.popleft()
            await charger.plug_in(visit.car)
        return self._parked != before

    def _join_files(self):
        """Join the gateway's files of each kind. Reading hundreds an hour would take most of the time."""
        for kind in ("stays", "meters"):
            if paths := sorted(self.world.settings.inbox.glob(f"ocpp-*-{kind}-*.csv")):
                headers, rows = zip(*(path.read_text().split("\n", 1) for path in paths), strict=True)
                for path in paths:
                    path.unlink()
                self.world.drop(paths[0].name, f"{headers[0]}\n{''.join(rows)}")
