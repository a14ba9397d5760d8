"""`evagg chargers serve` on one core, in real time, with a car charging at each of 100 and 1,000 chargers.

Each 20 share a circuit. Meanwhile drivers use their pages, nearly as fast as the gateway allows. One request
in ten is a declaration.
"""

import asyncio
import gc
import itertools
import math
import os
import resource
import subprocess
import sys
import time
from contextlib import chdir
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import Result, SkippedError
from evagg_chargers.gateway import TICK_S
from evagg_chargers.links import add_link
from evagg_chargers.page.app import ALL_RATE
from evagg_chargers.roster import add_charger
from evagg_core.clock import EASTERN
from tests.chargers.rig import configure, post_bid
from tests.chargers.simulated import VOLTS, Car, Charger

_WARM_UP_TICKS, _TICKS = 20, 100
_PANEL_PORTS = 20


def run() -> list[Result]:
    if not hasattr(os, "sched_setaffinity"):
        raise SkippedError("needs Linux, to pin the gateway to one core")
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    (_, few_mb), (delays_s, many_mb) = _measure(100, _TICKS // 5), _measure(1000, _TICKS)
    what = "1,000 chargers on 50 circuits: 99th percentile from a signal sample to its last limit / the tick"
    return [
        Result(what, float(np.quantile(delays_s, 0.99)), TICK_S, "s", at_most=0.25),
        Result("the gateway's peak memory: 1,000 chargers / 100", many_mb, few_mb, "MB", at_most=10),
    ]


def _name(number: int) -> str:
    return f"P{number // _PANEL_PORTS}-{number % _PANEL_PORTS}"


def _measure(count: int, ticks: int) -> tuple[list[float], float]:
    with TemporaryDirectory() as folder, chdir(folder):
        circuits = {f"panel {at}": (100, f"P{at}-*") for at in range(count // _PANEL_PORTS)}
        configure(circuits, import_limit_kw=5 * count, first_energy_kwh=0, default_stay_hours=8)
        keys = [add_charger(Path("chargers"), _name(n), "default", volts=VOLTS) for n in range(count)]
        tokens = [add_link(Path("chargers"), f"card{n}") for n in range(99)]
        for hour in (0, 1):
            post_bid(
                3600 * (time.time() // 3600 + hour), charge_mw=0.0025 * count, regulation_mw=0.002 * count
            )
        command = [sys.executable, "-m", "evagg_cli", "chargers", "serve", "--port", "0", "--page-port", "0"]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        ) as served:
            try:
                os.sched_setaffinity(served.pid, {min(os.sched_getaffinity(0))})
                assert served.stdout
                port, page_port = (
                    int(served.stdout.readline().rpartition(":")[2].partition("/")[0]) for _ in range(2)
                )
                delays_s = asyncio.run(asyncio.wait_for(_drive(port, keys, page_port, tokens, ticks), 600))
                status = Path(f"/proc/{served.pid}/status").read_text()
            finally:
                served.terminate()
    return delays_s, int(status.split("VmHWM:")[1].split()[0]) / 1024


async def _browse(port: int, tokens: list[str]) -> None:
    async def ask(number: int, token: str) -> None:
        leaves = datetime.now(EASTERN) + timedelta(hours=8)
        form = "" if number % 10 else f"action=today&departure={leaves:%H:%M}&kwh={10 + number % 7}"
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        head = f"{'POST' if form else 'GET'} /{token} HTTP/1.1\r\nHost: lot\r\nContent-Length: {len(form)}"
        writer.write(f"{head}\r\n\r\n{form}".encode())
        answer = await reader.read()
        writer.close()
        if answer[9:12] not in (b"200", b"303"):
            raise AssertionError(f"a page was refused: {answer[:40]!r}")

    async with asyncio.TaskGroup() as requests:
        for number, token in enumerate(itertools.cycle(tokens)):
            requests.create_task(ask(number, token))
            await asyncio.sleep(1 / ALL_RATE[1])


async def _drive(port: int, keys: list[str], page_port: int, tokens: list[str], ticks: int) -> list[float]:
    """Return, for each sample that moved a car, the time from its writing until the last limit arrived."""
    chargers = [
        Charger(_name(n), key, time.time, ["1.6", "2.0.1"][n % 2], is_strict=False)
        for n, key in enumerate(keys)
    ]

    async def live(number: int, charger: Charger) -> None:
        await asyncio.sleep(10 * number / len(chargers))
        await charger.connect(port)
        await charger.plug_in(Car(f"card{number}"))
        while True:
            await asyncio.sleep(TICK_S)
            if charger.step():
                await charger.flush()

    lives, samples = [asyncio.create_task(live(*each)) for each in enumerate(chargers)], []
    lives.append(asyncio.create_task(_browse(page_port, tokens)))
    gc.freeze()  # the chargers' own pauses are not the gateway's
    for _ in range(_WARM_UP_TICKS + ticks):
        samples.append(now := time.time())
        with Path("signal.csv").open("a") as file:
            file.write(f"{np.datetime64(int(now * 1000), 'ms')}Z,{0.8 * math.sin(now / 47):.4f}\n")
        await asyncio.sleep(TICK_S)
    if not all(charger.socket and charger.written for charger in chargers) or any(
        each.done() for each in lives
    ):
        raise AssertionError("a charger was lost, or a page was refused")
    for each in lives:
        each.cancel()
    await asyncio.gather(*(charger.cut() for charger in chargers))
    arrivals = np.sort([profile.sent_at for charger in chargers for profile in charger.written])
    starts = np.array(samples[_WARM_UP_TICKS:])
    lasts = arrivals[np.searchsorted(arrivals, np.append(starts[1:], math.inf)) - 1]
    if (moved := lasts > starts).mean() < 0.5:
        raise AssertionError("the gateway did not follow the signal")
    return list((lasts - starts)[moved])
