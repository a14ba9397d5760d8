"""Run the schedules over simulated days: punctually, or with every mishap."""

import multiprocessing
import os
import random
import resource
import signal
import sys
import threading
from contextlib import contextmanager
from datetime import timedelta

import pandas as pd

from evagg_core.clock import EASTERN, HOUR, is_working_day
from evagg_core.pjm.ingest import refresh
from evagg_core.store import Store
from tests.data_miner import KEY, SettableClock
from tests.live.inline import run_inline
from tests.live.world import MINUTE, at, cars_csv, signal_csv

_CHANGES = ("os.rename", "os.remove", "os.mkdir", "os.rmdir", "socket.connect")
_USUAL_CHANGES = {"hourly": 130, "day_ahead": 70, "ingest": 40}


def slots(first, last, is_kept=lambda local: True):
    """Yield each scheduled flow and its time, as `evagg serve` has them by default."""
    for hour in pd.date_range(at(first), at(last), freq="h").to_pydatetime():
        if is_kept(local := hour.astimezone(EASTERN)):
            if local.hour == 16:
                yield "day_ahead", hour
            yield "hourly", hour + 15 * MINUTE
            yield "ingest", hour + 30 * MINUTE


def deliver(world, due):
    """Drop the last hour's signal, and on even days, the cars that really came."""
    hour = due.replace(minute=0) - HOUR
    world.drop(f"signal-{hour:%Y%m%dT%H}.csv", signal_csv(hour))
    local = due.astimezone(EASTERN)
    if local.hour == 8 and local.day % 2 == 0 and is_working_day(local.date()):
        world.drop(f"cars-{local:%F}.csv", cars_csv(local.date(), [f"seen-{n}" for n in range(7)]))


def run_flow(flow, settings, clock, due):
    if flow == "ingest":
        return refresh(Store(settings.store), settings, ["PJM-RTO"], clock).failures
    return run_inline(flow, settings, clock, due).failures


def run_on(world, first, last, every=timedelta(days=1)):
    """Let PJM's postings arrive, with a run now and then. No further day is planned."""
    for moment in pd.date_range(at(first), at(last), freq=every).to_pydatetime():
        assert not world.ingest(moment).failures
        assert not world.hour(moment + 45 * MINUTE).failures


@contextmanager
def no_room():
    """The kernel then refuses to write a file past its first 100 bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


class Mishaps:
    """Runs flows in processes of their own, which it kills, doubles, delays and reorders."""

    def __init__(self, world, seed, kill_share):
        self.world, self.kill_share, self.kills, self.doubles = world, kill_share, 0, 0
        self._random, self._late = random.Random(seed), []
        self._processes = multiprocessing.get_context("forkserver")
        self._processes.set_forkserver_preload(["flows.hourly", "tests.live.simulation"])

    def run(self, flow, due):
        draw = self._random.random
        self.world.clock.set(due)
        if draw() < 0.1:
            self._late.append((flow, due))
        elif draw() < self.kill_share:
            point = self._random.randrange(_USUAL_CHANGES[flow]), self._random.choice([0, 0.02 * draw()])
            if self._in_processes(flow, due, [point]) and draw() < 0.6:
                self._here(flow, due, due + 3 * MINUTE)
        elif draw() < 0.15:
            self._in_processes(flow, due, [None, None])
            self.doubles += 1
        else:
            self._here(flow, due, due)
        if flow == "ingest" and draw() < 0.4:
            self._random.shuffle(self._late)
            while self._late:
                self._here(*self._late.pop(), due + 10 * MINUTE)

    def _here(self, flow, due, now):
        self.world.clock.set(now)
        failures = run_flow(flow, self.world.settings, self.world.clock, due)
        assert not failures or (flow == "ingest" and self.world.pjm.is_down), failures

    def _in_processes(self, flow, due, kill_points):
        children = [
            self._processes.Process(target=_child, args=(flow, self.world.settings, due, point))
            for point in kill_points
        ]
        for child in children:
            child.start()
        for child in children:
            child.join()
        assert {child.exitcode for child in children} <= {0, -signal.SIGKILL}
        kills = sum(child.exitcode == -signal.SIGKILL for child in children)
        self.kills += kills
        return kills


def _child(flow, settings, due, kill_point):
    """Die at the given change to a file or socket, or a moment after it, in the midst of what follows."""
    os.environ["PJM_API_KEY"] = KEY
    changes_left, delay_s = kill_point or (-1, 0)

    def watch(event, arguments):
        nonlocal changes_left
        is_write = event == "open" and isinstance(arguments[1], str) and "w" in arguments[1]
        if (is_write or event in _CHANGES) and ".locks" not in str(arguments[0]):
            changes_left -= 1
            if changes_left == -1:
                kill = threading.Timer(delay_s, os.kill, (os.getpid(), signal.SIGKILL))
                kill.start() if delay_s else kill.run()

    sys.addaudithook(watch)
    failures = run_flow(flow, settings, SettableClock(due), due)
    assert flow == "ingest" or not failures, failures
