"""A site's surroundings on a clock that the test sets: PJM, its telemetry, and the webhooks."""

import json
import os
import threading
from collections import deque
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd

from evagg_core.clock import EASTERN
from evagg_core.live.health.status import read_status
from evagg_core.live.run import LiveRun
from evagg_core.pjm.ingest import refresh
from evagg_core.settings import load_settings
from evagg_core.store import Store
from evagg_core.store.tables.decisions import BIDS, PLANS, SET_POINTS
from evagg_core.store.tables.results import DAYS, DEPARTURES, SETTLEMENTS
from tests.live.inline import run_inline
from tests.support import car, fleet_file, fleet_of, made_up_market

MINUTE = timedelta(minutes=1)
SECRET = "s3cret-token-81c2"
NODES = {"PJM-RTO": 1, "PECO": 51297}
# Six cars of 50 kW, which each lack 15 kWh, and are there from 08:00 to 13:00.
CARS = [car(f"car-{number}", arrive=8, leave=13) for number in range(6)]
SETTINGS = {
    "first_hour": 9,
    "last_hour": 12,
    "incentive_usd": 0,
    "fixed_reward_usd": 5,
    "bid_in_shadow": True,
    "window_days": 14,
    "pjm_recheck_days": 10,
    "pjm_requests_per_minute": 6000,
}


def at(text):
    """Read an Eastern time, or one with an offset."""
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=EASTERN)).astimezone(UTC)


def market_for(pjm, first=date(2024, 9, 1), last=date(2024, 12, 9)):
    market = made_up_market(first, last)
    prices = market.drop(columns=["signal_up", "signal_down"])
    pjm.load_market(market.index, NODES, **prices, unverified_error=1.5)
    return market


def write_config(sites=(), **settings):
    def lines(values):
        return [f"{name} = {json.dumps(value)}" for name, value in values.items() if value is not None]

    settings = SETTINGS | {"fleet": str(fleet_file(fleet_of(*CARS)))} | settings
    with open("evagg.toml", "w") as file:  # noqa: PTH123
        print(*lines(settings), sep="\n", file=file)
        for site in sites:
            print("[[sites]]", *lines(site), sep="\n", file=file)


def signal_csv(hour_utc):
    times = pd.date_range(hour_utc, periods=1800, freq="2s")
    seconds = hour_utc.timestamp() + 2 * np.arange(1800)
    values = 0.5 * np.sin(seconds / 47) + 0.3 * np.sin(seconds / 811)
    return pd.DataFrame({"time_utc": times.strftime("%Y-%m-%dT%H:%M:%SZ"), "value": values.round(4)}).to_csv(
        index=False
    )


def cars_csv(day, names, soc_pct=40, **more):
    rows = {
        "vehicle_id": names,
        "arrival_utc": at(f"{day} 08:00").isoformat(),
        "departure_utc": at(f"{day} 13:00").isoformat(),
        "arrival_soc_pct": soc_pct,
        "departure_soc_pct": 80,
        "capacity_kwh": 50,
        "power_kw": 50,
        "discharge_kw": 50,
    }
    return pd.DataFrame(rows | more).to_csv(index=False)


@dataclass
class Post:
    at: datetime
    key: str
    body: dict
    status: int
    headers: dict
    content: bytes


class Hook:
    """A webhook on loopback. `statuses` are spent one a request; then it answers `status`."""

    def __init__(self, now):
        self.posts, self.statuses, self.status = [], deque(), 200
        self.pings, self.now = [], now
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def log_message(self, *_):
                pass

            def do_GET(self):
                hook.pings.append(hook.now())
                self.send_response(hook.status)
                self.end_headers()

            def do_POST(self):
                text = self.rfile.read(length := int(self.headers["Content-Length"]))
                if len(text) < length:
                    return  # the sender was killed
                status = hook.statuses.popleft() if hook.statuses else hook.status
                key = self.headers["Idempotency-Key"]
                hook.posts.append(Post(hook.now(), key, json.loads(text), status, dict(self.headers), text))
                self.send_response(status)
                self.send_header("Location", self.path)
                self.end_headers()

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/{SECRET}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def accepted(self, kind):
        return [post.body for post in self.posts if post.status == 200 and post.body["kind"] == kind]


class World:
    def __init__(self, pjm, hook, alarm):
        self.pjm, self.clock, self.hook, self.alarm = pjm, pjm.clock, hook, alarm

    @property
    def settings(self):
        return load_settings()

    @property
    def store(self):
        return Store(self.settings.store)

    def ingest(self, moment):
        self._set(moment)
        nodes = [site.node for site in self.settings.sites if site.node in NODES]
        return refresh(self.store, self.settings, nodes, self.clock)

    def plan(self, moment, due=None):
        return self._run("day_ahead", moment, due)

    def hour(self, moment, due=None):
        return self._run("hourly", moment, due)

    def look(self, moment):
        """Look for problems between runs, and return the events."""
        self._set(moment)
        LiveRun(self.settings, self.clock).look_for_problems((events := []).append)
        return events

    def drop(self, name, content):
        """Put a file in the inbox, as if a minute ago."""
        path = self.settings.inbox / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        os.utime(path, (written := path.stat().st_mtime - 60, written))
        return path

    def read(self, table, **equals):
        mine = {"run": "live"} if "run" in table.key else {}
        return self.store.read(table, **(mine | equals))

    def outbox(self, kind):
        return [
            json.loads(path.read_text()) for path in sorted(self.settings.outbox.glob(f"*-{kind}-*.json"))
        ]

    def status(self, moment=None):
        return read_status(self.store, self.settings, at(moment) if moment else self.clock.now())

    def problems(self, moment=None):
        return {problem["problem"] for problem in self.status(moment)["problems"]}

    def alerted(self):
        return [body["problem"] for body in self.alarm.accepted("alert")]

    def _run(self, flow, moment, due):
        self._set(moment)
        return run_inline(flow, self.settings, self.clock, at(due) if isinstance(due, str) else due)

    def _set(self, moment):
        self.clock.set(at(moment) if isinstance(moment, str) else moment)


def check_live_equals_backtest(store):
    for table in (PLANS, BIDS, SET_POINTS, SETTLEMENTS, DEPARTURES, DAYS):
        stamps = ["run", "made_at", "price_age_hours", "settled_at", "revision"]
        live, tested = (
            store.read(table, run=run).drop(columns=stamps, errors="ignore") for run in ("live", "test")
        )
        pd.testing.assert_frame_equal(live, tested, rtol=0, atol=1e-9, obj=table.name)


def stored_bytes(store):
    return {path.relative_to(store.root): path.read_bytes() for path in store.root.rglob("*.parquet")}
